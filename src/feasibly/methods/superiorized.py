"""Superiorization: before each step of a method, a few shrinking moves that lower an objective."""

from collections.abc import Callable, Sequence
from typing import Any

from feasibly.backends.inputs import as_between, as_count
from feasibly.backends.tree import Array
from feasibly.backends.vectors import norm
from feasibly.methods.base import Method, State
from feasibly.methods.quasi_newton import QuasiNewton
from feasibly.sets.base import Family
from feasibly.sets.level import evaluate, slope
from feasibly.sets.problem import Pass, Problem


class Superiorized(Method):
    """Steer a method towards feasible points with a lower objective. It does not find the lowest.

    The run ends at the first feasible point, so a feasible start is returned as it is.

    Parameters
    ----------
    objective, gradient : callable
        They take an array of the solve's backend and must leave it unchanged.
    method : method, optional
        The default method if left out.
    step : float, optional
        The length of the first move, in x's units. By default, that of `Parallel`'s first step.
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
        return self._replace(method=inner, _stride=inner._stride, _patience=patience, _settle=inner._settle), problem

    def _memory(self, problem: Problem, x: Array, at: Pass) -> tuple[Any, Array]:
        backend = problem.backend
        length = backend.ratio(at.s, backend.xp.sqrt(at.dd)) if self.step is None else backend.full((), self.step)
        return self.method._memory(problem, x, at), length

    def _batch(self, problem: Problem, iterations: Array) -> Array | int:
        return self.method._batch(problem, iterations)

    def _step(self, problem: Problem, state: State, count: Array) -> State:
        backend, xp = problem.backend, problem.backend.xp

        def move(_: Array, position: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, value, length = position
            gradient = slope(backend, self.gradient, x)
            moved = x - backend.times(backend.ratio(length, norm(backend, gradient)), gradient)
            moved_value = evaluate(backend, self.objective, moved)
            lower = moved_value <= value
            return *backend.choose(lower, (moved, moved_value), (x, value)), xp.where(
                lower, self.decay * length, length / 2
            )

        memory, length = state.memory
        x, _, length = backend.fori(self.moves, move, (state.x, evaluate(backend, self.objective, state.x), length))
        inner = self.method._step(problem, self.method._jump(problem, state._replace(memory=memory), x), count)
        # The moves break the argument from the length of the path.
        return inner._replace(travelled=state.travelled, memory=(inner.memory, length))

    def _jump(self, problem: Problem, state: State, x: Array) -> State:
        inner = self.method._jump(problem, state._replace(memory=state.memory[0]), x)
        return inner._replace(memory=(inner.memory, state.memory[1]))


def as_method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as feasibly.methods.Parallel(), not {method!r}")
    return QuasiNewton() if method is None else method
