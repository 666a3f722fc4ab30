"""Passes and sweeps over the rows of a matrix, dense or sparse. A pass reads each row once."""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import gather_shares, kernel, long_dot, slab_step
from feasibly.backends.cpu.threads import parts_for, spread
from feasibly.backends.tree import Array


@kernel
def _gather(values: Array, columns: Array, x: Array) -> float:
    total = x.dtype.type(0)
    for k in range(values.size):
        total += values[k] * x[columns[k]]
    return total


@kernel
def _scatter(values: Array, columns: Array, factor: float, out: Array) -> None:
    for k in range(values.size):
        out[columns[k]] += factor * values[k]


@kernel
def _forward(first: int, last: int, matrix: Any, x: Array, out: Array) -> None:
    values, columns, starts = matrix
    for i in range(first, last):
        out[i] = _gather(values[starts[i] : starts[i + 1]], columns[starts[i] : starts[i + 1]], x)


@kernel
def _transposed(first: int, last: int, matrix: Any, y: Array, size: int) -> Array:
    values, columns, starts = matrix
    out = np.zeros(size, y.dtype)
    for i in range(first, last):
        if y[i] != 0:
            _scatter(values[starts[i] : starts[i + 1]], columns[starts[i] : starts[i + 1]], y[i], out)
    return out


@kernel
def _squares(first: int, last: int, values: Array, starts: Array, out: Array) -> None:
    for i in range(first, last):
        row, total = values[starts[i] : starts[i + 1]], 0.0
        for k in range(row.size):
            total += np.float64(row[k].real) ** 2 + np.float64(row[k].imag) ** 2
        out[i] = total


@kernel
def _sparse_slabs(first: int, last: int, matrix: Any, x: Array, slabs: Any, weights: Array) -> Any:
    values, columns, starts = matrix
    lower, upper, inverse_norms = slabs
    d, s, largest = np.zeros(x.size, x.dtype), 0.0, 0.0
    for i in range(first, last):
        row, where = values[starts[i] : starts[i + 1]], columns[starts[i] : starts[i + 1]]
        value = _gather(row, where, x)
        if not lower[i] <= value <= upper[i]:
            distance = (min(max(value, lower[i]), upper[i]) - value) * inverse_norms[i]
            pull = weights[min(i, weights.size - 1)] * distance
            s += np.float64(pull) * distance
            largest = max(largest, abs(distance))
            _scatter(row, where, pull * inverse_norms[i], d)
    return d, s, largest


@kernel
def _sparse_sweep(
    matrix: Any, x: Array, slabs: Any, order: Array, relaxation: float, reflect: bool, moved: Array
) -> None:
    values, columns, starts = matrix
    lower, upper, inverse_norms = slabs
    for turn, i in enumerate(order):
        if i >= 0:
            row, where = values[starts[i] : starts[i + 1]], columns[starts[i] : starts[i + 1]]
            step = slab_step(_gather(row, where, x), lower[i], upper[i], relaxation, reflect)
            if step != 0:
                moved[turn] = True
                _scatter(row, where, x.dtype.type(step * inverse_norms[i] * inverse_norms[i]), x)


