"""Passes and sweeps over the rows of a dense matrix. A pass reads each row from memory once."""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import gather_shares, kernel, long_dot, slab_step
from feasibly.backends.cpu.threads import parts_for, spread


@kernel
def _dense_slabs(first: int, last: int, matrix: np.ndarray, x: np.ndarray, slabs: Any, weights: np.ndarray) -> Any:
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


def dense_slabs(matrix: np.ndarray, x: np.ndarray, slabs: Any, weights: np.ndarray) -> Any:
    if matrix.strides[1] != matrix.itemsize and matrix.dtype == x.dtype:
        return NotImplemented  # BLAS reads a matrix stored by columns faster
    args = matrix, np.ascontiguousarray(x), tuple(slabs), weights.reshape(-1)
    return gather_shares(spread(_dense_slabs, len(matrix), parts_for(matrix.size), *args))


@kernel
def _dense_sweep(
    matrix: np.ndarray,
    x: np.ndarray,
    slabs: Any,
    order: np.ndarray,
    relaxation: float,
    reflect: bool,
    moved: np.ndarray,
) -> None:
    lower, upper, inverse_norms = slabs
    for turn, i in enumerate(order):
        step = slab_step(long_dot(x, matrix[i]), lower[i], upper[i], relaxation, reflect) if i >= 0 else 0.0
        if step != 0:
            moved[turn] = True
            row, factor = matrix[i], x.dtype.type(step * inverse_norms[i] * inverse_norms[i])
            for j in range(row.size):
                x[j] += factor * row[j]


def dense_sweep(
    matrix: np.ndarray, x: np.ndarray, slabs: Any, order: np.ndarray, relaxation: float, reflect: bool
) -> Any:
    x, moved = x.copy(), np.zeros(order.size, bool)
    _dense_sweep(matrix, x, tuple(slabs), order, relaxation, reflect, moved)
    return x, moved


def dense_row_squares(matrix: np.ndarray) -> Any:
    parts = (matrix.real, matrix.imag) if matrix.dtype.kind == "c" else (matrix,)
    return sum(np.einsum("ij,ij->i", part, part, dtype=np.float64) for part in parts)
