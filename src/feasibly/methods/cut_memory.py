"""Project onto the last few cuts together, which costs no further pass."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from feasibly.backends.arrays import Array, ArrayOrFloat
from feasibly.core.checks import as_count
from feasibly.core.nnls import cut_multipliers
from feasibly.core.vectors import combine, project_rows, squared_norm
from feasibly.methods.base import Method, MethodState, affordable, arrive, credit, cut_squared
from feasibly.methods.nonmonotone import NonMonotone, as_long_step
from feasibly.sets.base import Family
from feasibly.sets.problem import Pass, Problem


class Cuts(NamedTuple):
    """Half-spaces <normal, z - x> >= gap that hold all feasible z. The last is the latest step's own."""

    normals: Array
    gram: Array
    gaps: Array
    errors: Array  # bounds on the rounding errors of each gap and normal, as two columns
    idle: Array  # steps since each last bore on a projection
    anchor: Any  # the point to project, if not the current one
    period: Any  # of the long step


class CutMemory(Method):
    """Project onto the last `depth` cuts and the half-space of the last step, all at once.

    Parameters
    ----------
    depth : int, optional
        Cuts kept; each takes one copy of x. By default as many as fit 16 MiB, from 3 to 32.
    long_step : NonMonotone, optional
        Add its long step.

    Examples
    --------
    >>> planes = fs.sets.Hyperplanes([[1, 0], [1, 0.01]], [1, 2])
    >>> fs.solve([planes], [0, 0], method=fs.methods.CutMemory()).x.round(6)
    array([  1., 100.])
    """

    _anchored = False
    _depth: int

    def __init__(self, *, depth: int | None = None, long_step: NonMonotone | None = None) -> None:
        self.depth = None if depth is None else as_count("depth", depth)
        self.long_step = as_long_step(long_step)

    def _prepare(self, problem: Problem, given: Sequence[Family], x: Array) -> tuple[Method, Problem]:
        return self._replace(_depth=self.depth or affordable(problem, x, 1)), problem

    def _memory(self, problem: Problem, x: Array, at: Pass) -> Cuts:
        backend, small, count = problem.backend, problem.backend.small, self._depth + 1
        return Cuts(
            normals=backend.zeros((count, backend.flat(x).shape[0]), x.dtype),
            gram=small.zeros((count, count)),
            gaps=small.zeros((count,)),
            errors=small.zeros((count, 2)),
            idle=small.full((count,), 1e6),
            anchor=x if self._anchored else (),
            period=() if self.long_step is None else self.long_step._first_period(backend),
        )

    def _store(self, problem: Problem, cuts: Cuts, slot: Array, normal: Array, gap: Array, error: Array) -> Cuts:
        backend, xp = problem.backend, problem.backend.xp
        normals = backend.set_row(cuts.normals, slot, backend.flat(normal))
        products = backend.read(project_rows(backend, normals, normal))
        here = backend.small.arange(self._depth + 1) == slot
        gram = xp.where(here[:, None], products[None, :], xp.where(here[None, :], products[:, None], cuts.gram))
        gaps, idle = xp.where(here, gap, cuts.gaps), xp.where(here, 0.0, cuts.idle)
        errors = xp.where(here[:, None], error, cuts.errors)
        return cuts._replace(normals=normals, gram=gram, gaps=gaps, errors=errors, idle=idle)

    def _shifted(self, problem: Problem, cuts: Cuts, step: Array) -> Cuts:
        """The same cuts, measured from x + step and loosened by the rounding error of doing so."""
        backend, xp = problem.backend, problem.backend.xp
        squares = xp.sum(cuts.gram * backend.small.eye(self._depth + 1), axis=0)
        error = 2 * backend.eps(step.dtype) * xp.sqrt(squares) * xp.sqrt(backend.read(squared_norm(backend, step)))
        gaps = cuts.gaps - backend.read(project_rows(backend, cuts.normals, step)) - error
        return cuts._replace(gaps=gaps)

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        backend, xp, x, at = problem.backend, problem.backend.xp, state.x, state.at
        own_error = xp.stack(problem.rounding(at))
        cuts = self._store(problem, state.memory, xp.argmax(state.memory.idle[:-1]), at.d, at.s, own_error)
        origin, gaps = x, cuts.gaps
        if self._anchored:
            origin, gaps = cuts.anchor, gaps - backend.read(project_rows(backend, cuts.normals, cuts.anchor - x))
        multipliers = cut_multipliers(backend.small, cuts.gram, gaps, backend.eps(x.dtype))

        # Any such sum of cuts is a cut. Projecting onto it is a true step even if the subproblem was inexact.
        zero = xp.zeros_like(x)
        normal = combine(backend, zero, zero, backend.small.pad(multipliers, 0, 0, 1), cuts.normals)
        gap, nn, error = multipliers @ gaps, backend.read(squared_norm(backend, normal)), multipliers @ cuts.errors
        squared = backend.ratio(gap, nn) * gap
        clearance = backend.ratio(gap - error[0], xp.sqrt(nn) + error[1])
        size = xp.sqrt(backend.read(squared_norm(backend, origin)) if self._anchored else at.xx)
        # Cuts with no common point near x either prove emptiness or are rounding error. Neither is worth a leap.
        empty = clearance > 1.01 * (size + problem.radius)
        wild = empty | (squared > 1e4 * xp.maximum(clearance, size + problem.magnitude + at.distance) ** 2)
        usable = ~wild & (squared >= (0 if self._anchored else cut_squared(problem, at)))
        origin, normal, gap, nn, error, clearance = backend.choose(
            usable,
            (origin, normal, gap, nn, error, clearance),
            (x, at.d, at.s, at.dd, own_error, problem.clearance(at)),
        )
        factor = backend.ratio(gap, nn)
        multiple: ArrayOrFloat = 1.0
        lost: ArrayOrFloat = 0.0
        if self.long_step is not None:
            multiple, lost, period = self.long_step._stretch(backend, cuts.period, factor * gap)
            cuts = cuts._replace(period=period)
        gained = 0.0 if self._anchored else credit(problem, at, clearance, factor * gap, multiple, lost)

        point = origin + backend.times(multiple * factor, normal)
        cuts = cuts._replace(idle=xp.where(multipliers > 0, cuts.idle / 2, cuts.idle + 2) + 1)
        last = backend.full((), self._depth, backend.index)
        cuts = self._store(problem, cuts, last, normal, xp.where(usable, multipliers @ cuts.gaps, at.s), error)
        after = arrive(problem, state, point, gained=gained, memory=self._shifted(problem, cuts, point - x))
        return after._replace(travelled=xp.where(empty, math.inf, after.travelled))

    def _jump(self, problem: Problem, state: MethodState, x: Array) -> MethodState:
        return arrive(problem, state, x, memory=self._shifted(problem, state.memory, x - state.x))
