"""A dense matrix. It is referred to, never copied, and no temporary has its size."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType, added
from feasibly.backends.base import Backend, tuned
from feasibly.backends.selector import backend_of, move
from feasibly.core.checks import as_floats, require
from feasibly.core.nodes import attach
from feasibly.operators.base import Operator, powers
from feasibly.operators.slabs import Bounds


@tuned
def dense_row_squares(backend: Backend, matrix: Array) -> Array:
    xp = backend.xp
    chunks = (backend.widen(xp.abs(matrix[rows, :])) for rows in backend.row_chunks(matrix))
    return xp.concat([xp.sum(chunk * chunk, axis=1) for chunk in chunks])


@tuned
def dense_slabs(backend: Backend, matrix: Array, x: Array, bounds: Bounds, weights: Array) -> Any:
    return Operator._slabs(Dense.wrap(backend, matrix), x, bounds, weights)


@tuned
def dense_sweep(backend: Backend, matrix: Array, *sweep: Any) -> Any:
    return NotImplemented


def require_finite_rows(name: str, matrix: Array) -> None:
    """Name the first entry that is not finite, a few rows at a time."""
    backend = backend_of(matrix)
    xp = backend.xp
    if not all(
        backend.is_traced(ok) or ok
        for ok in (xp.all(xp.isfinite(matrix[rows, :])) for rows in backend.row_chunks(matrix))
    ):
        require(xp.isfinite(matrix), f"{name} is NaN or infinite")


def move_rows(backend: Backend, matrix: Array, real: DType) -> Array:
    """Move a large matrix. The CPU kernels read either precision, which spares a converted copy."""
    return move(backend, matrix, None if backend.name == "numpy" else real)


class Dense(Operator):
    _stored = _has_units = True

    def __init__(self, matrix: Any) -> None:
        matrix = as_floats("A", matrix)
        backend = backend_of(matrix)
        if matrix.ndim == 1:
            matrix = matrix[None, :]
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(f"A must be a matrix with at least one row and column, not of shape {tuple(matrix.shape)}")
        require_finite_rows("A", matrix)
        self._describe(backend, matrix)

    def _describe(self, backend: Backend, matrix: Array) -> None:
        self.matrix = matrix
        self.output_shape, self.input_shape = (matrix.shape[0],), (matrix.shape[1],)
        self._complex = backend.is_complex(matrix.dtype)

    @classmethod
    def wrap(cls, backend: Backend, matrix: Array) -> "Dense":
        """A bound operator over a matrix that is checked and on the backend already."""
        dense = cls.__new__(cls)
        dense._describe(backend, matrix)
        dense._backend = backend
        return dense

    def _bound(self, backend: Backend, dtype: DType) -> Operator:
        # Nothing is remembered: the matrix is the user's, who may have changed it since the last solve.
        return attach(backend, self, dtype, matrix=move_rows(backend, self.matrix, dtype))

    def _product(self, vector: Array, adjoint: bool) -> Array:
        backend, matrix = self._backend, self.matrix
        if backend.is_complex(vector.dtype) and not self._complex:
            return backend.by_parts(lambda part: self._product(part, adjoint), vector)
        dtype = backend.complex_dtype(vector.dtype) if self._complex else vector.dtype
        vector = backend.cast(vector, dtype)
        chunks = [slice(None)] if matrix.dtype == dtype else backend.row_chunks(matrix)
        if not adjoint:
            parts = [backend.cast(matrix[rows, :], dtype) @ vector for rows in chunks]
            return parts[0] if len(parts) == 1 else backend.xp.concat(parts)
        products = (backend.conj(vector[rows]) @ backend.cast(matrix[rows, :], dtype) for rows in chunks)
        return backend.conj(sum(products, next(products)))

    def _forward(self, x: Array) -> Array:
        return self._product(x, adjoint=False)

    def _adjoint(self, y: Array) -> Array:
        return self._product(y, adjoint=True)

    def _row(self, index: Array, dtype: DType) -> Array:
        backend = self._backend
        row = backend.conj(backend.row(self.matrix, index))
        return backend.cast(row, backend.complex_dtype(dtype) if self._complex else dtype)

    def _row_squares(self, real: DType) -> Array:
        return dense_row_squares(self._backend, self.matrix)

    def _entrywise(self, power: float, real: DType) -> Operator:
        return _Magnitudes(self, power)

    def _block(self, index: int, count: int) -> tuple[Operator, Any]:
        rows = np.arange(index, self.shape[0], count)
        return self._replace(matrix=self.matrix[index::count, :], output_shape=rows.shape), rows

    def _slabs(self, x: Array, bounds: Bounds, weights: Array) -> Any:
        return dense_slabs(self._backend, self.matrix, x, bounds, weights)

    def _sweep(self, x: Array, bounds: Bounds, order: Array, relaxation: float, reflect: bool) -> Any:
        return dense_sweep(self._backend, self.matrix, x, bounds, order, relaxation, reflect)


class _Magnitudes(Operator):
    """A power of |A|, entry by entry, formed a few rows at a time."""

    def __init__(self, dense: Dense, power: float) -> None:
        self.matrix, self.power, self._backend = dense.matrix, power, dense._backend
        self.input_shape, self.output_shape = dense.input_shape, dense.output_shape

    def _entries(self, rows: slice, dtype: DType) -> Array:
        return powers(self._backend, self.matrix[rows, :], self.power, dtype)

    def _forward(self, x: Array) -> Array:
        chunks = self._backend.row_chunks(self.matrix)
        return self._backend.xp.concat([self._entries(rows, x.dtype) @ x for rows in chunks])

    def _adjoint(self, y: Array) -> Array:
        return added(y[rows] @ self._entries(rows, y.dtype) for rows in self._backend.row_chunks(self.matrix))
