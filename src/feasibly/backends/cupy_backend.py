"""CuPy: data and decisions stay on the device. CuPy itself is first imported by `open_device`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.cuda import nnls, shrinkage, slabs, sparse, variation, vectors, xray
from feasibly.backends.cuda.startup import check_device, current_device, gist, import_cupy, trying

_KERNELS: tuple[Callable[..., Any], ...] = (
    nnls.solve_nnls,
    shrinkage.shrinkage,
    slabs.slab_update,
    variation.slope_lengths,
    variation.variation_share,
    vectors.dot,
    vectors.project_rows,
    xray.smear_rays,
    xray.trace_rays,
)


class _Extended:
    """A module with a few more names."""

    def __init__(self, module: Any, **names: Any) -> None:
        self.__dict__.update(names, _module=module)

    def __getattr__(self, name: str) -> Any:
        value = self.__dict__[name] = getattr(self._module, name)
        return value


def _namespace(cupy: Any) -> Any:
    """CuPy's own functions. Some of array-api-compat's wrappers, such as `sign`, index by masks and so wait."""
    svdvals = functools.partial(cupy.linalg.svd, compute_uv=False)
    return _Extended(cupy, linalg=_Extended(cupy.linalg, svdvals=svdvals))


class CupyBackend(Backend):
    stride = 10
    calls_on_device = True

    def __init__(self, cupy: Any, index: int) -> None:
        super().__init__("cupy", _namespace(cupy), f"device {index}")
        self._placed = {}  # CuPy has no device keyword: arrays are made on the current device
        self._number = index
        self._kernels = {kernel.__name__: functools.partial(kernel, self) for kernel in _KERNELS}

    def __reduce__(self) -> tuple[Any, ...]:
        return open_device, (self._number,)

    def _current(self) -> contextlib.AbstractContextManager[Any]:
        # A new one each time: a Device remembers which was current before, so threads cannot share it.
        return self.xp.cuda.Device(self._number)

    def owns(self, array: Array) -> bool:
        return isinstance(array, self.xp.ndarray)

    def asarray(self, array: Array, dtype: Any = None) -> Array:
        with self._current():
            # Converting on the host keeps a double-precision copy of single-precision data off the device.
            return self.xp.asarray(array if self.owns(array) else np.asarray(array, dtype), dtype)

    def to_numpy(self, array: Array) -> np.ndarray:
        return array.get()

    def call_on_host(self, function: Callable[[Any], Any], x: Array, size: int, dtype: Any) -> Array:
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
        import cupyx

        # If the user has asked CuPy to raise on singular matrices, it waits for the device after each `inv`.
        with self._current(), cupyx.errstate(linalg="ignore"), super().context():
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

    def set_row(self, array: Array, index: Array, value: Array) -> Array:
        array[index] = value
        return array

    def scatter_add(self, size: int, indices: Array, values: Array) -> Array:
        def add(part: Array) -> Array:
            total = self.zeros((size,), part.dtype)
            self.xp.add.at(total, indices, part)
            return total

        return self.by_parts(add, values)  # there are no atomic sums of complex numbers

    def sparse(self, matrix: Any, dtype: Any) -> Any:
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
    check_device(cupy, index)
    return CupyBackend(cupy, index)


def open_device(index: int | None = None) -> Backend:
    """The backend on a device, by default CuPy's current one, or a `BackendError` that says why it cannot run."""
    return _opened(current_device(import_cupy()) if index is None else index)
