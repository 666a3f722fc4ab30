"""What every method does."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from feasibly.backends.arrays import Array
from feasibly.core.nodes import Node
from feasibly.sets.base import Family
from feasibly.sets.problem import Pass, Problem

#: Bytes that a method's stored vectors take by default. More would make reading them cost more than a pass.
MEMORY_BUDGET = 16 * 2**20


class MethodState(NamedTuple):
    x: Array
    at: Pass  # at x
    passes: Array
    #: A lower bound on the squared distance from the start to any feasible point.
    travelled: Array
    memory: Any  # the method's own


class Method(Node):
    """A rule that turns one state into the next. It has no branch on a value, so it can be compiled."""

    #: Whether a step needs only passes, which is what lets it run across MPI ranks.
    _spreads = True
    #: The most iterations that one step counts for.
    _stride = 1
    #: Steps in which s does not change before a run counts as stalled.
    _patience = 20
    #: For a method that minimises s: the relative fall in s that counts as progress after a proof of emptiness.
    _settle: float | None = None
    #: Whether slow progress is a reason to look for a proof of emptiness. For most methods it is usual.
    _seeks_proof = False
    #: Whether the result needs no verdict on emptiness, as for a compromise that is asked for on purpose.
    _expects_conflict = False
    #: Whether the unknowns may be given other units.
    _rescales = False

    def _prepare(self, problem: Problem, given: Sequence[Family], x: Array) -> tuple["Method", Problem]:
        """Fit the method and the problem to each other. `given` are the families before binding."""
        return self, problem

    def _memory(self, problem: Problem, x: Array, at: Pass) -> Any:
        return ()

    def _batch(self, problem: Problem, iterations: Array) -> Array | int:
        """The iterations that the next step should count for."""
        return 1

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        """Take one step, of `count` iterations, and evaluate the new point."""
        raise NotImplementedError

    def _jump(self, problem: Problem, state: MethodState, x: Array) -> MethodState:
        """Go on from a point that the method did not choose."""
        return arrive(problem, state, x)

    def _has_arrived(self, problem: Problem, state: MethodState, tol: Array | None, last: Array) -> Array | bool:
        """Whether a feasible point may end the run. `last` says that no step will follow."""
        return True


def arrive(
    problem: Problem, state: MethodState, x: Array, *, work: Any = 0, gained: Any = 0, memory: Any = None
) -> MethodState:
    """The state at x, reached with `work` passes besides the one made here."""
    memory = state.memory if memory is None else memory
    return MethodState(x, problem(x), state.passes + (1 + work), state.travelled + gained, memory)


def credit(problem: Problem, at: Pass, clearance: Array, squared: Array, multiple: Any = 1, lost: Any = 0) -> Array:
    """What a step of `multiple` times a projection t, with |t|^2 = `squared`, adds to `travelled`.

    That is the fall in the squared distance to every feasible point, less what a long step gives back. If
    rounding may have made the cut, the step is taken to lead straight away from them.
    """
    xp = problem.backend.xp
    length = multiple * xp.sqrt(squared)
    risk = xp.where(length > 0, length * (length + 2 * (xp.sqrt(at.xx) + problem.radius)), 0.0)
    progress = xp.maximum(multiple * (2 - multiple) * squared, 0.0)
    return xp.where(clearance >= 0.99 * xp.sqrt(squared), progress, -risk) - lost


def step_to_cut(problem: Problem, x: Array, at: Pass, stretch: Any = 1, lost: Any = 0) -> tuple[Array, Array]:
    """x + stretch * t, where t = (s / |d|^2) d is the projection onto the cut, and its `credit`."""
    backend = problem.backend
    factor = backend.ratio(at.s, at.dd)
    gained = credit(problem, at, problem.clearance(at), factor * at.s, stretch, lost)
    return x + backend.times(stretch * factor, at.d), gained


def cut_squared(problem: Problem, at: Pass) -> Array:
    """|t|^2, the squared distance to the cut."""
    return problem.backend.ratio(at.s, at.dd) * at.s


def affordable(problem: Problem, x: Array, arrays_each: int) -> int:
    """How many entries of `arrays_each` copies of x fit the budget, from 3 to 32. Few unknowns need few."""
    backend, unknowns = problem.backend, math.prod(x.shape)
    size = (4 if backend.is_single(x.dtype) else 8) * (1 + backend.is_complex(x.dtype)) * unknowns
    return max(3, min(32, 4 * unknowns, MEMORY_BUDGET // (arrays_each * size)))
