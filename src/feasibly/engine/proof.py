"""Proving emptiness for sets of any kind: their cuts add up to one that misses a bounded family."""

import math

from feasibly.backends.arrays import Array, Booleans, DType
from feasibly.certificate import Proof
from feasibly.core.vectors import dot
from feasibly.engine.loop import start_state
from feasibly.methods.base import Method, MethodState
from feasibly.methods.quasi_newton import LeastSquares
from feasibly.sets.abilities import has
from feasibly.sets.cuts import Cut, Supported, Tilt, cut_of, no_tilt
from feasibly.sets.problem import Problem
from feasibly.sets.tolerance import blur_of

_ROUND = 20  # steps of the search between two attempts
_MARGIN = 1e-5  # for the rounding of the limits themselves


def _cuts(problem: Problem, x: Array, blur: Array) -> list[Cut]:
    backend, zero = problem.backend, problem.backend.xp.zeros_like(x)
    stretches = problem.stretches or [backend.full((), 1.0, weights.dtype) for weights in problem.weights]
    return [
        cut_of(family, x, weights, stretch, blur)
        if family._convex
        else Cut(zero, backend.zeros(()), no_tilt(backend, x))
        for family, weights, stretch in zip(problem.families, problem.weights, stretches, strict=True)
    ]


def _sum(problem: Problem, x: Array, cuts: list[Cut]) -> Cut:
    backend, xp = problem.backend, problem.backend.xp
    rounding = backend.eps(x.dtype) * (len(cuts) + (0 if problem.communicator is None else problem.communicator.size))
    entrywise = sum((cut.tilt.entrywise + rounding * xp.abs(cut.normal) for cut in cuts), 0 * xp.abs(x))
    overall, limit = (
        sum(parts, backend.zeros(())) for parts in ([c.tilt.overall for c in cuts], [c.limit for c in cuts])
    )
    return Cut(sum((cut.normal for cut in cuts), xp.zeros_like(x)), limit, Tilt(entrywise, overall))


def _of_other_ranks(problem: Problem, x: Array, own: Cut) -> list[Cut]:
    if problem.communicator is None:
        return []
    normal, entrywise = problem.add(own.normal), problem.add(own.tilt.entrywise)
    limit, overall = problem.merge(own.limit, "sum"), problem.merge(own.tilt.overall, "sum")
    return [Cut(normal - own.normal, limit - own.limit, Tilt(entrywise, overall))]


def sum_of_cuts(problem: Problem, x: Array, blur: Array) -> tuple[Booleans, Proof]:
    """Whether the cuts at x, in the user's units, prove emptiness; and the proof.

    Their normals never cancel exactly. So one family answers, in place of its own cut, for the opposite of the
    others' sum and for all its rounding error, which only a bounded one can.
    """
    backend, xp = problem.backend, problem.backend.xp
    cuts = problem.attempt(lambda: _cuts(problem, x, blur), [])
    remote = _of_other_ranks(problem, x, _sum(problem, x, cuts))
    whole = _sum(problem, x, cuts + remote)
    exact = xp.all(whole.normal == 0) & xp.all(whole.tilt.entrywise == 0) & (whole.tilt.overall == 0)
    best, owner, answers = xp.where(exact, whole.limit, math.inf), backend.full((), -1, backend.index), {}
    for k, (family, weights) in enumerate(zip(problem.families, problem.weights, strict=True)):
        if family._convex and has(family, Supported):
            others = _sum(problem, x, cuts[:k] + cuts[k + 1 :] + remote)
            limit = family._support(x, weights, -others.normal, others.tilt, blur)
            answers[k], total = (-others.normal, limit), limit + others.limit + _MARGIN * xp.abs(others.limit)
            best, owner = backend.choose(total < best, (total, xp.zeros_like(owner) + k), (best, owner))
    least = problem.merge(best, "min")
    if problem.communicator is not None:
        first = problem.merge(xp.where(best == least, problem.communicator.rank, 0 * least + math.inf), "min")
        owner = xp.where(first == problem.communicator.rank, owner, -1)
    pairs = [backend.choose(owner == k, answers[k], cut[:2]) if k in answers else cut[:2] for k, cut in enumerate(cuts)]
    limits = xp.stack([*(limit + dot(backend, normal, x) for normal, limit in pairs), least])[:-1]
    return least < 0, Proof(tuple(normal for normal, _ in pairs), limits, tuple(cut.multipliers for cut in cuts))


def _convex_part(problem: Problem) -> Problem:
    def kept(items: tuple) -> tuple:
        return tuple(item for item, family in zip(items, problem.families, strict=True) if family._convex)

    stretches = problem.stretches and kept(problem.stretches)
    return problem._replace(families=kept(problem.families), weights=kept(problem.weights), stretches=stretches)


def _descend(problem: Problem, method: Method, state: MethodState) -> MethodState:
    one = problem.backend.full((), 1, problem.backend.index)
    return problem.backend.repeat(lambda s: s.at.dd > 0, lambda s: method._step(problem, s, one), state, _ROUND)


def search(problem: Problem, x: Array, dtype: DType, rounds: int) -> tuple[Array, Proof, Array]:
    """`sum_of_cuts` at x, and then on the way to the least-squares compromise, where the cuts cancel best.

    Sets are loosened by the rounding of each point in `dtype`, the solve's own. Also returns the passes that it took.
    """
    backend, problem = problem.backend, problem if problem.smooth else problem.smoothed(x)

    def attempt(point: Array) -> tuple[Booleans, Proof]:
        blur = backend.cast(blur_of(backend, backend.cast(point, dtype)), backend.real_dtype(x.dtype))
        return problem.compiled(sum_of_cuts)(problem, point, blur)

    found, proof = attempt(x)
    if not rounds:
        return found, proof, backend.full((), 1.0)

    def descend(outcome: tuple[Array, Proof, Array]) -> tuple[Array, Proof, Array]:
        convex = _convex_part(problem)
        method = LeastSquares()._prepare(convex._replace(families=(), weights=()), (), x)[0]

        def go_on(carry: tuple) -> tuple:
            state = problem.compiled(_descend)(convex, method, carry[2])
            state = state._replace(passes=state.passes + 1)
            improved = (state.at.dd < carry[2].at.dd / 2) | (state.at.s < 0.99 * carry[2].at.s)
            left = backend.xp.where(improved, carry[3] - 1, carry[3] - 4)
            return *attempt(problem.outside(state.x)), state, left

        start = problem.compiled(start_state)(convex, method, problem.inside(x), outcome[2])
        carry = *outcome[:2], start, backend.full((), rounds, backend.index)
        carry = backend.whilst(lambda carry: ~carry[0] & (carry[3] > 0) & (carry[2].at.dd > 0), go_on, carry)
        return carry[0], carry[1], carry[2].passes

    return backend.when(~found, descend, (found, proof, backend.full((), 1.0)))
