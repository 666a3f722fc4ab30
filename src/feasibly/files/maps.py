"""Copying from a mapped file without keeping its pages, which would count as the process's memory."""

import mmap
from typing import Any

import numpy as np

_SPAN = 2**24  # bytes of the file that are mapped at a time


def _mapping(array: Any) -> mmap.mmap | None:
    """Of an array that maps a file. A private copy of a file is not one, as it would lose its changes."""
    while isinstance(array, np.ndarray) and getattr(array, "mode", None) != "c":
        if isinstance(array.base, mmap.mmap) and (isinstance(array, np.memmap) or not array.flags.writeable):
            return array.base if hasattr(mmap, "MADV_DONTNEED") else None
        array = array.base
    return None


def release(array: Any) -> None:
    """Hand a mapped file's pages back to the system's cache."""
    if (mapping := _mapping(array)) is not None:
        mapping.madvise(mmap.MADV_DONTNEED)


def copied(view: np.ndarray) -> np.ndarray:
    """A view as an array of its own; or the view itself, if it maps no file."""
    if _mapping(view) is None or not view.ndim or isinstance(view, np.ma.MaskedArray):
        return view
    axis = int(np.argmax(np.abs(view.strides) * (np.array(view.shape) > 1)))
    copy, step = np.empty(view.shape, view.dtype), max(_SPAN // max(abs(view.strides[axis]), 1), 1)
    for start in range(0, view.shape[axis], step):
        part = (slice(None),) * axis + (slice(start, start + step),)
        copy[part] = view[part]
        release(view)
    return copy
