"""Units for a matrix's columns that bring its entries to one size."""

import math
from collections.abc import Callable, Sequence

from feasibly.backends.arrays import Array, DType
from feasibly.backends.base import Backend
from feasibly.operators.base import Operator

# Means of a low power are nearly geometric, so the result hardly depends on the units that rows and columns came
# in. Unlike logarithms, they let an entry that is all but 0 count for little.
_POWER = 1 / 4
_MOST_ROUNDS = 20
_SETTLED = 1.1  # the factor by which a round changes no unit


def even_units(
    backend: Backend, operators: Sequence[Operator], columns: int, add: Callable[[Array], Array] = lambda a: a
) -> Array:
    """Scale rows and columns in turn to a mean entry of 1. `add` sums a vector over those who hold other rows."""
    xp, ones = backend.xp, backend.full((columns,), 1.0)
    sizes, patterns = ([*filter(None, (op._profile(p, backend.wide) for op in operators))] for p in (_POWER, 0))
    row_counts = [xp.abs(pattern._flat_forward(ones)) for pattern in patterns]
    counts = add(sum((p._flat_adjoint(xp.ones_like(n)) for p, n in zip(patterns, row_counts, strict=True)), 0 * ones))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factors, _, rounds = state
        rows = (backend.ratio(n, op._flat_forward(factors)) for op, n in zip(sizes, row_counts, strict=True))
        sums = add(sum((op._flat_adjoint(row) for op, row in zip(sizes, rows, strict=True)), 0 * ones))
        better = xp.where((counts > 0.5) & (sums > 0), counts / sums, 1.0)
        return better, xp.max(xp.abs(xp.log(better / factors))), rounds + 1

    def busy(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > _POWER * math.log(_SETTLED)) & (state[2] < _MOST_ROUNDS)

    start = ones, backend.full((), math.inf), backend.zeros((), backend.index)
    return backend.whilst(busy, improve, start)[0] ** (1 / _POWER)


def powers_of_two(backend: Backend, units: Array, known: Array, real: DType) -> Array:
    """The units rounded so that scaling by them is exact, and centred on 1. Those not known are 1."""
    xp = backend.xp
    known = known & (units > 0) & (units < math.inf)
    logs = xp.log(xp.where(known, units, 1.0)) / math.log(2)
    middle = (xp.max(xp.where(known, logs, -math.inf)) + xp.min(xp.where(known, logs, math.inf))) / 2
    most = 40.0 if backend.is_single(real) else 300.0
    return backend.cast(2.0 ** backend.clip(xp.round(xp.where(known, logs - middle, 0.0)), -most, most), real)
