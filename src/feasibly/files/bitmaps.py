"""Decoding PNG, JPEG and BMP to upright ``(H, W, channels)`` samples.

Pillow's format classes are built directly: `Image.open` applies a pixel limit far below ours, and lifting
that limit would change it for the whole process.
"""

import os
import struct
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .errors import FilePath
from .limits import DEFLATE_RATIO, check_size, check_stored
from .picture import upright, without_false_colour

if TYPE_CHECKING:
    from PIL.Image import Image

_ORIENTATION_TAG = 274
_PNG_PALETTE = 3
_PNG_CHANNELS = {0: 1, 2: 3, _PNG_PALETTE: 1, 4: 2, 6: 4}


def decode_png(path: FilePath) -> np.ndarray:
    """Decode a PNG file at its full depth."""
    import imagecodecs
    from PIL.PngImagePlugin import PngImageFile

    with open(path, "rb") as file:
        width, height, depth, colour_type = struct.unpack(">16xIIBB", file.read(26))
    channels = _PNG_CHANNELS[colour_type]
    check_size(path, (height, width, 3 if colour_type == _PNG_PALETTE else channels))
    needed = height * width * channels * depth / 8 / DEFLATE_RATIO
    check_stored(path, (height, width), needed=needed, stored=os.path.getsize(path))

    # Pillow would cut 16-bit colour to 8 bits.
    samples = imagecodecs.png_decode(Path(path).read_bytes()).reshape(height, width, -1)
    if colour_type == _PNG_PALETTE:
        samples = without_false_colour(samples)
    try:
        with PngImageFile(os.fspath(path)) as image:
            return upright(samples, _orientation(image))
    except (ValueError, SyntaxError):
        # Pillow balks at oversized or broken text chunks, which viewers skip.
        return samples


def decode_jpeg(path: FilePath) -> np.ndarray:
    """Decode a JPEG file."""
    from PIL.JpegImagePlugin import JpegImageFile

    with JpegImageFile(os.fspath(path)) as image:
        # Huffman coding spends at least one bit on each block of 8 x 8 pixels.
        return _decode(path, image, pixels_per_byte=8 * 64)


def decode_bmp(path: FilePath) -> np.ndarray:
    """Decode a BMP file."""
    from PIL.BmpImagePlugin import BmpImageFile

    with BmpImageFile(os.fspath(path)) as image:
        run_length_coded = image.info.get("compression") in (1, 2)
        return _decode(path, image, pixels_per_byte=DEFLATE_RATIO if run_length_coded else 8)


def _decode(path: FilePath, image: "Image", pixels_per_byte: int) -> np.ndarray:
    mode = {"1": "L", "L": "L", "RGBA": "RGBA"}.get(image.mode, "RGB")
    shape = (image.height, image.width)
    check_size(path, (*shape, len(mode)))
    check_stored(path, shape, needed=shape[0] * shape[1] / pixels_per_byte, stored=os.path.getsize(path))
    samples = np.asarray(image if image.mode == mode else image.convert(mode)).reshape(*shape, -1)
    if image.mode == "P":
        samples = without_false_colour(samples)
    return upright(samples, _orientation(image))


def _orientation(image: "Image") -> object:
    from PIL.Image import Image

    try:
        # PNG's own `getexif` would decode the pixels a second time.
        return Image.getexif(image).get(_ORIENTATION_TAG)
    except (ValueError, SyntaxError, OSError, struct.error):
        # Viewers show a picture with broken EXIF data as it is stored.
        return None
