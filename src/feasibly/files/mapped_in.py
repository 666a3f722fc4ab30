"""Opening an image that may be too large for memory."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .errors import FilePath, decoding, quietly, refusal
from .fits import map_fits
from .formats import identify
from .image_in import from_array, read_image
from .mrc import open_mrc
from .npy import map_array
from .picture import Picture
from .tiff_colours import map_tiff

_BYTES_A_SAMPLE = 12  # while an image is decoded and made floats


def _bitmap_samples(path: FilePath) -> int:
    from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

    kinds = {"PNG": PngImagePlugin.PngImageFile, "JPEG": JpegImagePlugin.JpegImageFile}
    try:
        with quietly(), kinds.get(identify(path) or "", BmpImagePlugin.BmpImageFile)(os.fspath(path)) as image:
            return math.prod(image.size) * (1 if image.mode[0] in "1LIF" else 3)
    except (SyntaxError, OSError, ValueError):  # the reader says what is wrong with it
        return 0


@contextmanager
def open_image(path: FilePath, most: float, claim: Callable[[int], None], folder: FilePath | None) -> Iterator[Picture]:
    """As `read_image`; but if that would take more than `most` bytes, `data` maps a file and has the stored type.

    What cannot be mapped as it is stored is decoded into a temporary file in the folder. `claim` is told the bytes
    of any part that must be decoded in one piece, and may refuse.
    """

    def is_large(samples: int) -> bool:
        return _BYTES_A_SAMPLE * samples > most

    def claim_samples(samples: int) -> None:
        try:
            claim(_BYTES_A_SAMPLE * samples)
        except ValueError as error:
            raise refusal(path, str(error)) from None

    kind, picture = identify(path), None
    if kind == "MRC":
        with open_mrc(path) as (samples, size):
            if is_large(samples.size):
                yield replace(from_array(path, samples, np.asanyarray), metadata={"pixel size": size})
                return
    elif kind == "NumPy":
        samples = map_array(path)
        picture = from_array(path, samples, np.asanyarray) if is_large(samples.size) else None
    elif kind in ("TIFF", "FITS"):
        with decoding(path, kind), quietly():
            picture = (map_tiff if kind == "TIFF" else map_fits)(path, is_large, claim_samples, folder)
    elif is_large(count := _bitmap_samples(path)):
        claim_samples(count)
    yield picture or read_image(path)
