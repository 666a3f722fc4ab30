"""Block-iterative control, or ordered subsets: PAR's step on one group of sets after another."""

import math
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

from feasibly.backends.arrays import Array, ArrayOrFloat
from feasibly.core.checks import as_between, as_count
from feasibly.methods.base import Method, MethodState, arrive, cut_squared, step_to_cut
from feasibly.methods.nonmonotone import NonMonotone, as_long_step
from feasibly.sets.abilities import has
from feasibly.sets.base import Family
from feasibly.sets.problem import Pass, Problem


@runtime_checkable
class Divisible(Protocol):
    def _block(self, index: int, count: int) -> tuple[Family | None, Any] | None:
        """Before binding: one of `count` interleaved groups of members (None if empty) and their numbers.

        None if the members do not come apart after all.
        """


class Blocks(Method):
    """Take `Parallel`'s step on each of `count` blocks in turn. An iteration visits every block once.

    A block holds every `count`-th member of a family, view of an `XRay`, or run of rows of a large sparse
    matrix, which is copied for it. Blocks come in an order that keeps neighbours apart. Single sets with an
    exact projection, such as a `Box`, are applied after each block. What cannot be split is a block by itself.

    Parameters
    ----------
    count : int
    relaxation : float
        Between 0 and 2.
    long_step : NonMonotone, optional
        Add its long step, with its period counted in blocks.

    Examples
    --------
    >>> planes = fs.sets.Hyperplanes([[1, 0], [0, 1]], [1, 2])
    >>> fs.solve([planes], [0, 0], method=fs.methods.Blocks(count=2)).iterations
    1
    """

    _spreads = False
    _blocks: tuple[Problem, ...]
    _singles: tuple[Family, ...]

    def __init__(self, *, count: int = 16, relaxation: float = 1.0, long_step: NonMonotone | None = None) -> None:
        self.count = as_count("count", count)
        self.relaxation = as_between("relaxation", relaxation, 0, 2)
        self.long_step = as_long_step(long_step)

    def _prepare(self, problem: Problem, given: Sequence[Family], x: Array) -> tuple[Method, Problem]:
        backend = problem.backend
        count = min(self.count, max(family._size for family in given))
        groups: list[list[tuple[Family, Array]]] = [[] for _ in range(count)]
        singles = []
        for family, bound, weights in zip(given, problem.families, problem.weights, strict=True):
            if family._size == 1 and family._exact:
                singles.append(bound)
            elif not has(family, Divisible) or family._block(0, count) is None:
                groups.append([(bound, weights)])
            else:
                for index, group in enumerate(groups[:count]):
                    part, members = family._block(index, count) or (None, None)
                    if part is not None and members is not None:
                        part_weights = backend.gather(weights, backend.asarray(members)) if weights.ndim else weights
                        group.append((part._bind(backend, tuple(x.shape), x.dtype), part_weights))
        # Steps of the golden ratio put each block far from the last few.
        order = sorted(range(count), key=lambda index: index * (math.sqrt(5) - 1) / 2 % 1) + list(
            range(count, len(groups))
        )
        pairs = [tuple(zip(*groups[index], strict=True)) for index in order if groups[index]]
        blocks = tuple(problem._replace(families=families, weights=weights) for families, weights in pairs)
        return self._replace(_blocks=blocks, _singles=tuple(singles)), problem

    def _memory(self, problem: Problem, x: Array, at: Pass) -> Any:
        return () if self.long_step is None else self.long_step._first_period(problem.backend)

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        backend = problem.backend
        x, period, gained = state.x, state.memory, backend.zeros(())
        for block in self._blocks:
            at = block(x)
            multiple: ArrayOrFloat = self.relaxation
            lost: ArrayOrFloat = 0.0
            if self.long_step is not None:
                multiple, lost, period = self.long_step._stretch(backend, period, cut_squared(block, at), multiple)
            x, gain = step_to_cut(block, x, at, multiple, lost)
            x, gained = self._project_singles(x), gained + gain
        x = x if self._blocks else self._project_singles(x)
        return arrive(problem, state, x, work=1, gained=gained, memory=period)

    def _project_singles(self, x: Array) -> Array:
        for single in self._singles:
            x = single._nearest(x)
        return x
