"""What a TIFF file says of its axes and its pixel size, in ImageJ's way, in OME's or in plain tags."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .units import in_metres

_CENTIMETRE = 3
# ImageJ's other entries count the pages, which tifffile does anew, or set a display range, which no longer fits.
_IMAGEJ = ("unit", "yunit", "zunit", "tunit", "spacing", "finterval", "fps", "mode", "LUTs", "Labels", "Info")
_OME_PIXELS = (
    *(f"PhysicalSize{axis}{unit}" for axis in "XYZ" for unit in ("", "Unit")),
    "TimeIncrement",
    "TimeIncrementUnit",
)
_OME_CHANNEL = (
    "Name",
    "Color",
    *(f"{kind}Wavelength{unit}" for kind in ("Emission", "Excitation") for unit in ("", "Unit")),
)


@dataclass(frozen=True)
class TiffMetadata:
    tags: dict[str, Any] = field(default_factory=dict)  # the resolution and its unit
    imagej: dict[str, Any] | None = None
    ome: dict[str, Any] | None = None

    @classmethod
    def of_size(cls, metres: float, *, imagej: bool) -> "TiffMetadata":
        """For cubic voxels. In centimetres, ImageJ and readers of the plain tags agree."""
        tags = {"resolution": (0.01 / metres,) * 2, "resolutionunit": _CENTIMETRE}
        return cls(tags, {"unit": "cm", "spacing": 100 * metres} if imagej else None)

    def pixel_size(self) -> float | None:
        """A pixel's width in metres. Dots per inch are a printer's, and say nothing of the object."""
        if self.ome is not None:
            return in_metres(self.ome.get("PhysicalSizeX"), self.ome.get("PhysicalSizeXUnit", "um"))
        if not self.tags:
            return None
        pixels, length = self.tags["resolution"][0]
        unit = (self.imagej or {}).get("unit", "cm" if self.tags["resolutionunit"] == _CENTIMETRE else "")
        return in_metres(length / pixels, unit)

    def for_writing(self, axes: str | None, dtype: np.dtype, channels: int) -> tuple[dict[str, bool], dict[str, Any]]:
        """Keywords for `TiffWriter` and for its `write`. ImageJ's format holds only some kinds of samples."""
        imagej = self.imagej is not None and (dtype.char in "BHhf" if channels == 1 else dtype.char == "B")
        flavour = {"imagej": imagej, "ome": self.ome is not None}
        recorded = self.imagej if imagej else self.ome
        if recorded is None and (axes is None or axes.startswith("Y")):
            return flavour, {**self.tags, "metadata": None}
        return flavour, {**self.tags, "metadata": {**(recorded or {}), "axes": axes or "ZYX" + "S" * (channels > 1)}}


def read_metadata(file: Any, page: Any, *, turned: bool) -> TiffMetadata:
    """From a `TiffFile` and its first page. A picture that was `turned` upright has its two resolutions swapped."""
    resolution = tuple(page.tags.valueof(f"{axis}Resolution") for axis in ("YX" if turned else "XY"))
    known = all(isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in resolution)
    tags = {"resolution": resolution, "resolutionunit": page.resolutionunit} if known else {}
    if file.is_ome:
        return TiffMetadata(tags, ome=_ome(file.ome_metadata))
    given = file.imagej_metadata
    return TiffMetadata(tags, None if given is None else {name: given[name] for name in _IMAGEJ if name in given})


def _ome(xml: str) -> dict[str, Any]:
    from xml.etree import ElementTree

    pixels = ElementTree.fromstring(xml).find("{*}Image/{*}Pixels")
    if pixels is None:
        return {}
    channels = [channel.attrib for channel in pixels.findall("{*}Channel")]
    shared = [name for name in _OME_CHANNEL if channels and all(name in channel for channel in channels)]
    kept: dict[str, Any] = {name: pixels.attrib[name] for name in _OME_PIXELS if name in pixels.attrib}
    return kept | {"Channel": {name: [channel[name] for channel in channels] for name in shared}}
