"""How a camera's file says that its values encode light."""

import math
import numbers
import os
from typing import TYPE_CHECKING, Any, Literal

from .errors import FilePath, quietly
from .formats import identify
from .icc import profile_gamma
from .picture import Picture

if TYPE_CHECKING:
    from PIL.Image import Exif

_MAKE = 0x010F
_MODEL = 0x0110
_ICC_PROFILE = 0x8773
_EXIF_IFD = 0x8769
_COLOUR_SPACE = 0xA001
_GAMMA = 0xA500
_INTEROPERABILITY_IFD = 0xA005
_INTEROPERABILITY_INDEX = 1
_SRGB = 1  # as a colour space
_BY_INDEX: dict[str, float | Literal["srgb"]] = {"R98": "srgb", "R03": 2.2}  # the second is Adobe RGB
_PLAUSIBLE = (1.0, 3.0)  # powers; any other is a fault of the file


def camera_gamma(path: FilePath, picture: Picture) -> float | Literal["srgb"] | None:
    """The `gamma` for `feasibly.imaging.deblur` of a photo from a camera, or None if the file does not show one.

    Parameters
    ----------
    path : str or path-like
        A JPEG, PNG or TIFF file counts if its EXIF data has a make or a model.
    picture : Picture
        What `read_image` gave for it. Instruments name their make too, so stacks, floats and 16-bit grey never count.
    """
    kind, depths = identify(path), ("uint8", "uint16") if picture.colour else ("uint8",)
    if (
        kind not in ("JPEG", "PNG", "TIFF")
        or picture.dtype.name not in depths
        or picture.data.ndim > 2 + picture.colour
    ):
        return None
    try:
        with quietly():
            return _declared(path, kind)
    except Exception:  # Pillow fails on broken metadata in many ways, and viewers show such a picture all the same
        return None


def _declared(path: FilePath, kind: str) -> float | Literal["srgb"] | None:
    from PIL import Image, JpegImagePlugin, PngImagePlugin

    if kind == "TIFF":  # Pillow reads the tags of files whose samples it cannot
        with open(path, "rb") as file:
            exif = Image.Exif()
            exif.load_from_fp(file)
            return _first_of(exif, {"icc_profile": exif.get(_ICC_PROFILE)}, None)
    with (JpegImagePlugin.JpegImageFile if kind == "JPEG" else PngImagePlugin.PngImageFile)(os.fspath(path)) as image:
        # PNG's own `getexif` would decode the pixels a second time.
        return _first_of(Image.Image.getexif(image), image.info, "srgb" if kind == "JPEG" else None)


def _first_of(exif: "Exif", info: dict[Any, Any], default: Literal["srgb"] | None) -> float | Literal["srgb"] | None:
    """Editors rewrite the profile and PNG's chunks but copy the EXIF data, so that comes last."""
    if not any(str(exif.get(tag, "")).strip("\0 ") for tag in (_MAKE, _MODEL)):
        return None
    tags = exif.get_ifd(_EXIF_IFD)
    index = exif.get_ifd(_INTEROPERABILITY_IFD).get(_INTEROPERABILITY_INDEX) if _INTEROPERABILITY_IFD in tags else None
    claims = (
        profile_gamma(info.get("icc_profile") or b""),
        "srgb" if "srgb" in info else None,
        1 / info["gamma"] if info.get("gamma") else None,  # PNG has the power that encodes
        tags.get(_GAMMA),
        _BY_INDEX.get(str(index)),
        "srgb" if tags.get(_COLOUR_SPACE) == _SRGB else None,
    )
    for claim in claims:
        if claim == "srgb":
            return "srgb"
        power = round(float(claim), 2) if isinstance(claim, numbers.Real) else math.nan
        if _PLAUSIBLE[0] <= power <= _PLAUSIBLE[1]:
            return power
    return default
