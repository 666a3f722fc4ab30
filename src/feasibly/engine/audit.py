"""Checking a point against the default tolerance, after tidying what iteration alone would never finish.

A bound of 0 allows no violation, and a sum that must be 0 only its own rounding. Entries on their way to 0
never get there, so they are clipped or set to 0, and it is the tidied point that is checked and returned.
"""

import math
from typing import NamedTuple

from feasibly.backends.arrays import Array
from feasibly.engine.verdict import Run
from feasibly.sets.abilities import Enclosed, has
from feasibly.sets.problem import Problem
from feasibly.sets.tolerance import size_share, value_share

# An entry may be taken for 0 if it is below one of these multiples of the gap.
_VANISHING = (0.0, 1e3, 10.0, 1e6)


class Finding(NamedTuple):
    x: Array  # in the user's units
    breach: Array
    passes: Array


def _clipped(problem: Problem, x: Array) -> Array:
    backend, point = problem.backend, x
    if backend.is_complex(x.dtype):
        return x
    for family in problem.families:
        if has(family, Enclosed):
            point = backend.clip(point, *family._enclosure())
    if problem.communicator is None:
        return point
    # Ranks must go on holding one point, so each entry is taken from the rank that moved it most.
    return problem.communicator.furthest(backend, point, x)


def tidied(problem: Problem, seen: Problem, run: Run, turn: Array) -> Array:
    """The point in the user's units, with the entries zeroed that count as vanishing on this turn, and clipped."""
    backend, xp, (x, at) = problem.backend, problem.backend.xp, run.state[:2]
    sizes = xp.abs(x)
    # However large the gap, entries that are not small beside those in play are part of the answer.
    in_play = xp.maximum(backend.widen(xp.max(xp.where(at.d != 0, sizes, 0.0))), run.agenda.first_gap)
    multiple = sum(xp.where(turn == k, multiple, 0 * at.gap) for k, multiple in enumerate(_VANISHING))
    level = xp.minimum(multiple * at.gap, math.sqrt(size_share(backend, x.dtype)) * in_play)
    return _clipped(problem, seen.outside(xp.where(backend.widen(sizes) < level, xp.zeros_like(x), x)))


def examine(problem: Problem, seen: Problem, run: Run) -> Finding:
    """The first tidied point that meets all sets, or else the best. `seen` is the problem as the method sees it."""
    backend, xp = problem.backend, problem.backend.xp

    def attempt(state: tuple[Finding, Array, Array]) -> tuple[Finding, Array, Array]:
        best, last, turn = state
        x = problem.compiled(tidied)(problem, seen, run, turn)

        def check(best: Finding) -> Finding:
            breach = problem.compiled(Problem.breach)(problem, x)
            better = backend.choose((breach < best.breach) | (turn == 0), Finding(x, breach, best.passes), best)
            return better._replace(passes=best.passes + 1)

        return backend.when((turn == 0) | xp.any(x != last), check, best), x, turn + 1

    def busy(state: tuple[Finding, Array, Array]) -> Array:
        return (state[0].breach > vanishing) & (state[2] < len(_VANISHING))

    # Only a member that misses by a good part of its own terms can be mended by zeroing them.
    vanishing = 1e-3 / value_share(backend, run.state.x.dtype)
    start = Finding(run.state.x, backend.full((), math.inf), backend.zeros(()))
    return backend.whilst(busy, attempt, (start, run.state.x, backend.zeros((), backend.index)))[0]
