"""Arrays that map files, used without keeping their pages, which would count as the process's memory."""

import math
import mmap
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from feasibly.backends.arrays import DType

from .errors import FilePath, system_fault

_SPAN = 2**24  # bytes of the file that are mapped at a time


def _mapping(array: Any) -> mmap.mmap | None:
    """Of an array that maps a file. A private copy of a file is not one, as it would lose its changes."""
    while isinstance(array, np.ndarray) and getattr(array, "mode", None) != "c":
        if isinstance(array.base, mmap.mmap) and (isinstance(array, np.memmap) or not array.flags.writeable):
            return array.base
        array = array.base
    return None


def is_mapped(array: Any) -> bool:
    return _mapping(array) is not None


def release(array: Any) -> None:
    """Hand a mapped file's pages back to the system's cache."""
    if (mapping := _mapping(array)) is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    """Either may map a file."""
    mapped = source if is_mapped(source) else target
    if (
        not mapped.ndim
        or sum(abs(step) * (size - 1) for step, size in zip(mapped.strides, mapped.shape, strict=True)) < _SPAN
    ):
        target[...] = source
        release(source)
        release(target)
        return
    axis = int(np.argmax(np.abs(mapped.strides) * (np.array(mapped.shape) > 1)))
    step = min(max(_SPAN // abs(mapped.strides[axis]), 1), mapped.shape[axis] // 2)
    for start in range(0, mapped.shape[axis], step):
        part = (slice(None),) * axis + (slice(start, start + step),)
        copy_into(target[part], source[part])


def copied(view: np.ndarray) -> np.ndarray:
    """A view as an array of its own; or the view itself, if it maps no file."""
    if not is_mapped(view) or isinstance(view, np.ma.MaskedArray):
        return view
    copy = np.empty(view.shape, view.dtype)
    copy_into(copy, view)
    return copy


def bands(array: np.ndarray) -> Iterator[np.ndarray]:
    """Consecutive parts of moderate size. Only the first axes are cut, so each holds whole rows or colours."""
    if array.nbytes <= _SPAN or array.ndim == 1:
        yield copied(array)
    elif step := _SPAN // array[0].nbytes:
        yield from (copied(array[start : start + step]) for start in range(0, len(array), step))
    else:
        for part in array:
            yield from bands(part)


def temporary_array(shape: tuple[int, ...], dtype: DType, folder: FilePath | None) -> np.ndarray:
    """Zeros in a file that has no name, and goes when the array does."""
    count, zeros = math.prod(shape) * np.dtype(dtype).itemsize, memoryview(bytes(2**20))
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            # Writing to a map would end the process when the disk is full, so the space is claimed first.
            for start in range(0, count, len(zeros)):
                file.write(zeros[: count - start])
            file.flush()
            return np.memmap(file, dtype, "r+", shape=shape)
    except OSError as error:
        fix = f"it must hold a temporary file of {count:,} bytes"
        raise system_fault(folder or tempfile.gettempdir(), error, fix) from error
