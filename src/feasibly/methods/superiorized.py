"""Superiorization: before each step of a method, a few shrinking moves that lower an objective."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from feasibly.backends.arrays import Array
from feasibly.core.checks import as_between, as_count
from feasibly.core.vectors import norm
from feasibly.methods.base import Method, MethodState
from feasibly.methods.quasi_newton import QuasiNewton
from feasibly.sets.base import Family
from feasibly.sets.level import evaluate, slope
from feasibly.sets.problem import Pass, Problem

# A start is nearly feasible if the first step would be below this share of it.
_NEARLY = 1e-3
# The share of the first move at which steering from such a start is over.
_DIED_DOWN = 1e-2


class _Start(NamedTuple):
    x: Array
    at: Pass
    length: Array  # of the first move
    shortest: Array  # the length of move below which the run may end
    ceiling: Array  # on the objective, if the start is feasible


class Superiorized(Method):
    """Steer a method towards feasible points with a lower objective. It does not find the lowest.

    From outside the sets, the run ends at the first feasible point. From a start that is feasible, or nearly,
    it goes on until the moves have died down, and ends no higher than a feasible start.

    Parameters
    ----------
    objective, gradient : callable
        They take an array of the solve's backend and must leave it unchanged.
    method : method, optional
        The default method if left out.
    step : float, optional
        The length of the first move, in x's units. By default, that of `Parallel`'s first step, or from a
        nearly feasible start a tenth of ``|x0|``.
    decay : float
        Each move is this share of the one before, so their lengths have a finite sum. Nearer to 1 is slower
        and steers further. A move that would raise the objective is dropped and the next is halved.
    moves : int
        Moves tried before each step.

    Examples
    --------
    >>> steered = fs.methods.Superiorized(lambda x: x[0], lambda x: np.array([1.0, 0.0]))
    >>> sets = [fs.sets.Hyperplanes([[1, 1]], 1), fs.sets.Box(0, 1)]
    >>> bool(fs.solve(sets, [2, 2], method=steered).x[0] < fs.solve(sets, [2, 2]).x[0])
    True
    """

    _start: _Start

    def __init__(
        self,
        objective: Callable[[Array], Any],
        gradient: Callable[[Array], Any],
        *,
        method: Method | None = None,
        step: float | None = None,
        decay: float = 0.95,
        moves: int = 4,
    ) -> None:
        if not (callable(objective) and callable(gradient)):
            raise TypeError("objective and gradient must both be callable")
        self.objective, self.gradient = objective, gradient
        self.method = as_method(method)
        self.step = None if step is None else as_between("step", step, 0, float("inf"))
        self.decay = as_between("decay", decay, 0, 1)
        self.moves = as_count("moves", moves)
        self._spreads = False

    def _prepare(self, problem: Problem, given: Sequence[Family], x: Array) -> tuple[Method, Problem]:
        inner, problem = self.method._prepare(problem, given, x)
        # While the moves last, s need not fall.
        patience = inner._patience + int(20 / (1 - self.decay) / self.moves)
        traits = {"_stride": inner._stride, "_settle": inner._settle, "_seeks_proof": inner._seeks_proof}
        return self._replace(method=inner, _patience=patience, _start=self._survey(problem, x), **traits), problem

    def _survey(self, problem: Problem, x: Array) -> _Start:
        backend, xp, at = problem.backend, problem.backend.xp, problem(x)
        size, to_cut = xp.sqrt(at.xx), backend.ratio(at.s, xp.sqrt(at.dd))
        nearly = (to_cut <= _NEARLY * size) & (at.distance <= _NEARLY * size)
        scale = xp.where(size > 0, size, xp.where(problem.radius < math.inf, problem.radius, 1.0))
        length = xp.where(nearly, scale / 10, to_cut) if self.step is None else backend.full((), self.step)
        feasible = (problem.breach(x) <= 1) & (at.excess <= 0)
        ceiling = xp.where(feasible, evaluate(backend, self.objective, x), math.inf)
        return _Start(x, at, length, xp.where(nearly, _DIED_DOWN * length, math.inf), ceiling)

    def _memory(self, problem: Problem, x: Array, at: Pass) -> tuple[Any, Array]:
        return self.method._memory(problem, x, at), self._start.length

    def _has_arrived(self, problem: Problem, state: MethodState, tol: Array | None, last: Array) -> Array:
        return last | (state.memory[1] <= self._start.shortest)

    def _batch(self, problem: Problem, iterations: Array) -> Array | int:
        return self.method._batch(problem, iterations)

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        backend, xp = problem.backend, problem.backend.xp

        def move(_: Array, position: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, value, length = position
            gradient = slope(backend, self.gradient, x)
            moved = x - backend.times(backend.ratio(length, norm(backend, gradient)), gradient)
            moved_value = evaluate(backend, self.objective, moved)
            lower = backend.read(moved_value <= value)
            return *backend.choose(lower, (moved, moved_value), (x, value)), xp.where(
                lower, self.decay * length, length / 2
            )

        memory, length = state.memory
        x, _, length = backend.fori(self.moves, move, (state.x, evaluate(backend, self.objective, state.x), length))
        inner = self.method._step(problem, self.method._jump(problem, state._replace(memory=memory), x), count)
        inner = self._no_worse(problem, inner, length)
        # The moves break the argument from the length of the path.
        return inner._replace(travelled=state.travelled, memory=(inner.memory, length))

    def _no_worse(self, problem: Problem, state: MethodState, length: Array) -> MethodState:
        """Go back to a feasible start that has turned out to be as low as steering can get."""
        backend, start = problem.backend, self._start
        worse = (length <= start.shortest) & (evaluate(backend, self.objective, state.x) > start.ceiling)
        x, at = backend.choose(worse, (start.x, start.at), (state.x, state.at))
        return state._replace(x=x, at=at)

    def _jump(self, problem: Problem, state: MethodState, x: Array) -> MethodState:
        inner = self.method._jump(problem, state._replace(memory=state.memory[0]), x)
        return inner._replace(memory=(inner.memory, state.memory[1]))


def as_method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as feasibly.methods.Parallel(), not {method!r}")
    return QuasiNewton() if method is None else method
