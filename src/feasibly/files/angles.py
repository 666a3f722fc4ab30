"""The angles of a scan's views, from a range or a file."""

import math
import os
import re

import numpy as np

from .angle_text import parse_angles
from .errors import FilePath, refusal
from .formats import identify
from .limits import describe
from .npy import read_array
from .units import in_degrees


def read_angles(spec: FilePath, views: int) -> np.ndarray:
    """Read the angles of a scan.

    Parameters
    ----------
    spec : str or path-like
        ``A:B`` for equal steps from A degrees up to but not including B, or a text or ``.npy`` file that
        lists degrees in one row or one column. A list that says so, or is plainly in radians, is converted.
    views : int
        The number of steps in a range. The length of a file is not checked against it.

    Returns
    -------
    numpy.ndarray
        Degrees, as float64.

    Examples
    --------
    >>> read_angles("0:180", 4).tolist()
    [0.0, 45.0, 90.0, 135.0]
    """
    if isinstance(spec, str) and re.fullmatch(r"[^a-zA-Z/\\]*:[^/\\]*", spec) and not os.path.exists(spec):
        return within_turns(_steps(spec, views))
    kind = identify(spec)
    if kind == "NumPy":
        angles = _from_array(spec)
    elif kind in (None, "BMP", "MATLAB"):  # These two signatures are letters, which a heading may start with.
        angles = parse_angles(spec)
    else:
        raise refusal(spec, f"it is a {kind} file, not a list of angles; save the angles as text or .npy")
    bad = np.flatnonzero(~np.isfinite(angles))
    if bad.size:
        raise refusal(spec, f"angle {bad[0]} (counting from 0) is {angles[bad[0]]}; give every view an angle")
    return within_turns(angles)


def within_turns(degrees: np.ndarray) -> np.ndarray:
    """Take angles of over two turns modulo one, so that in radians they cannot be mistaken for degrees."""
    return degrees % 360 if np.isfinite(degrees).all() and np.ptp(degrees) > 725 else degrees


def _steps(spec: str, views: int) -> np.ndarray:
    try:
        start, stop = (float(end.replace(",", ".")) for end in spec.split(":"))
    except ValueError:
        start = stop = math.nan
    if not math.isfinite(stop - start) or start == stop:
        raise refusal(spec, "it is not a range of angles; write two different degrees, such as 0:180")
    if views < 1:
        raise refusal(spec, f"a range cannot be cut into {views} views; ask for at least one")
    return np.linspace(start, stop, views, endpoint=False)


def _from_array(path: FilePath) -> np.ndarray:
    array = read_array(path)
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 1:
        found = f"{describe(array.shape)}, {array.dtype}"
        raise refusal(path, f"its content ({found}) is not a list of angles; save one row of real numbers")
    return in_degrees(array.astype(np.float64).ravel())
