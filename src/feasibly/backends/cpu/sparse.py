"""Passes and sweeps over sparse rows. A pass reads each row once and scatters only those that are violated."""

import copy
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from feasibly.backends.arrays import DType
from feasibly.backends.cpu.compiler import TILE, gather_shares, kernel, slab_step
from feasibly.backends.cpu.pairs import Pairs, gather_pairs, pair_up, scatter_pairs, with_gaps, without_gaps
from feasibly.backends.cpu.threads import parts_for, spread

# A matrix is a tuple (values, columns, starts): plain for CSR, and named for pairs.
_FAST = {"fastmath": {"reassoc", "contract", "nsz"}}


def _gather(matrix: Any, first: int, last: int, x: np.ndarray) -> Any:
    """The inner product of x with stored entries `first` to `last`, in compiled code only."""


def _scatter(matrix: Any, i: int, factor: Any, out: np.ndarray) -> None:
    """out += factor * row i, in compiled code only."""


@overload(_gather, jit_options=_FAST, strict=False)
def _pick_gather(matrix: Any, first: Any, last: Any, x: Any) -> Any:
    def paired(matrix: Any, first: int, last: int, x: np.ndarray) -> Any:
        return gather_pairs(matrix[0], matrix[1], x, first, last)

    def plain(matrix: Any, first: int, last: int, x: np.ndarray) -> Any:
        values, columns, _ = matrix
        total = x.dtype.type(0)
        for k in range(np.uint64(first), np.uint64(last)):
            total += values[k] * x[columns[k]]
        return total

    return paired if isinstance(matrix, numba.types.BaseNamedTuple) else plain


@numba.njit(inline="always")
def _row_dot(matrix: Any, i: int, x: np.ndarray) -> Any:
    """<row i, x>. A long row is summed in tiles, or its rounding error would grow with its length."""
    first, last = matrix[2][i], matrix[2][i + 1]
    if last - first <= TILE:
        return _gather(matrix, first, last, x)
    total = x.dtype.type(0) + np.float64(0)
    for start in range(first, last, TILE):
        total += _gather(matrix, start, min(start + TILE, last), x)
    return x.dtype.type(total)


@overload(_scatter, jit_options=_FAST, strict=False)
def _pick_scatter(matrix: Any, i: Any, factor: Any, out: Any) -> Any:
    def paired(matrix: Any, i: int, factor: Any, out: np.ndarray) -> None:
        scatter_pairs(matrix[0], matrix[1], out, matrix[2][i], matrix[2][i + 1], factor)

    def plain(matrix: Any, i: int, factor: Any, out: np.ndarray) -> None:
        values, columns, starts = matrix
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            out[columns[k]] += factor * values[k]

    return paired if isinstance(matrix, numba.types.BaseNamedTuple) else plain


