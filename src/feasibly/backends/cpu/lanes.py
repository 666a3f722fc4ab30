"""Sixteen numbers as one value in a kernel, for loops that LLVM would not vectorise by itself.

They take +, -, * and / with each other and with single numbers. LLVM splits them over whatever registers the CPU has.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from feasibly.backends.arrays import DType
from feasibly.backends.cpu.compiler import kernel

LANES = 16


class Lanes(types.Type):
    def __init__(self, dtype: DType) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, context.get_value_type(Lanes(kind.dtype)).as_pointer())


@intrinsic
def load(context: Any, array: Any, index: Any) -> Any:
    """The entries of a contiguous array from a flat index on. Nothing checks that they exist."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Lanes(array.dtype)(array, numba.intp), generate


@intrinsic
def store(context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)

    return numba.void(array, numba.intp, Lanes(array.dtype)), generate


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _define(function: Any, instruction: str) -> None:
    @lower_builtin(function, Lanes, Lanes)
    @lower_builtin(function, Lanes, types.Number)
    @lower_builtin(function, types.Number, Lanes)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        both = (_as_lanes(context, builder, *pair, signature.return_type) for pair in pairs)
        return getattr(builder, instruction)(*both, flags=("contract",))

    @type_callable(function)
    def result_type(context: Any) -> Any:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, Lanes)), None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def hat(context: Any, gaps: Any) -> Any:
    """The weights of linear interpolation: 1 - |gap|, or 0 if that is less."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.fabs.v{LANES}f{gaps.dtype.bitwidth}"
        size = builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), args)
        weights, zero = builder.fsub(ir.Constant(kind, [1.0] * LANES), size), ir.Constant(kind, None)
        return builder.select(builder.fcmp_ordered(">", weights, zero), weights, zero)

    return gaps(gaps), generate


@kernel
def aligned_zeros(rows: int, least_columns: int, like: Any) -> Any:
    """A matrix whose rows begin on cache lines, and are whole lanes long."""
    columns = -(-least_columns // LANES) * LANES
    raw = np.zeros(rows * columns + LANES, like.dtype)
    skipped = -np.int64(raw.ctypes.data) % 64 // raw.itemsize
    return raw[skipped : skipped + rows * columns].reshape(rows, columns)


def _joined(builder: Any, vectors: list[Any]) -> Any:
    while len(vectors) > 1:
        size = 2 * vectors[0].type.count
        both = ir.Constant(ir.VectorType(ir.IntType(32), size), list(range(size)))
        vectors = [builder.shuffle_vector(a, b, both) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


@intrinsic
def neighbours(context: Any, array: Any, start: Any, places: Any, end: Any) -> Any:
    """The entries on both sides of each place, counted from a flat index, and the way past the left ones.

    Places are kept between 0 and `end`. Each pair is one plain load, which unlike a gather is fast on every CPU.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at, wholes = args[2], ir.VectorType(ir.IntType(32), LANES)
        for limit, relation in (
            (ir.Constant(at.type, None), ">"),
            (_as_lanes(context, builder, args[3], end, places), "<"),
        ):
            at = builder.select(builder.fcmp_ordered(relation, at, limit), at, limit)
        lefts, pair = builder.fptosi(at, wholes), ir.VectorType(at.type.element, 2).as_pointer()
        first = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        indices = (builder.zext(builder.extract_element(lefts, ir.IntType(32)(k)), args[1].type) for k in range(LANES))
        pairs = _joined(
            builder, [builder.load(builder.bitcast(builder.gep(first, [k]), pair), align=1) for k in indices]
        )
        sides = (
            builder.shuffle_vector(pairs, pairs, ir.Constant(wholes, list(range(k, 2 * LANES, 2)))) for k in (0, 1)
        )
        return context.make_tuple(
            builder, signature.return_type, [*sides, builder.fsub(at, builder.sitofp(lefts, at.type))]
        )

    return types.containers.UniTuple(places, 3)(array, numba.intp, places, end), generate
