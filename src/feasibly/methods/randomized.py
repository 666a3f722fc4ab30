"""PP1RO and PP1λRO: x <- x + relaxation (P_j x - x) for a random j."""

from collections.abc import Sequence

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.core.checks import as_between, as_count
from feasibly.core.draws import MASK, draw
from feasibly.methods.base import Method, MethodState, arrive
from feasibly.sets.base import Family
from feasibly.sets.problem import Pass, Problem
from feasibly.sets.sweeps import sweep

_FEW = 64


class Randomized(Method):
    """The paper's PP1RO, or PP1λRO with ``relaxation=1.5``. An iteration projects onto one random set.

    All members are equally likely. Checking the point costs far more than a projection, so it is done after
    batches, which are applied family by family. With up to 64 members a batch is 1% of the iterations so far,
    from 1 to 64. With more, it is as many as there are members.

    Parameters
    ----------
    relaxation : float
        Between 0 and 2.
    seed : int or None
        One seed draws the same sets on every backend. None takes a new one for each solve.

    Examples
    --------
    >>> planes = fs.sets.Hyperplanes([[1, 0], [0, 1]], [1, 2])
    >>> fs.solve([planes], [0, 0], method=fs.methods.Randomized(seed=1)).x
    array([1., 2.])
    """

    _spreads = False
    _patience = 30 * _FEW  # the one violated set may go undrawn for long
    _key: Array

    def __init__(self, *, relaxation: float = 1.0, seed: int | None = 0) -> None:
        self.relaxation = as_between("relaxation", relaxation, 0, 2)
        self.seed = None if seed is None else as_count("seed", seed, 0)

    def _prepare(self, problem: Problem, given: Sequence[Family], x: Array) -> tuple[Method, Problem]:
        members = sum(family._size for family in given)
        key = problem.backend.full((), int(np.random.default_rng(self.seed).integers(MASK)), problem.backend.index)
        return self._replace(seed=None, _key=key, _stride=max(members, _FEW)), problem

    def _memory(self, problem: Problem, x: Array, at: Pass) -> tuple[Array, Array]:
        return self._key, problem.backend.zeros((), problem.backend.index)

    def _batch(self, problem: Problem, iterations: Array) -> Array | int:
        return self._stride if self._stride > _FEW else problem.backend.clip(iterations // 100, 1, _FEW)

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        backend, xp = problem.backend, problem.backend.xp
        (key, drawn), turns = state.memory, backend.arange(self._stride)
        members = sum(family._size for family in problem.families)
        x, order = state.x, xp.where(turns < count, draw(key, drawn + turns) % members, -1)
        for family in problem.families:
            in_family = xp.where((order >= 0) & (order < family._size), order, -1)
            x, order = sweep(family, x, in_family, self.relaxation, False)[0], order - family._size
        work = backend.widen(count) / members
        return arrive(problem, state, x, work=work, memory=(key, drawn + count))