@kernel
def _forward(first: int, last: int, matrix: Any, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(first, last):
        out[i] = _row_dot(matrix, i, x)


@kernel
def _transposed(first: int, last: int, matrix: Any, y: np.ndarray, size: int) -> np.ndarray:
    out = np.zeros(size, y.dtype)
    for i in range(first, last):
        if y[i] != 0:
            _scatter(matrix, i, y[i], out)
    return out


@kernel
def _squares(first: int, last: int, values: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    for i in range(first, last):
        row, total = values[starts[i] : starts[i + 1]], 0.0
        for k in range(row.size):
            total += np.float64(row[k].real) ** 2 + np.float64(row[k].imag) ** 2
        out[i] = total


@kernel
def _slabs(first: int, last: int, matrix: Any, x: np.ndarray, slabs: Any, weights: np.ndarray) -> Any:
    lower, upper, inverse_norms = slabs
    d, s, largest = np.zeros(x.size, x.dtype), 0.0, 0.0
    for i in range(first, last):
        value = _row_dot(matrix, i, x)
        if not lower[i] <= value <= upper[i]:
            distance = (min(max(value, lower[i]), upper[i]) - value) * inverse_norms[i]
            pull = weights[min(i, weights.size - 1)] * distance
            s += np.float64(pull) * distance
            largest = max(largest, abs(distance))
            _scatter(matrix, i, pull * inverse_norms[i], d)
    return d, s, largest


@kernel
def _sweep(
    matrix: Any, x: np.ndarray, slabs: Any, order: np.ndarray, relaxation: float, reflect: bool, moved: np.ndarray
) -> None:
    lower, upper, inverse_norms = slabs
    for turn, i in enumerate(order):
        step = slab_step(_row_dot(matrix, i, x), lower[i], upper[i], relaxation, reflect) if i >= 0 else 0.0
        if step != 0:
            moved[turn] = True
            _scatter(matrix, i, x.dtype.type(step * inverse_norms[i] * inverse_norms[i]), x)


class CompressedRows:
    """A sparse matrix as pairs where that pays, and else as CSR with the narrowest unsigned indices."""

    def __init__(self, matrix: Any, dtype: DType) -> None:
        rows, self.size = matrix.shape
        values = matrix.data.astype(np.result_type(dtype, 1j) if matrix.dtype.kind == "c" else dtype, copy=False)
        columns, starts = matrix.indices, matrix.indptr.astype(np.int64)
        self.entries = values.size
        self.squares = np.empty(rows)
        spread(_squares, rows, parts_for(values.size), values, starts, self.squares)
        pairs = pair_up((values, columns, starts), self.size)
        self.paired = pairs is not None
        narrow = np.uint16 if self.size <= 2**16 else np.int32
        self.matrix = pairs or (values, columns.astype(narrow, copy=False).view(f"u{narrow().itemsize}"), starts)

    def _scattering_parts(self) -> int:
        # Each thread scatters into an x of its own, which must not cost more than its rows do.
        return max(1, min(parts_for(self.entries), self.entries // self.size))

    def _inward(self, x: np.ndarray) -> np.ndarray:
        return with_gaps(x) if self.paired else np.ascontiguousarray(x)

    def _outward(self, x: np.ndarray) -> np.ndarray:
        return without_gaps(x, self.size) if self.paired else x

    def _apply(self, product: Any, vector: np.ndarray) -> np.ndarray:
        dtype = self.matrix[0].dtype
        if vector.dtype.kind == "c" and dtype.kind != "c":
            return self._apply(product, vector.real) + 1j * self._apply(product, vector.imag)
        return product(np.ascontiguousarray(vector, dtype))

    def _times(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self.squares.size, x.dtype)
        spread(_forward, out.size, parts_for(self.matrix[0].size), self.matrix, self._inward(x), out)
        return out

    def _adjoint_times(self, y: np.ndarray) -> np.ndarray:
        size = self._inward(np.empty(self.size, bool)).size
        first, *others = spread(_transposed, y.size, self._scattering_parts(), self.matrix, y.conj(), size)
        return self._outward(sum(others, first)).conj()

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self._times, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._apply(self._adjoint_times, y)

    def with_entries(self, change: Callable[[np.ndarray], np.ndarray]) -> "CompressedRows":
        """For products alone: the matrix with a function of each entry, which keeps 0 at 0."""
        other = copy.copy(self)
        parts: Any = change(self.matrix[0]), *self.matrix[1:]
        other.matrix = Pairs(*parts) if self.paired else parts
        return other

    def row_squares(self) -> np.ndarray:
        return self.squares

    def slabs(self, x: np.ndarray, slabs: Any, weights: np.ndarray) -> Any:
        args = self.matrix, self._inward(x), tuple(slabs), weights.reshape(-1)
        d, s, distance = gather_shares(spread(_slabs, self.squares.size, self._scattering_parts(), *args))
        return self._outward(d), s, distance

    def sweep(self, x: np.ndarray, slabs: Any, order: np.ndarray, relaxation: float, reflect: bool) -> Any:
        x, moved = self._inward(x.copy()), np.zeros(order.size, bool)
        _sweep(self.matrix, x, tuple(slabs), order, relaxation, reflect, moved)
        return self._outward(x), moved
