"""Masks, from an array or a picture."""

import numpy as np

from .errors import FilePath, refusal
from .formats import identify
from .image_in import read_image
from .levels import opacity
from .npy import read_array


def read_mask(path: FilePath) -> np.ndarray:
    """Read a mask.

    Parameters
    ----------
    path : str or path-like
        A ``.npy`` array, which is True where it is not 0, or a picture, which is True where it is over half
        as bright as its brightest pixel. A colour counts by its strongest channel. Transparent pixels are
        False, so strokes of one colour on a transparent layer are True even if they are black.

    Returns
    -------
    numpy.ndarray of bool
        The shape of the array, or of the picture without its channels.
    """
    is_array = identify(path) == "NumPy"
    values = read_array(path) if is_array else _brightness(path)
    if not np.isfinite(values).all():
        raise refusal(path, "the mask holds NaN or infinity; save it as zeros and ones")
    # Half of the range in use suits 0/1 and 0/255 alike, and ignores JPEG ripples and soft brush edges.
    return values != 0 if is_array else values > max(values.max(), 0) / 2


def _brightness(path: FilePath) -> np.ndarray:
    picture = read_image(path)
    values = picture.data.max(axis=-1) if picture.colour else picture.data
    if picture.alpha is None:
        return values
    cover = opacity(picture.alpha)
    visible = values * cover
    return visible if visible.any() or cover.all() else cover
