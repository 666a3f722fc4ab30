"""The default method's first iteration on a large sparse matrix: a few sweeps over its rows, one after another.

Far from the sets, a sweep gains as much as several parallel passes, since each row sees what the others did.
It pays only where a sweep is a compiled kernel, and a pass costs more than the calls around it.
"""

import math
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.operators.sparse import Sparse
from feasibly.sets.problem import Problem
from feasibly.sets.slabs import Slabs
from feasibly.sets.sweeps import sweep

_LEAST_ENTRIES = 2**22
_MOST_SWEEPS = 4
# Sweeping goes on while each leaves at most this share of the violated rows of the one before.
_THINNING = 0.9


def _entries(family: Any) -> int:
    return family.A.matrix.nnz if isinstance(family, Slabs) and isinstance(family.A, Sparse) else 0


def _suits(family: Any, x: Array) -> bool:
    if not isinstance(family, Slabs):
        return family._size == 1 and family._sharp  # a box or a ball, whose projection costs next to nothing
    # Equations have no inside to be reflected into, and sweeping over them was measured to cost passes.
    return bool(_entries(family) and family._is_real(x) and np.mean(family._bounds.lower < family._bounds.upper) > 0.5)


def sweeping_pays(problem: Problem, x: Array) -> bool:
    if problem.backend.name != "numpy" or problem.communicator is not None or x.dtype.kind != "f":
        return False
    return sum(map(_entries, problem.families)) >= _LEAST_ENTRIES and all(_suits(f, x) for f in problem.families)


def _scattered(count: int) -> np.ndarray:
    """Runs of neighbouring rows, which share the cache, in steps of the golden ratio, which keep like runs apart."""
    return np.argsort(np.arange(count) // math.isqrt(count) * (math.sqrt(5) - 1) / 2 % 1, kind="stable")


def swept(problem: Problem, x: Array) -> tuple[Array, int]:
    """The point after the sweeps, which reflect in slabs as ART3 does, and their number."""
    orders, before = [_scattered(family._size) for family in problem.families], math.inf
    for count in range(1, _MOST_SWEEPS + 1):  # noqa: B007
        violated = 0
        for family, order in zip(problem.families, orders, strict=True):
            x, moved = sweep(family, x, order, 1.0, True)
            violated += int(problem.backend.xp.sum(moved))
        if not 0 < violated < _THINNING * min(before, sum(map(len, orders))):
            break
        before = violated
    return x, count
