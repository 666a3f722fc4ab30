"""The iteration, as pure functions that a backend may compile."""

from typing import Any

from feasibly.backends.arrays import Array
from feasibly.engine.verdict import Run, needs_review, set_limits, start_agenda, start_watch, status, watched
from feasibly.methods.base import Method, MethodState
from feasibly.result import BROKEN
from feasibly.sets.problem import Problem


def figures(problem: Problem, run: Run) -> tuple[Array, ...]:
    """A row of the history."""
    state = run.state
    return problem.backend.widen(run.iterations), state.passes, state.at.distance, state.at.proximity / problem.total


def start_state(problem: Problem, method: Method, x: Array, passes: Array) -> MethodState:
    """The state at x of a method that remembers nothing, after `passes` of other work."""
    at = problem(x)
    return MethodState(x, at, passes + 1, problem.backend.zeros(()), method._memory(problem, x, at))


def begin(problem: Problem, method: Method, x: Array, tol: Array | None, rtol: Array, max_iter: Array) -> Run:
    backend = problem.backend
    state, zero = start_state(problem, method, x, backend.zeros(())), backend.zeros((), backend.index)
    limits = set_limits(problem, state.at, tol, rtol, max_iter)
    watch, agenda = start_watch(problem, state.at), start_agenda(problem, state.at)
    run = Run(state, watch, agenda, limits, zero, zero)
    return run._replace(code=status(problem, method, run))


def iterate(problem: Problem, method: Method, run: Run) -> Run:
    """One step. If it gives NaN or infinity, the run ends where it was."""
    backend, xp, (before, watch, agenda, limits, code, iterations) = problem.backend, problem.backend.small.xp, run
    count: Any = method._batch(problem, iterations)
    count = count if method._stride == 1 else xp.minimum(limits.max_iter - iterations, count)
    state = method._step(problem, before, count)
    after = Run(state, watched(problem, method, watch, limits, state), agenda, limits, code, iterations + count)
    sound = xp.isfinite(state.at.s + state.at.dd + state.at.xx)
    # The memory is left out of the choice, which would otherwise copy the stored vectors.
    x, at, watch, code, iterations = backend.choose(
        sound,
        (state.x, state.at, after.watch, status(problem, method, after), after.iterations),
        (before.x, before.at, watch, 0 * code + BROKEN, iterations),
    )
    return Run(MethodState(x, at, *state[2:]), watch, agenda, limits, code, iterations)


def advance(
    problem: Problem, method: Method, run: Run, log: Array, row: Array, steps: Array | int
) -> tuple[Run, Array, Array]:
    """Take up to `steps` steps, until a review is needed. Each writes the log's next row; the last takes any more."""
    backend, xp = problem.backend, problem.backend.xp

    def step(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        run = iterate(problem, method, carry[0])
        log = backend.set_row(carry[1], xp.minimum(carry[2], carry[1].shape[0] - 1), xp.stack(figures(problem, run)))
        return run, log, carry[2] + 1

    return backend.repeat(lambda carry: ~needs_review(problem, method, carry[0]), step, (run, log, row), steps)
