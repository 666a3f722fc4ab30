"""Compiling the kernels and launching them."""

import functools
from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DeviceArray, DType
from feasibly.backends.base import Backend

#: Threads in a block.
BLOCK = 128
# About as many threads as the largest devices hold at once.
_MOST_REDUCING_BLOCKS = 2048
_FILES = (
    "common.cuh",
    "vectors.cu",
    "pointwise.cu",
    "slabs.cu",
    "xray.cu",
    "cone.cu",
    "shrinkage.cu",
    "variation.cu",
    "patches.cu",
)


class Partials:
    """Each block's part of a sum or a maximum, along the last axis. The host finishes it when it is read."""

    def __init__(self, parts: DeviceArray, finish: Callable[..., Any] = np.sum) -> None:
        self.parts, self.finish = parts, finish

    def total(self) -> Any:
        return self.finish(self.parts.get(), axis=-1)


def program(single: bool) -> str:
    """The source of all kernels in one precision. It includes no header, so NVRTC alone can compile it."""
    folder = resources.files(__package__)
    parts = (f'#line 1 "{name}"\n{(folder / name).read_text(encoding="ascii")}' for name in _FILES)
    return f"typedef {'float' if single else 'double'} real;\n#define BLOCK {BLOCK}\n" + "".join(parts)


@functools.cache
def _module(backend: Backend, single: bool) -> Any:
    return backend.xp.RawModule(code=program(single))


@functools.cache
def _function(backend: Backend, single: bool, name: str) -> Any:
    return _module(backend, single).get_function(name)


def launch(backend: Backend, name: str, dtype: DType, grid: tuple[int, ...], *args: Any) -> None:
    """Queue a kernel, with `real` of the dtype's precision.

    CuPy checks nothing here. An array goes as a bare pointer, so it must be C-contiguous and of the declared type.
    A Python int goes as `index_t`, and a Python float as `double`.
    """
    typed = tuple(np.bool_(arg) if isinstance(arg, bool) else arg for arg in args)
    _function(backend, backend.is_single(dtype), name)(grid, (BLOCK,), typed)


def covering(size: int) -> int:
    """The number of blocks that gives each entry a thread."""
    return min(max(1, -(-size // BLOCK)), 2**31 - 1)


def reducing(size: int) -> int:
    """The number of blocks for a kernel that leaves one partial result in each."""
    return min(covering(-(-size // 4)), _MOST_REDUCING_BLOCKS)


def packed(backend: Backend, array: Array, dtype: DType = None) -> DeviceArray:
    """The array as a kernel can read it, with at least one dimension. It is copied only if need be."""
    return backend.xp.ascontiguousarray(array if backend.owns(array) else backend.xp.asarray(array, dtype), dtype)


def spread_out(backend: Backend, values: Any, dtype: DType) -> tuple[DeviceArray, int, float]:
    """One value or one for each entry, as the three arguments that `pick` takes. One is not uploaded."""
    if backend.owns(values):
        return packed(backend, values, dtype), int(values.size > 1), 0.0
    return backend.xp.empty(0, dtype), -1, float(values)


def reals(backend: Backend, array: Array) -> DeviceArray:
    """`packed`, with each complex entry as two real ones along the last axis."""
    return packed(backend, array).view(backend.real_dtype(array.dtype))
