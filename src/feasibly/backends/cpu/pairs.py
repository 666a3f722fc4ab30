"""Sparse rows stored as pairs of neighbouring entries.

Matrices from images and grids mostly have their entries side by side. One index and one load then serve two
entries. LLVM does not find that form by itself, so the two inner loops are spelled out for it.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from feasibly.backends.cpu.compiler import kernel
from feasibly.backends.cpu.threads import parts_for, spread

_GROUP = 4  # pairs a vector; rows are padded to whole groups
_MOST_PADDING = 1.25
_AHEAD = 768
# Vectors get a gap after each run of entries. Without it, the pixels down a column of an image whose width is
# a power of two compete for a few lines of the cache, which doubles the time of a pass.
_RUN, _GAP = 256, 16


def with_gaps(x: np.ndarray) -> np.ndarray:
    whole = x.size // _RUN
    out = np.zeros((whole + 1, _RUN + _GAP), x.dtype)
    out[:whole, :_RUN], out[whole, : x.size % _RUN] = x[: whole * _RUN].reshape(whole, _RUN), x[whole * _RUN :]
    return out.reshape(-1)


def without_gaps(x: np.ndarray, size: int) -> np.ndarray:
    return x.reshape(-1, _RUN + _GAP)[:, :_RUN].reshape(-1)[:size]


@kernel
def _is_second(column: int, before: int, was_second: int) -> int:
    """Whether an entry completes the pair that the one before began. It has no branch to mispredict."""
    return (1 - was_second) & (column == before + 1) & (column & (_RUN - 1) != 0)


@kernel
def _count_pairs(first: int, last: int, places: np.ndarray, rows: np.ndarray, counts: np.ndarray) -> None:
    for i in range(first, last):
        count, before, second = 0, -2, 0
        for column in places[rows[i] : rows[i + 1]]:
            second = _is_second(column, before, second)
            count, before = count + 1 - second, column
        counts[i] = -(-count // _GROUP) * _GROUP


@kernel
def _store_pairs(
    first: int, last: int, matrix: Any, starts: np.ndarray, values: np.ndarray, columns: np.ndarray
) -> None:
    entries, places, rows = matrix
    for i in range(first, last):
        pair, before, second = starts[i] - 1, -2, 0
        for k in range(np.uint64(rows[i]), np.uint64(rows[i + 1])):
            second = _is_second(places[k], before, second)
            pair, before = pair + 1 - second, places[k]
            lead = np.uint64(before - second)
            columns[np.uint64(pair)] = lead + lead // np.uint64(_RUN) * np.uint64(_GAP)
            values[np.uint64(2 * pair + second)] = entries[k]


class Pairs(NamedTuple):
    values: np.ndarray
    columns: np.ndarray  # of each pair's first entry, in a vector with gaps
    starts: np.ndarray


def pair_up(matrix: Any, size: int) -> Pairs | None:
    """CSR arrays as pairs, or None if that would store too many zeros or the gaps would cost too much."""
    entries, places, rows = matrix
    if entries.dtype.kind == "c" or entries.size < 8 * size:
        return None
    starts, parts = np.zeros(len(rows), np.int64), parts_for(entries.size)
    spread(_count_pairs, len(rows) - 1, parts, places, rows, starts[1:])
    np.cumsum(starts, out=starts)
    if 2 * starts[-1] > _MOST_PADDING * entries.size:
        return None
    values, columns = np.zeros(2 * starts[-1], entries.dtype), np.zeros(starts[-1], np.uint32)
    spread(_store_pairs, len(rows) - 1, parts, matrix, starts, values, columns)
    return Pairs(values, columns, starts)


class _Code:
    """Addresses in (values, columns, vector), the first arguments of both loops."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = (
            context.make_array(kind)(context, builder, arg) for kind, arg in zip(signature.args, args[:3], strict=False)
        )
        self.values, self.columns, self.vector = (array.data for array in arrays)
        self.builder, self.real = builder, context.get_data_type(signature.args[0].dtype)
        self.alignment = context.get_abi_sizeof(self.real)

    def _at(self, data: Any, index: Any, lanes: int) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [index]), ir.VectorType(self.real, lanes).as_pointer())

    def load(self, pointer: Any) -> Any:
        return self.builder.load(pointer, align=self.alignment)

    def entries(self, pair: Any, lanes: int) -> Any:
        return self.load(self._at(self.values, self.builder.add(pair, pair), lanes))

    def prefetch(self, pair: Any) -> None:
        """Ask for the pairs a row or two ahead. The processor's own prefetching stops at each page."""
        pointer, flag, later = ir.IntType(8).as_pointer(), ir.IntType(32), self.builder.add(pair, pair.type(_AHEAD))
        function = self.builder.module.declare_intrinsic(
            "llvm.prefetch", [pointer], ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        )
        for data, index in ((self.values, self.builder.add(later, later)), (self.columns, later)):
            address = self.builder.bitcast(self.builder.gep(data, [index]), pointer)
            self.builder.call(function, [address, flag(0), flag(2), flag(1)])

    def target(self, pair: Any, ahead: int) -> Any:
        column = self.builder.load(self.builder.gep(self.columns, [self.builder.add(pair, pair.type(ahead))]))
        return self._at(self.vector, self.builder.zext(column, pair.type), 2)

    def lanes(self, a: Any, b: Any, picks: Any) -> Any:
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks)))


@intrinsic
def gather_pairs(typing: Any, values: Any, columns: Any, x: Any, first: Any, last: Any) -> Any:
    """The inner product of x with pairs `first` to `last`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code = _Code(context, builder, signature, args)
        sums = cgutils.alloca_once_value(builder, ir.Constant(ir.VectorType(code.real, 2 * _GROUP), None))
        with cgutils.for_range_slice(builder, args[3], args[4], args[3].type(_GROUP)) as (pair, _):
            code.prefetch(pair)
            a, b, c, d = (code.load(code.target(pair, ahead)) for ahead in range(_GROUP))
            seen = code.lanes(code.lanes(a, b, range(4)), code.lanes(c, d, range(4)), range(8))
            builder.store(builder.fadd(builder.load(sums), builder.fmul(seen, code.entries(pair, 8))), sums)
        total = builder.load(sums)
        for half in (4, 2, 1):
            total = builder.fadd(code.lanes(total, total, range(half)), code.lanes(total, total, range(half, 2 * half)))
        return builder.extract_element(total, ir.IntType(32)(0))

    return values.dtype(values, columns, x, numba.int64, numba.int64), generate


@intrinsic
def scatter_pairs(typing: Any, values: Any, columns: Any, out: Any, first: Any, last: Any, factor: Any) -> Any:
    """Add `factor` times pairs `first` to `last` to `out`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code = _Code(context, builder, signature, args)
        one = builder.insert_element(ir.Constant(ir.VectorType(code.real, 1), None), args[5], ir.IntType(32)(0))
        factors = code.lanes(one, one, [0] * 8)
        with cgutils.for_range_slice(builder, args[3], args[4], args[3].type(_GROUP)) as (pair, _):
            steps = builder.fmul(factors, code.entries(pair, 8))
            for ahead in range(_GROUP):
                target, step = code.target(pair, ahead), code.lanes(steps, steps, [2 * ahead, 2 * ahead + 1])
                builder.store(builder.fadd(code.load(target), step), target, align=code.alignment)
        return context.get_dummy_value()

    return numba.none(values, columns, out, numba.int64, numba.int64, values.dtype), generate
