"""The nearest feasible point, by the method of multipliers.

Each set carries a correction, as in Dykstra's method. Between two updates of the corrections, L-BFGS
minimises  pull * |x - anchor|^2 + s(x)  over the sets as the corrections shift them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from feasibly.backends.arrays import Array, Booleans
from feasibly.backends.base import Backend
from feasibly.core.vectors import dot, norm
from feasibly.methods.base import Method, MethodState, arrive
from feasibly.methods.cut_memory import CutMemory
from feasibly.methods.quasi_newton import LeastSquares, Memory
from feasibly.sets.abilities import has
from feasibly.sets.base import Family
from feasibly.sets.problem import Pass, Problem
from feasibly.sets.share import Share
from feasibly.sets.tolerance import size_share

_INNER_STEPS = 50


@runtime_checkable
class Shiftable(Protocol):
    def _can_shift(self) -> bool:
        """False if it holds a family that cannot."""

    def _shifted(self, shift: Array) -> Family:
        """The family moved against its correction, in the sense of Dykstra's method."""

    def _next_shift(self, x: Array, shift: Array) -> Array:
        """The correction, in x's units, that x leaves against the shifted family. The first is a 0-d zero."""


def _shiftable(problem: Problem) -> list[Shiftable]:
    return [family for family in problem.families if has(family, Shiftable) and family._can_shift()]


class _Point(Family):
    def __init__(self, backend: Backend, point: Array) -> None:
        self._backend, self.point = backend, point

    def _share(self, x: Array, weights: Array) -> Share:
        backend, gap = self._backend, self.point - x
        return Share.of(backend, weights * gap, backend.widen(weights) * dot(backend, gap, gap), backend.zeros(()))


class Corrections(NamedTuple):
    anchor: Array
    pull: Array
    shifts: tuple[Array, ...]
    change: Array  # the largest in the last update of the shifts
    error: Array  # a bound on the distance from x to the minimiser for these shifts
    inner: Memory


def _involved(backend: Backend, x: Array, anchor: Array, d: Array) -> Array:
    """The norm of the entries that the sets have moved or pull on. The others, however large, are exact."""
    xp = backend.xp
    return backend.read(norm(backend, xp.where((x != anchor) | (d != 0), x, xp.zeros_like(x))))


def _nearness(problem: Problem, state: MethodState, anchor: Array) -> Array:
    """The default tolerance on being the nearest: a share of the way or of the point, plus the rounding of both."""
    backend, dtype = problem.backend, anchor.dtype
    size, way = _involved(backend, state.x, anchor, state.at.d), backend.read(norm(backend, state.x - anchor))
    rounding = 8 * backend.eps(dtype) * (size + way + backend.xp.minimum(problem.magnitude, size + way))
    return size_share(backend, dtype) * backend.xp.minimum(size, way) + rounding


class Haugazeau(CutMemory):
    """Project the start, not the current point, onto the cuts: the limit is the nearest feasible point."""

    _anchored = _seeks_proof = True

    def _has_arrived(self, problem: Problem, state: MethodState, tol: Array | None, last: Array) -> Array | bool:
        return tol is not None or state.at.distance <= _nearness(problem, state, state.memory.anchor)


class Nearest(Method):
    """An iteration is up to 50 L-BFGS steps and an update. Where a set cannot be shifted, Haugazeau takes over."""

    _patience = 50
    _seeks_proof = True
    _inner: Method

    def _prepare(self, problem: Problem, given: Sequence[Family], x: Array) -> tuple[Method, Problem]:
        if problem.anywhere(not all(family._convex for family in given)):
            raise ValueError("project needs convex sets, or it could not tell the nearest point: use solve")
        if problem.communicator is not None or len(_shiftable(problem)) < len(given):
            return Haugazeau()._prepare(problem, given, x)
        inner, problem = LeastSquares()._prepare(problem, given, x)
        return self._replace(_inner=inner), problem

    def _penalised(self, problem: Problem, anchor: Array, pull: Array, shifts: tuple[Array, ...]) -> Problem:
        shifted = (family._shifted(shift) for family, shift in zip(_shiftable(problem), shifts, strict=True))
        weight = problem.backend.cast(pull, problem.weights[0].dtype)
        return problem._replace(
            families=(*shifted, _Point(problem.backend, anchor)), weights=(*problem.weights, weight)
        )

    def _memory(self, problem: Problem, x: Array, at: Pass) -> Corrections:
        backend = problem.backend
        zero = backend.zeros((), problem.weights[0].dtype)
        shifts = tuple(0 * family._next_shift(x, zero) for family in _shiftable(problem))
        return Corrections(
            x,
            backend.full((), 0.1),
            shifts,
            at.distance,
            backend.zeros(()),
            self._inner._memory(problem, x, at),
        )

    def _has_arrived(self, problem: Problem, state: MethodState, tol: Array | None, last: Array) -> Array:
        anchor, _, _, change, error, _ = state.memory
        return problem.backend.xp.maximum(change, error) <= (_nearness(problem, state, anchor) if tol is None else tol)

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        backend, xp = problem.backend, problem.backend.xp
        anchor, pull, shifts, change, _, model = state.memory
        penalised = self._penalised(problem, anchor, pull, shifts)
        inner = self._inner._jump(penalised, state._replace(memory=model), state.x)
        at = inner.at
        eps = backend.eps(state.x.dtype)
        size = _involved(backend, state.x, anchor, at.d)
        noise = 4 * eps * (size + problem.magnitude + xp.sqrt(problem.total * at.s))

        def busy(inner: MethodState) -> Booleans:
            return xp.sqrt(inner.at.dd) > xp.maximum(0.1 * pull * change, noise)

        def improve(inner: MethodState) -> Any:
            return self._inner._step(penalised, inner, count)

        inner = backend.repeat(busy, improve, inner, _INNER_STEPS)
        point, solved = inner.x, ~busy(inner)
        updated = tuple(f._next_shift(point, shift) for f, shift in zip(_shiftable(problem), shifts, strict=True))
        moves = [
            backend.read(backend.widen(xp.max(xp.abs(new - old)))) for new, old in zip(updated, shifts, strict=True)
        ]
        after = arrive(problem, inner, point, work=1)
        moved = xp.maximum(xp.max(xp.stack(moves)), after.at.distance)
        # Where the corrections settle slowly, a weaker pull speeds them up, at the price of harder inner steps.
        weaken = xp.where((moved > change / 2) & (pull > eps), 0.25, 1 + 0 * pull)
        updated = tuple(backend.times(weaken, shift) for shift in updated)
        pull, shifts, change = backend.choose(solved, (weaken * pull, updated, moved), (pull, shifts, change))
        error = xp.maximum(xp.sqrt(inner.at.dd) - noise, 0.0) / pull
        return after._replace(memory=Corrections(anchor, pull, shifts, change, error, inner.memory))
