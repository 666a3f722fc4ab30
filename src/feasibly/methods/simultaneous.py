"""x <- x + relaxation * d / divisor, with a divisor that is fixed beforehand."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from feasibly.backends.arrays import Array
from feasibly.core.checks import as_between
from feasibly.methods.base import Method, MethodState, arrive
from feasibly.sets.abilities import has
from feasibly.sets.base import Family
from feasibly.sets.problem import Problem


@runtime_checkable
class Entrywise(Protocol):
    def _scalings(self, x: Array, weights: Array, power: int) -> tuple[Array, Array] | None:
        """The weights and the divisor of d for SART (power 1) or DROP (power 0), if its matrix has entries."""


def _scalings(family: Family, x: Array, weights: Array, power: int) -> tuple[Array, Array]:
    entrywise = family._scalings(x, weights, power) if has(family, Entrywise) else None
    return entrywise or (weights, family._backend.xp.sum(weights) * (1 if weights.ndim else family._size))


class Cimmino(Method):
    """Move towards the weighted mean of all projections, by a fixed `relaxation` between 0 and 2.

    Examples
    --------
    >>> planes = fs.sets.Hyperplanes([[1, 0], [0, 1]], [1, 2])
    >>> fs.solve([planes], [0, 0], method=fs.methods.Cimmino(), max_iter=1).x
    array([0.5, 1. ])
    """

    _power: int | None = None  # of the entries that the divisor sums
    _gains: Array

    def __init__(self, *, relaxation: float = 1.0) -> None:
        self.relaxation = as_between("relaxation", relaxation, 0, 2)

    def _prepare(self, problem: Problem, given: Sequence[Family], x: Array) -> tuple[Method, Problem]:
        backend, xp = problem.backend, problem.backend.xp
        divisor = problem.total
        if self._power is not None:
            pairs = [_scalings(f, x, w, self._power) for f, w in zip(problem.families, problem.weights, strict=True)]
            divisor = sum(column for _, column in pairs)
            total = sum(
                xp.sum(backend.widen(w)) * (1 if w.ndim else f._size) for f, (w, _) in zip(given, pairs, strict=True)
            )
            problem = problem._replace(weights=tuple(w for w, _ in pairs), total=backend.read(total))
        return self._replace(_gains=backend.ratio(self.relaxation * xp.ones_like(divisor), divisor)), problem

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        return arrive(problem, state, state.x + problem.backend.times(self._gains, state.at.d))


class SART(Cimmino):
    """Divide each residual by the absolute sum of its row, and each entry of the step by that of its column.

    All rows act at once, which some call SIRT. Sets without matrix entries are scaled as by `Cimmino`.

    Examples
    --------
    >>> fs.solve([fs.sets.Hyperplanes([[1, 3]], 4)], [0, 0], method=fs.methods.SART()).x
    array([1., 1.])
    """

    _spreads = False
    _power = 1


class DROP(Cimmino):
    """Average each entry of the step over the rows that touch it, not over all.

    Sets whose pattern of entries is not stored are scaled as by `Cimmino`.

    Examples
    --------
    >>> fs.solve([fs.sets.Hyperplanes([[1, 0], [0, 1]], [1, 2])], [0, 0], method=fs.methods.DROP()).iterations
    1
    """

    _spreads = False
    _power = 0
