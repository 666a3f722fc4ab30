"""Point spread functions, from a name or a file."""

import math
import os

import numpy as np

from . import kernels
from .errors import FilePath, refusal
from .formats import identify
from .image_in import read_image
from .levels import opacity
from .limits import describe
from .npy import read_array

_FORMS = {"gaussian": "gaussian:SIGMA", "disk": "disk:RADIUS", "motion": "motion:LENGTH,DEGREES"}
_WIDTH_PER_SIZE = {"gaussian": 8, "disk": 2, "motion": 1}
# A few typed digits must not be able to ask for all the memory.
_WIDEST = {1: 4096, 2: 4096, 3: 256}
_LUMA = np.array([0.299, 0.587, 0.114])


def named_psf(spec: str, ndim: int = 2) -> np.ndarray:
    """Build a point spread function from its name.

    Parameters
    ----------
    spec : str
        ``gaussian:SIGMA``, ``gaussian:Y,X``, ``gaussian:Z,Y,X``, ``disk:RADIUS`` or ``motion:LENGTH,DEGREES``.
        Sizes are in pixels. Degrees run counter-clockwise from the x axis, with y up.
    ndim : int, optional
        The number of axes of ``gaussian:SIGMA``. The other forms have their own.

    Returns
    -------
    numpy.ndarray
        float64 weights that sum to 1, of odd size, centred at ``shape // 2``.

    Examples
    --------
    >>> named_psf("motion:4,0")
    array([[0.125, 0.25 , 0.25 , 0.25 , 0.125]])
    """
    name, _, arguments = spec.partition(":")
    name = name.strip().lower()
    if name not in _FORMS:
        raise refusal(spec, f"no PSF has this name; give a file or one of {', '.join(_FORMS.values())}")
    try:
        numbers = [float(argument) for argument in arguments.split(",")]
    except ValueError:
        numbers = []
    counts = {"gaussian": (1, 2, 3), "disk": (1,), "motion": (2,)}[name]
    sizes = numbers if name == "gaussian" else numbers[:1]
    if len(numbers) not in counts or not all(map(math.isfinite, numbers)) or min(sizes) < 0 or max(sizes) == 0:
        others = ", or a size for each axis as in gaussian:Z,Y,X" if name == "gaussian" else ""
        raise refusal(spec, f"its numbers do not fit; write {_FORMS[name]} with a size above 0, such as 2.5{others}")
    sizes = sizes * (2 if name != "gaussian" else ndim if len(sizes) == 1 else 1)
    if max(sizes) * _WIDTH_PER_SIZE[name] > (widest := _WIDEST[len(sizes)]):
        raise refusal(spec, f"this PSF is over {widest} pixels wide; give a smaller size, in pixels")

    if name == "gaussian":
        weights = kernels.gaussian(sizes)
    else:
        weights = kernels.disk(*numbers) if name == "disk" else kernels.motion(*numbers)
    return weights / weights.sum()


def read_psf(spec: FilePath, ndim: int = 2) -> np.ndarray:
    """Read a point spread function from a file, or build it from its name.

    Parameters
    ----------
    spec : str or path-like
        A picture, a 2-D or 3-D ``.npy`` or TIFF file, or a name that `named_psf` takes. A colour picture is
        reduced to grey. The axes of a ``.npy`` array are never taken for colour.
    ndim : int, optional
        The number of axes of ``gaussian:SIGMA``. A file keeps its own.

    Returns
    -------
    numpy.ndarray
        float64 weights that sum to 1. The centre is at ``shape // 2``.
    """
    if isinstance(spec, str) and not os.path.exists(spec):
        name, colon, _ = spec.partition(":")
        # One letter before the colon is a Windows drive.
        if name.strip().lower() in _FORMS or (colon and len(name) > 1 and name.isalpha()):
            return named_psf(spec, ndim)

    weights = read_array(spec) if identify(spec) == "NumPy" else _brightness(spec)
    if weights.dtype.kind == "c" or weights.ndim not in (2, 3):
        found = f"{describe(weights.shape)}, {weights.dtype}"
        raise refusal(spec, f"its content ({found}) is not a PSF; save real numbers on two or three axes")
    weights = weights.astype(np.float64)
    if not np.isfinite(weights).all():
        raise refusal(spec, "the PSF holds NaN or infinity; replace them with 0")
    weights /= np.abs(weights).max() or 1
    if weights.sum() <= 1e-6 * np.abs(weights).sum():
        raise refusal(spec, "the PSF does not have a positive sum; save a bright spot on black")
    return weights / weights.sum()


def _brightness(path: FilePath) -> np.ndarray:
    picture = read_image(path)
    if sum(size > 1 for size in picture.data.shape[: len(picture.axes)]) > 1:
        raise refusal(path, f"its planes run through {picture.axes}, where a PSF has only Z; save one channel")
    grey = picture.data @ _LUMA if picture.colour else picture.data
    grey = grey if picture.alpha is None else grey * opacity(picture.alpha)
    return grey.reshape(-1, *grey.shape[-2:]) if grey.ndim > 3 else grey
