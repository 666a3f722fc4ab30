"""NumPy, with numba kernels that are imported when first used."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.cpu.threads import thread_count

_KERNEL_MODULES = {
    "vectors": ("dot", "add_up", "combine", "project_rows", "record_pair"),
    "nnls": ("cut_multipliers",),
    "guarded_model": ("propose", "learn"),
    "descent": ("descend", "project_onto_cuts"),
    "dense": ("dense_slabs", "dense_sweep", "dense_row_squares"),
    "pointwise": ("slab_update", "stretched_update", "box_share", "ball_share"),
    "balls": ("balls_share", "balls_sweep"),
    "rays": ("forward_project_rays", "back_project_rays"),
    "ray_sweep": ("ray_sweep",),
    "cone": ("forward_project_cone", "back_project_cone", "cone_sweep"),
    "resampling": ("mix_pixels",),
    "variation": ("shrinkage", "slope_lengths", "variation_share", "huber_share"),
    "convolution": ("convolve", "sums_directly"),
    "filters": ("filtered", "dct_of_all_axes"),
    "patches": ("patch_removal",),
    "non_local_means": ("non_local_correction",),
}
_MODULE_OF = {name: module for module, names in _KERNEL_MODULES.items() for name in names}


@functools.cache
def _load(name: str) -> Callable[..., Any] | None:
    if name not in _MODULE_OF:
        return None
    return getattr(importlib.import_module(f"feasibly.backends.cpu.{_MODULE_OF[name]}"), name)


class _ThreadedFFT:
    def __getattr__(self, name: str) -> Callable[..., Any]:
        import scipy.fft

        function = getattr(scipy.fft, name)
        return function if "shift" in name else functools.partial(function, workers=thread_count())


# NumPy takes microseconds over a single number, and a step works with dozens. These are its rules for the usual ones.


def _where(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is np.bool_:
        kind = type(b) if isinstance(b, np.generic) else type(a)
        if kind in (np.float64, np.int64) and type(a) in _ALIKE[kind] and type(b) in _ALIKE[kind]:
            return kind(a if condition else b)
    return np.where(condition, a, b)[()]


_ALIKE = {np.float64: (np.float64, float, int), np.int64: (np.int64, int)}


def _maximum(a: Any, b: Any) -> Any:
    if type(a) is np.float64 and isinstance(b, float):
        return a if a >= b or a != a else np.float64(b)
    return np.maximum(a, b)


def _minimum(a: Any, b: Any) -> Any:
    if type(a) is np.float64 and isinstance(b, float):
        return a if a <= b or a != a else np.float64(b)
    return np.minimum(a, b)


def _reshape(array: np.ndarray, shape: Shape) -> Array:
    return array.reshape(shape)


def _stack(arrays: Any, axis: int = 0) -> Array:
    return np.array(arrays) if axis == 0 else np.stack(arrays, axis)


class _Namespace:
    """NumPy without the wrappers that cost more than the arithmetic on a step's many single numbers."""

    where, stack, reshape = staticmethod(_where), staticmethod(_stack), staticmethod(_reshape)
    maximum, minimum = staticmethod(_maximum), staticmethod(_minimum)
    max = staticmethod(functools.partial(np.maximum.reduce, axis=None))
    min = staticmethod(functools.partial(np.minimum.reduce, axis=None))
    sum = staticmethod(functools.partial(np.add.reduce, axis=None))
    all = staticmethod(functools.partial(np.logical_and.reduce, axis=None))
    any = staticmethod(functools.partial(np.logical_or.reduce, axis=None))

    def __getattr__(self, name: str) -> Any:
        return self.__dict__.setdefault(name, getattr(np, name))


class NumpyBackend(Backend):
    def __init__(self) -> None:
        super().__init__("numpy", _Namespace())

    def describe(self) -> str:
        numba = importlib.import_module("numba")
        return f"NumPy {np.__version__} with numba {numba.__version__} on {thread_count()} CPU threads"

    def asarray(self, array: Array, dtype: DType = None) -> Array:
        return np.asarray(array, dtype)

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def cast(self, array: Any, dtype: DType) -> Array:
        if array.dtype == dtype:
            return array
        return (array if self.is_complex(dtype) else array.real).astype(dtype)

    def full(self, shape: Shape, value: float, dtype: DType = None) -> Any:
        return np.full(shape, value, dtype or float) if shape else np.dtype(dtype).type(value)

    def zeros(self, shape: Shape, dtype: DType = None) -> Any:
        return np.zeros(shape, dtype) if shape else np.dtype(dtype).type(0)

    def widen(self, array: Array) -> Array:
        return array if type(array) is np.float64 else self.cast(array, np.float64)

    def flat(self, array: Any) -> Array:
        return array.reshape(-1)

    def eps(self, dtype: DType) -> float:
        return 2.0**-23 if np.dtype(dtype).char in "fF" else 2.0**-52

    def is_complex(self, dtype: DType) -> bool:
        return np.dtype(dtype).kind == "c"

    def is_single(self, dtype: DType) -> bool:
        return np.dtype(dtype).char in "fF"

    def ratio(self, top: Array, bottom: Array) -> Array:
        if isinstance(bottom, float) and bottom != 0:
            return top / bottom
        return super().ratio(top, bottom)

    def row(self, array: Array, index: Array) -> Array:
        return array[index]

    @property
    def fft(self) -> Any:
        return _ThreadedFFT()

    def sparse(self, matrix: Any, dtype: DType) -> Any:
        from feasibly.backends.cpu.sparse import CompressedRows

        return CompressedRows(matrix, dtype)

    def kernel(self, name: str) -> Callable[..., Any] | None:
        return _load(name)


NUMPY: Backend = NumpyBackend()