class CompressedRows:
    """A CSR matrix. Its indices are unsigned, which spares a test for each, and as narrow as they can be."""

    def __init__(self, matrix: Any, dtype: Any) -> None:
        self.shape = matrix.shape
        columns = matrix.indices
        if self.shape[1] <= 2**16:
            columns = columns.astype(np.uint16)
        elif columns.itemsize == 8 and self.shape[1] <= 2**32:
            columns = columns.astype(np.uint32)
        values = matrix.data.astype(np.result_type(dtype, 1j) if matrix.dtype.kind == "c" else dtype, copy=False)
        self.matrix = values, columns.view(f"u{columns.itemsize}"), matrix.indptr.astype(np.int64)

    def _parts(self) -> int:
        # Each thread scatters into an x of its own, which must not cost more than its rows do.
        entries = self.matrix[0].size
        return max(1, min(parts_for(entries), entries // self.shape[1]))

    def _promoted(self, vector: Array) -> Array:
        return np.ascontiguousarray(vector, np.result_type(vector, self.matrix[0]))

    def forward(self, x: Array) -> Array:
        x = self._promoted(x)
        out = np.empty(self.shape[0], x.dtype)
        spread(_forward, out.size, parts_for(self.matrix[0].size), self.matrix, x, out)
        return out

    def adjoint(self, y: Array) -> Array:
        y = self._promoted(y).conj()
        first, *others = spread(_transposed, y.size, self._parts(), self.matrix, y, self.shape[1])
        return sum(others, first).conj()

    def row_squares(self) -> Array:
        values, _, starts = self.matrix
        out = np.empty(self.shape[0])
        spread(_squares, out.size, parts_for(values.size), values, starts, out)
        return out

    def slabs(self, x: Array, slabs: Any, weights: Array) -> Any:
        args = self.matrix, np.ascontiguousarray(x), tuple(slabs), weights.reshape(-1)
        return gather_shares(spread(_sparse_slabs, self.shape[0], self._parts(), *args))

    def sweep(self, x: Array, slabs: Any, order: Array, relaxation: float, reflect: bool) -> Any:
        x, moved = x.copy(), np.zeros(order.size, bool)
        _sparse_sweep(self.matrix, x, tuple(slabs), order, relaxation, reflect, moved)
        return x, moved


@kernel
def _dense_slabs(first: int, last: int, matrix: Array, x: Array, slabs: Any, weights: Array) -> Any:
    lower, upper, inverse_norms = slabs
    d, s, largest = np.zeros(x.size, x.dtype), 0.0, 0.0
    for i in range(first, last):
        row = matrix[i]
        value = long_dot(x, row)
        if not lower[i] <= value <= upper[i]:
            distance = (min(max(value, lower[i]), upper[i]) - value) * inverse_norms[i]
            pull = weights[min(i, weights.size - 1)] * distance
            s += pull * distance
            largest = max(largest, abs(distance))
            factor = x.dtype.type(pull * inverse_norms[i])
            for j in range(row.size):
                d[j] += factor * row[j]
    return d, s, largest


def dense_slabs(matrix: Array, x: Array, slabs: Any, weights: Array) -> Any:
    if matrix.strides[1] != matrix.itemsize and matrix.dtype == x.dtype:
        return NotImplemented  # BLAS reads a matrix stored by columns faster
    args = matrix, np.ascontiguousarray(x), tuple(slabs), weights.reshape(-1)
    return gather_shares(spread(_dense_slabs, len(matrix), parts_for(matrix.size), *args))


@kernel
def _dense_sweep(
    matrix: Array, x: Array, slabs: Any, order: Array, relaxation: float, reflect: bool, moved: Array
) -> None:
    lower, upper, inverse_norms = slabs
    for turn, i in enumerate(order):
        step = slab_step(long_dot(x, matrix[i]), lower[i], upper[i], relaxation, reflect) if i >= 0 else 0.0
        if step != 0:
            moved[turn] = True
            row, factor = matrix[i], x.dtype.type(step * inverse_norms[i] * inverse_norms[i])
            for j in range(row.size):
                x[j] += factor * row[j]


def dense_sweep(matrix: Array, x: Array, slabs: Any, order: Array, relaxation: float, reflect: bool) -> Any:
    x, moved = x.copy(), np.zeros(order.size, bool)
    _dense_sweep(matrix, x, tuple(slabs), order, relaxation, reflect, moved)
    return x, moved


def dense_row_squares(matrix: Array) -> Array:
    parts = (matrix.real, matrix.imag) if matrix.dtype.kind == "c" else (matrix,)
    return sum(np.einsum("ij,ij->i", part, part, dtype=np.float64) for part in parts)
