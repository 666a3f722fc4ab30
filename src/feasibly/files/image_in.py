"""Reading an image of any supported format."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .bitmaps import decode_bmp, decode_jpeg, decode_png
from .errors import FilePath, decoding, quietly, refusal
from .fits import read_fits
from .formats import identify
from .limits import describe
from .mrc import open_mrc
from .npy import read_array
from .picture import Picture, as_floats, from_channels
from .tiff_colours import read_tiff

_DECODERS = {"PNG": decode_png, "JPEG": decode_jpeg, "BMP": decode_bmp}
_READERS = {"TIFF": read_tiff, "FITS": read_fits}


def read_image(path: FilePath) -> Picture:
    """Read an image as a viewer shows it, at its full depth and in its own units.

    Parameters
    ----------
    path : str or path-like
        A PNG, JPEG, TIFF, BMP, FITS, MRC or ``.npy`` file. The content decides the format. An array of three or four
        axes is colour if the last has length 3.

    Returns
    -------
    Picture
        Pass it to `write_image` as `like` to keep the depth and the alpha channel.

    Raises
    ------
    ValueError
        If the file is not such an image, is damaged, or is over the size limit.
    """
    kind = identify(path)
    if kind == "NumPy":
        return from_array(path, read_array(path))
    if kind == "MRC":
        with open_mrc(path) as (samples, size):
            return replace(from_array(path, np.array(samples)), metadata={"pixel size": size})
    if kind is None or kind not in _DECODERS | _READERS:
        raise refusal(path, "it is not a PNG, JPEG, TIFF, BMP, FITS, MRC or .npy image; convert it to one of these")
    with decoding(path, kind), quietly():
        return _READERS[kind](path) if kind in _READERS else from_channels(_DECODERS[kind](path))


def from_array(path: FilePath, array: np.ndarray, convert: Callable[[np.ndarray], np.ndarray] = as_floats) -> Picture:
    if array.dtype.kind == "c":
        raise refusal(path, "it holds complex numbers, not an image; save the magnitude or the real part")
    colour = array.ndim > 2 and array.shape[-1] == 3
    if array.ndim - colour not in (2, 3):
        raise refusal(path, f"its shape ({describe(array.shape)}) is not an image's; save it as [Z x] H x W [x 3]")
    with decoding(path, "NumPy"):
        return Picture(convert(array), colour, None, array.dtype.newbyteorder("="))
