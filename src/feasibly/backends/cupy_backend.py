"""CuPy: large arrays stay on the device, and single numbers on the host. `open_device` first imports CuPy."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.cuda import cone, patches, pointwise, shrinkage, slabs, sparse, variation, vectors, xray
from feasibly.backends.cuda.launch import Partials
from feasibly.backends.cuda.namespace import Namespace
from feasibly.backends.cuda.startup import announce_compiling, check_device, gist, import_cupy, own_device, trying
from feasibly.backends.numpy_backend import NUMPY

_KERNELS: tuple[Callable[..., Any], ...] = (
    cone.back_project_cone,
    cone.forward_project_cone,
    patches.non_local_correction,
    patches.patch_removal,
    pointwise.ball_share,
    pointwise.box_share,
    shrinkage.shrinkage,
    slabs.slab_update,
    slabs.stretched_update,
    variation.huber_share,
    variation.slope_lengths,
    variation.variation_share,
    vectors.add_up,
    vectors.combine,
    vectors.dot,
    vectors.project_rows,
    vectors.record_pair,
    vectors.squared_norm,
    xray.back_project_rays,
    xray.forward_project_rays,
)


class CupyBackend(Backend):
    calls_on_device = True

    def __init__(self, cupy: Any, index: int) -> None:
        super().__init__("cupy", Namespace(cupy), f"device {index}")
        self._placed = {}  # CuPy has no device keyword: arrays are made on the current device
        self._cupy, self._number = cupy, index
        self._kernels = {kernel.__name__: functools.partial(kernel, self) for kernel in _KERNELS}

    def __reduce__(self) -> tuple[Any, ...]:
        return open_device, (self._number,)

    def _current(self) -> contextlib.AbstractContextManager[Any]:
        # A new one each time: a Device remembers which was current before, so threads cannot share it.
        return self.xp.cuda.Device(self._number)

    def free_bytes(self) -> float:
        with self._current():
            return self._cupy.cuda.runtime.memGetInfo()[0] + self._cupy.get_default_memory_pool().free_bytes()

    def owns(self, array: Array) -> bool:
        return isinstance(array, self._cupy.ndarray)

    def asarray(self, array: Array, dtype: DType = None) -> Array:
        if getattr(array, "ndim", None) == 0:
            return np.asarray(self.read(array), dtype)[()]
        with self._current():
            # Converting on the host keeps a double-precision copy of single-precision data off the device.
            return self.xp.asarray(array if self.owns(array) else np.asarray(array, dtype), dtype)

    def to_numpy(self, array: Any) -> np.ndarray:
        return array.get() if self.owns(array) else np.asarray(array)

    def read(self, result: Any) -> Any:
        return result.total() if isinstance(result, Partials) else result.get()[()] if self.owns(result) else result

    @property
    def small(self) -> Backend:
        return NUMPY

    def full(self, shape: Shape, value: float, dtype: DType = None) -> Array:
        return super().full(shape, value, dtype) if shape else NUMPY.full(shape, value, dtype)

    def zeros(self, shape: Shape, dtype: DType = None) -> Array:
        return super().zeros(shape, dtype) if shape else NUMPY.zeros(shape, dtype)

    def cast(self, array: Array, dtype: DType) -> Array:
        return super().cast(array, dtype) if self.owns(array) else NUMPY.cast(array, dtype)

    def ratio(self, top: Array, bottom: Array) -> Array:
        return super().ratio(top, bottom) if self.owns(top) or self.owns(bottom) else NUMPY.ratio(top, bottom)

    def call_on_host(self, function: Callable[[Any], Any], x: Array, size: int, dtype: DType) -> Array:
        try:
            result = function(x)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"A failed on a CuPy array ({gist(error)}): on backend 'cupy' a LinearOperator must take CuPy "
                "arrays, as those of cupyx.scipy.sparse.linalg do; or pass a matrix, or use backend 'numpy'"
            ) from error
        return self.asarray(result, dtype)

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        with self._current(), super().context():
            yield

    @functools.cached_property
    def fft(self) -> Any:
        with self._current(), trying("cuFFT"):
            import cupyx.scipy.fft

            cupyx.scipy.fft.rfftn(self.zeros((2,)))
        return cupyx.scipy.fft

    # To CuPy a 0-d array is an index like any other array, and is never read by the host.

    def row(self, array: Array, index: Array) -> Array:
        return array[index]

    def gather(self, vector: Array, indices: Array) -> Array:
        return vector[indices]

    def set_row(self, array: Any, index: Array | int, value: Array) -> Array:
        array[index] = value
        return array

    def scatter_add(self, size: int, indices: Array, values: Array) -> Array:
        def add(part: Array) -> Array:
            total = self.zeros((size,), part.dtype)
            self._cupy.add.at(total, indices, part)
            return total

        return self.by_parts(add, values)  # there are no atomic sums of complex numbers

    def sparse(self, matrix: Any, dtype: DType) -> Any:
        if max(matrix.shape) >= sparse.INDEX_LIMIT:
            raise ValueError(f"A has shape {matrix.shape}; on backend 'cupy' each side must be below 2**31")
        if matrix.nnz >= sparse.INDEX_LIMIT:
            return None  # the layout of plain arrays has no index that counts entries
        with self._current():
            with trying("cuSPARSE"):
                import cupyx.cusparse  # noqa: F401

            return sparse.DeviceRows(self, matrix, dtype)

    def kernel(self, name: str) -> Callable[..., Any] | None:
        return self._kernels.get(name)


@functools.cache
def _opened(index: int) -> Backend:
    cupy = import_cupy()
    announce_compiling(cupy)
    check_device(cupy, index)
    return CupyBackend(cupy, index)


def open_device(index: int | None = None) -> Backend:
    """The backend on a device, by default this process's own, or a `BackendError` that says why it cannot run."""
    cupy = import_cupy()
    return _opened(own_device(cupy) if index is None else index)
