"""The iteration, as pure functions that a backend may compile."""

from typing import NamedTuple

from feasibly.backends.tree import Array
from feasibly.methods.base import Method, State
from feasibly.result import BROKEN, RUNNING
from feasibly.sets.problem import Problem
from feasibly.verdict import Limits, Watch, judge, set_limits, start_watch


class Run(NamedTuple):
    """All that a run needs to go on."""

    state: State
    watch: Watch
    limits: Limits
    code: Array
    iterations: Array


def figures(problem: Problem, run: Run) -> Array:
    """A row of the history."""
    backend, state = problem.backend, run.state
    return backend.xp.stack(
        [backend.widen(run.iterations), state.passes, state.at.distance, state.at.s / problem.total]
    )


def begin(problem: Problem, method: Method, x: Array, tol: Array | None, rtol: Array, max_iter: Array) -> Run:
    backend, at = problem.backend, problem(x)
    state = State(x, at, backend.full((), 1.0), backend.zeros(()), method._memory(problem, x, at))
    limits, iterations = set_limits(problem, at, tol, rtol, max_iter), backend.zeros((), backend.index)
    code, watch = judge(problem, method, limits, start_watch(problem, at), state, iterations)
    return Run(state, watch, limits, code, iterations)


def _iterate(problem: Problem, method: Method, run: Run) -> Run:
    """One step. After the end it changes nothing but the method's memory, so a device may run ahead."""
    backend, xp = problem.backend, problem.backend.xp
    count = xp.minimum(run.limits.max_iter - run.iterations, method._batch(problem, run.iterations))
    state = method._step(problem, run.state, count)
    iterations = run.iterations + count
    code, watch = judge(problem, method, run.limits, run.watch, state, iterations)
    running, sound = run.code == RUNNING, xp.isfinite(state.at.s + state.at.dd + state.at.xx)
    after = backend.choose(
        running & sound,
        Run(state._replace(memory=()), watch, run.limits, code, iterations),
        run._replace(state=run.state._replace(memory=()), code=xp.where(running, BROKEN, run.code)),
    )
    return after._replace(state=after.state._replace(memory=state.memory))


def advance(problem: Problem, method: Method, run: Run, log: Array, steps: Array) -> tuple[Run, Array]:
    """Take up to `steps` steps. Row k of the log gets the figures after step k; the last row takes any more."""
    backend, xp = problem.backend, problem.backend.xp

    def step(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        run = _iterate(problem, method, carry[0])
        return (
            run,
            backend.set_row(carry[1], xp.minimum(carry[2], log.shape[0] - 1), figures(problem, run)),
            carry[2] + 1,
        )

    start = run, log, backend.zeros((), backend.index)
    return backend.repeat(lambda carry: carry[0].code == RUNNING, step, start, steps)[:2]
