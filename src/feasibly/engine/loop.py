"""The iteration, as pure functions that a backend may compile."""

from feasibly.backends.arrays import Array
from feasibly.engine.verdict import Run, judge, needs_review, set_limits, start_agenda, start_watch, watched
from feasibly.methods.base import Method, State
from feasibly.result import BROKEN, RUNNING
from feasibly.sets.problem import Problem


def figures(problem: Problem, run: Run) -> Array:
    """A row of the history."""
    backend, state = problem.backend, run.state
    return backend.xp.stack(
        [backend.widen(run.iterations), state.passes, state.at.distance, state.at.proximity / problem.total]
    )


def start_state(problem: Problem, method: Method, x: Array, passes: Array) -> State:
    """The state at x of a method that remembers nothing, after `passes` of other work."""
    at = problem(x)
    return State(x, at, passes + 1, problem.backend.zeros(()), method._memory(problem, x, at))


def begin(problem: Problem, method: Method, x: Array, tol: Array | None, rtol: Array, max_iter: Array) -> Run:
    backend = problem.backend
    state, zero = start_state(problem, method, x, backend.zeros(())), backend.zeros((), backend.index)
    limits = set_limits(problem, state.at, tol, rtol, max_iter)
    watch, agenda = start_watch(problem, state.at), start_agenda(problem, state.at)
    return judge(problem, method, Run(state, watch, agenda, limits, zero, zero))


def _iterate(problem: Problem, method: Method, run: Run) -> Run:
    """One step. After the end it changes nothing but the method's memory, so a device may run ahead."""
    backend, xp = problem.backend, problem.backend.xp
    count = xp.minimum(run.limits.max_iter - run.iterations, method._batch(problem, run.iterations))
    state = method._step(problem, run.state, count)
    watch = watched(problem, method, run.watch, run.limits, state)
    stepped = judge(problem, method, run._replace(state=state, watch=watch, iterations=run.iterations + count))
    running, sound = run.code == RUNNING, xp.isfinite(state.at.s + state.at.dd + state.at.xx)
    kept, watch, code, iterations = backend.choose(
        running & sound,
        (state._replace(memory=()), watch, stepped.code, stepped.iterations),
        (run.state._replace(memory=()), run.watch, xp.where(running, BROKEN, run.code), run.iterations),
    )
    return run._replace(state=kept._replace(memory=state.memory), watch=watch, code=code, iterations=iterations)


def advance(
    problem: Problem, method: Method, run: Run, log: Array, row: Array, steps: Array
) -> tuple[Run, Array, Array]:
    """Take up to `steps` steps, until a review is needed. Each writes the log's next row; the last takes any more."""
    backend, xp = problem.backend, problem.backend.xp

    def step(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        run = _iterate(problem, method, carry[0])
        log = backend.set_row(carry[1], xp.minimum(carry[2], carry[1].shape[0] - 1), figures(problem, run))
        return run, log, carry[2] + 1

    return backend.repeat(lambda carry: ~needs_review(problem, method, carry[0]), step, (run, log, row), steps)
