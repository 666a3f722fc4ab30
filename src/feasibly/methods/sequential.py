"""Methods that project onto one member after another."""

from typing import Any

from feasibly.backends.arrays import Array
from feasibly.core.checks import as_between, as_count
from feasibly.methods.base import Method, MethodState, arrive
from feasibly.sets.problem import Problem
from feasibly.sets.sweeps import sweep

_MOST_ROUNDS = 8


class StringAveraging(Method):
    """Sweep along several strings of sets from the same point, and average where they end.

    A string takes every `strings`-th member of each family, and all single sets.

    Examples
    --------
    >>> planes = fs.sets.Hyperplanes([[1, 0], [0, 1]], [1, 2])
    >>> fs.solve([planes], [0, 0], method=fs.methods.StringAveraging(strings=2)).x.round(6)
    array([1., 2.])
    """

    _spreads = False

    def __init__(self, *, strings: int = 4, relaxation: float = 1.0) -> None:
        self.strings = as_count("strings", strings)
        self.relaxation = as_between("relaxation", relaxation, 0, 2)

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        backend = problem.backend
        strings = min(self.strings, max(family._size for family in problem.families))

        def end_of(string: Array) -> Array:
            x = state.x
            for family in problem.families:
                order = backend.arange(-(-family._size // strings)) * strings + (string if family._size > 1 else 0)
                x, _ = sweep(family, x, backend.xp.where(order < family._size, order, -1), self.relaxation, False)
            return x

        if strings == 1:
            return arrive(problem, state, end_of(backend.zeros((), backend.index)), work=1)
        total = backend.fori(strings, lambda k, moves: moves + (end_of(k) - state.x), backend.xp.zeros_like(state.x))
        return arrive(problem, state, state.x + total / strings, work=1)


class Cyclic(StringAveraging):
    """The paper's PP, also known as POCS, Kaczmarz's method and ART. An iteration is one sweep over all sets.

    Examples
    --------
    >>> fs.solve([fs.sets.Hyperplanes([[1, 0], [0, 1]], [1, 2])], [0, 0], method=fs.methods.Cyclic()).iterations
    1
    """

    def __init__(self, *, relaxation: float = 1.0) -> None:
        super().__init__(strings=1, relaxation=relaxation)


class ART3Plus(Method):
    """ART3+: reflect in a slab that is near, and go to the middle of one that is far.

    An iteration sweeps all sets, then up to seven more times those that were still violated. Sets other than
    slabs are projected onto.

    Examples
    --------
    >>> fs.solve([fs.sets.Slabs([[1.0]], 0, 1)], [1.25], method=fs.methods.ART3Plus()).x
    array([0.75])
    """

    _spreads = False

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        backend, xp = problem.backend, problem.backend.xp

        def pending(orders: tuple[Array, ...]) -> Array:
            return backend.read(sum(xp.sum(backend.widen(order >= 0)) for order in orders))

        def sweep_all(progress: tuple[Array, tuple[Array, ...], Array]) -> Any:
            x, orders, visits = progress
            violated = []
            for family, order in zip(problem.families, orders, strict=True):
                x, moved = sweep(family, x, order, 1.0, True)
                violated.append(xp.where(moved, order, -1))
            return x, tuple(violated), visits + pending(orders)

        start = state.x, tuple(backend.arange(family._size) for family in problem.families), backend.zeros(())
        x, _, visits = backend.repeat(lambda progress: pending(progress[1]) > 0, sweep_all, start, _MOST_ROUNDS)
        return arrive(problem, state, x, work=visits / sum(family._size for family in problem.families))
