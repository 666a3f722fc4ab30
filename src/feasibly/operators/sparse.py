"""A sparse matrix: SciPy's CSR on the host, and each backend's best layout once bound."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, DType
from feasibly.backends.base import Backend
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import Neutral
from feasibly.core.nodes import attach
from feasibly.operators.base import Operator, powers
from feasibly.operators.slabs import Bounds

# The pieces of a row beyond which adding them up in single precision would lose accuracy.
_LONG = 64


def _canonical(matrix: Any) -> Any:
    """A CSR array of floats with sorted, distinct entries. It shares the data of one that is so already."""
    import scipy.sparse

    matrix = matrix if scipy.sparse.issparse(matrix) else matrix.get()
    if matrix.ndim == 1:
        matrix = matrix.reshape((1, -1))
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"A must be a matrix with at least one row and column, not of shape {matrix.shape}")
    if matrix.shape[1] >= 2**31:
        raise ValueError(f"A has {matrix.shape[1]} columns; a sparse matrix may have fewer than 2**31")
    if matrix.dtype.char not in "fdFD":
        matrix = matrix.copy().astype(np.complex128 if matrix.dtype.kind == "c" else np.float64)
    rows = scipy.sparse.csr_array(matrix)
    try:
        rows.check_format()  # the kernels trust the indices
    except ValueError as error:
        raise ValueError(f"A is not a valid sparse matrix: {error}") from None
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    finite = np.isfinite(rows.data)
    if not finite.all():
        entry = np.argmin(finite)
        row = np.searchsorted(rows.indptr, entry, side="right") - 1
        raise ValueError(f"A is NaN or infinite at index ({row}, {rows.indices[entry]})")
    return rows


class Sparse(Operator):
    _stored = _has_units = True
    _native: Any
    _single: bool

    def __init__(self, matrix: Any) -> None:
        self.matrix = _canonical(matrix)
        self.output_shape, self.input_shape = (self.matrix.shape[0],), (self.matrix.shape[1],)
        self._complex = self.matrix.dtype.kind == "c"

    def _portable(self) -> "Segmented":
        return self._remember("segments", lambda: Segmented(self.matrix))

    def _bind(self, backend: Backend, real: DType) -> Operator:
        native = backend.sparse(self.matrix, real)
        if native is None:
            return self._portable()._bind(backend, real)
        return attach(backend, self, real, _native=native, _single=backend.is_single(real))

    def _forward(self, x: Array) -> Array:
        return self._native.forward(x)

    def _adjoint(self, y: Array) -> Array:
        return self._native.adjoint(y)

    def _row_squares(self, real: DType) -> Array:
        return self._native.row_squares()

    def _entrywise(self, power: float, real: DType) -> Operator:
        def build() -> Operator | None:
            matrix, backend = self.matrix, self._backend
            same = power == 1 and self._single == backend.is_single(real)
            if same and not self._complex and matrix.data.min(initial=0) >= 0:
                return None  # not itself, which would be a cycle of references
            change = functools.partial(
                powers, NUMPY, power=power, real=np.float32 if backend.is_single(real) else float
            )
            if hasattr(self._native, "with_entries"):
                return self._replace(matrix=None, _native=self._native.with_entries(change), _complex=False)
            sizes = type(matrix)((change(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
            return self._replace(matrix=sizes, _complex=False)._bind(backend, real)

        # |A| is needed again at each check of a point. Other powers serve once, and would only hold memory.
        return (self._remember(("sizes", self._backend.is_single(real)), build) if power == 1 else build()) or self

    def _block(self, index: int, count: int) -> tuple[Operator, Any]:
        # In a large matrix, neighbouring rows tend to be one view of a scan, and do best together.
        run = math.isqrt(self.shape[0]) if self.shape[0] >= (4 * count) ** 2 else 1
        rows = np.flatnonzero(np.arange(self.shape[0]) // run % count == index)
        block = self._remember((index, count), lambda: self._replace(matrix=self.matrix[rows], output_shape=rows.shape))
        return block, rows

    def _slabs(self, x: Array, bounds: Bounds, weights: Array) -> Any:
        if hasattr(self._native, "slabs"):
            return self._native.slabs(x, bounds, weights)
        return super()._slabs(x, bounds, weights)

    def _sweep(self, x: Array, bounds: Bounds, order: Array, relaxation: float, reflect: bool) -> Any:
        if hasattr(self._native, "sweep"):
            return self._native.sweep(x, bounds, order, relaxation, reflect)
        return NotImplemented


class _Segments(NamedTuple):
    """Rows cut into pieces of one width, so that a product is a gather and a sum along a short axis.

    Padding every row to the longest would let one dense row blow the matrix up to rows x columns.
    """

    values: Array  # (pieces, width)
    columns: Array  # (pieces, width)
    owners: Array  # the row of each piece


def _cut(matrix: Any) -> tuple[_Segments, np.ndarray]:
    """The segments of a CSR matrix, and the first piece of each row."""
    lengths = np.diff(matrix.indptr)
    width = 2 ** int(np.clip(np.log2(max(lengths.mean(), 1)) - 2, 1, 6))
    counts = -(-lengths // width)
    firsts = np.concatenate([[0], np.cumsum(counts)])
    pieces = 64 * (int(firsts[-1]) // 64 + 1)  # rounded up, so that similar matrices share a compiled solve
    index = np.uint16 if matrix.shape[1] <= 2**16 else np.int32
    places = np.arange(matrix.nnz) + np.repeat(firsts[:-1] * width - matrix.indptr[:-1], lengths)
    values, columns = np.zeros((pieces, width), matrix.dtype), np.zeros((pieces, width), index)
    values.reshape(-1)[places], columns.reshape(-1)[places] = matrix.data, matrix.indices
    owners = np.zeros(pieces, np.int32)
    owners[: firsts[-1]] = np.repeat(np.arange(len(lengths)), counts)
    return _Segments(values.view(Neutral), columns.view(Neutral), owners.view(Neutral)), firsts.view(Neutral)


class Segmented(Operator):
    """A sparse matrix and its adjoint as plain arrays, for libraries without a good sparse type."""

    _stored = _has_units = True

    def __init__(self, matrix: Any) -> None:
        self.rows, self.firsts = _cut(matrix)
        self.columns = _cut(matrix.T.conj().tocsr())[0]
        self.longest = max(1, int(np.diff(self.firsts).max()))
        self.output_shape, self.input_shape = (matrix.shape[0],), (matrix.shape[1],)
        self._complex = matrix.dtype.kind == "c"

    def _product(self, segments: _Segments, vector: Array, size: int) -> Array:
        backend = self._backend
        sums = backend.xp.sum(segments.values * backend.gather(vector, segments.columns), axis=1)
        if self.longest <= _LONG:
            return backend.scatter_add(size, segments.owners, sums)
        wide = backend.complex_dtype(backend.wide) if backend.is_complex(sums.dtype) else backend.wide
        return backend.cast(backend.scatter_add(size, segments.owners, backend.cast(sums, wide)), sums.dtype)

    def _forward(self, x: Array) -> Array:
        return self._product(self.rows, x, self.shape[0])

    def _adjoint(self, y: Array) -> Array:
        return self._product(self.columns, y, self.shape[1])

    def _row(self, index: Array, dtype: DType) -> Array:
        backend, xp = self._backend, self._backend.xp
        pieces = backend.row(self.firsts, index) + backend.arange(self.longest)
        in_row = pieces < backend.row(self.firsts, index + 1)
        values, columns = (xp.take(part, xp.where(in_row, pieces, 0), axis=0) for part in self.rows[:2])
        values = backend.conj(values) * backend.cast(in_row, values.dtype)[:, None]
        return backend.scatter_add(self.shape[1], backend.flat(columns), backend.flat(values))

    def _row_squares(self, real: DType) -> Array:
        backend = self._backend
        sums = backend.xp.sum(backend.widen(backend.xp.abs(self.rows.values)) ** 2, axis=1)
        return backend.scatter_add(self.shape[0], self.rows.owners, sums)

    def _entrywise(self, power: float, real: DType) -> Operator:
        rows, columns = (
            part._replace(values=powers(self._backend, part.values, power, real)) for part in (self.rows, self.columns)
        )
        return self._replace(rows=rows, columns=columns, _complex=False)
