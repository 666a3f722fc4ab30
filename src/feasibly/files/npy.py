"""Reading NumPy's .npy format, checked from the header and never unpickled."""

import math
import os
from typing import Literal, NamedTuple

import numpy as np

from .errors import FilePath, damaged, decoding, quietly, refusal
from .formats import identify
from .limits import check_size, check_stored


class _Header(NamedTuple):
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype
    offset: int


def read_array(path: FilePath) -> np.ndarray:
    """Read a numeric ``.npy`` file.

    Parameters
    ----------
    path : str or path-like
        A file of booleans, integers, floats or complex numbers.

    Returns
    -------
    numpy.ndarray
        The array in its stored type and shape, in native byte order.

    Raises
    ------
    ValueError
        If the file is truncated, over the size limit, or holds anything but numbers.
    """
    header = _read_header(path)
    check_size(path, header.shape)
    with decoding(path, "NumPy"):
        flat = np.fromfile(path, header.dtype, math.prod(header.shape), offset=header.offset)
        native = flat.astype(header.dtype.newbyteorder("="), copy=False)
        return native.reshape(header.shape, order=header.order)


def map_array(path: FilePath) -> np.ndarray:
    """Map a numeric ``.npy`` file of any size, read-only."""
    header = _read_header(path)
    if 0 in header.shape:
        check_size(path, header.shape)
    with decoding(path, "NumPy"):
        return np.memmap(path, header.dtype, "r", header.offset, header.shape, header.order)


def _read_header(path: FilePath) -> _Header:
    kind = identify(path)
    if kind == "ZIP":
        raise refusal(path, "it is an archive (.npz), not one array; save the array with numpy.save")
    if kind != "NumPy":
        raise refusal(path, "it is not a .npy array (pickles are never loaded); save it with numpy.save")
    with decoding(path, "NumPy"), quietly(), open(path, "rb") as file:
        major, _ = np.lib.format.read_magic(file)
        # Version 3 differs from 2 only in the encoding of field names, which numeric arrays lack.
        read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
        offset = file.tell()
    if dtype.kind not in "biufc":
        content = "pickled Python objects, which are never loaded" if dtype.hasobject else "text or records"
        raise refusal(path, f"it holds {content}; save a plain array of numbers with numpy.save")
    if any(n < 0 for n in shape):
        raise damaged(path, "NumPy")
    check_stored(path, shape, needed=math.prod(shape) * dtype.itemsize, stored=os.path.getsize(path) - offset)
    return _Header(shape, "F" if fortran else "C", dtype, offset)
