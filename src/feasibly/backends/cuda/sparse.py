"""A sparse matrix on the device, multiplied by cuSPARSE."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DeviceArray, DType
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import launch, packed

#: Sizes must stay below this, as indices go to the device in 32 bits.
INDEX_LIMIT = 2**31
# A driver that also serves a display ends a kernel that runs for seconds.
_TURNS_A_LAUNCH = 2**14


def _upload(rows: Any, dtype: DType) -> Any:
    import cupyx.scipy.sparse
    import scipy.sparse

    parts = rows.data.astype(dtype, copy=False), *scipy.sparse.safely_cast_index_arrays(rows, np.int32)
    matrix = cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_array(parts, shape=rows.shape))
    matrix.has_canonical_format = True  # or the first product would wait for the device to find that out
    return matrix


class DeviceRows:
    """A canonical CSR matrix, and its adjoint as another: cuSPARSE is faster along rows than across them."""

    def __init__(self, backend: Backend, matrix: Any, real: DType) -> None:
        self._backend, self._host = backend, matrix
        self._complex = matrix.dtype.kind == "c"
        self._dtype = backend.complex_dtype(real) if self._complex else backend.real_dtype(real)
        self._rows = _upload(matrix, self._dtype)
        self._columns = _upload(matrix.T.tocsr().conj(copy=False), self._dtype)

    def _product(self, matrix: Any, vector: DeviceArray) -> Array:
        # Given a vector of another dtype, CuPy would convert the whole matrix for each product.
        backend = self._backend
        if self._complex:
            return matrix @ backend.cast(vector, self._dtype)
        return backend.by_parts(lambda part: matrix @ backend.cast(part, self._dtype), vector)

    def forward(self, x: DeviceArray) -> Array:
        return self._product(self._rows, x)

    def adjoint(self, y: DeviceArray) -> Array:
        return self._product(self._columns, y)

    def row_squares(self) -> Array:
        # On the host, where a double-precision copy of the entries is the smaller burden.
        host = self._host
        squares = np.square(np.abs(host.data), dtype=np.float64)
        sums = type(host)((squares, host.indices, host.indptr), shape=host.shape) @ np.ones(host.shape[1])
        return self._backend.asarray(sums)

    def sweep(self, x: DeviceArray, bounds: Any, order: DeviceArray, relaxation: float, reflect: bool) -> Any:
        """Without it, fetching each row would cost a whole product."""
        backend, rows = self._backend, self._rows
        if self._complex or x.dtype != self._dtype or rows.indices.dtype != np.int32:
            return NotImplemented
        slabs = rows.data, rows.indices, rows.indptr, *(packed(backend, part, x.dtype) for part in bounds)
        order = packed(backend, order, backend.index)
        point, moved = x.copy(), backend.zeros(order.shape, backend.xp.bool)
        for first in range(0, order.size, _TURNS_A_LAUNCH):
            turns = slice(first, first + _TURNS_A_LAUNCH)
            steps = order[turns], order[turns].size, float(relaxation), reflect
            launch(backend, "sparse_sweep", x.dtype, (1,), *slabs, *steps, point, moved[turns])
        return point, moved
