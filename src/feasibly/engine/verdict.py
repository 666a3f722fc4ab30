"""What is judged after every step: whether the run is over, or needs a closer look from `review`."""

import math
from typing import NamedTuple, cast

from feasibly.backends.arrays import Array, Booleans, DType
from feasibly.methods.base import Method, MethodState
from feasibly.result import FEASIBLE, MAX_ITER, RUNNING
from feasibly.sets.problem import Pass, Problem
from feasibly.sets.tolerance import size_share

# Displacements that cancel to this share of their size suggest that the sets do not meet.
SUSPECT = 1e-6
# At this share, a least-squares run is as near the compromise as it will get.
CANCELLED = 2.0**-42
# Steps without progress that end a least-squares run once the intersection is proved empty.
SETTLING = 10
_FIRST_SURVEY = 16

#: The stages of a run: on the problem as given, on a scaled one, and on the way to the compromise.
AS_GIVEN, SCALED, COMPROMISE = range(3)


class RunLimits(NamedTuple):
    tol: Array | None
    rtol: Array
    max_iter: Array
    scale: Array  # |x0| plus x0's distance
    reach: Array  # no feasible point is further than this from the start


class Watch(NamedTuple):
    """The progress so far."""

    proved: Booleans  # that the intersection is empty
    idle: Array  # steps without progress
    s: Array  # at the last progress
    dd: Array
    travelled: Array


class Agenda(NamedTuple):
    """When the costly checks are next worth making, and what they last found."""

    stage: Array
    first_gap: Array  # of this stage
    first_s: Array
    audit_gap: Array  # the point is audited once its gap is below this
    audit_at: Array  # or at this iteration
    stuck_breach: Array  # that the audit found at the last stall
    tol: Array  # the distance that the last audit would have let pass
    prove_at: Array  # doubts are not heard before this iteration
    survey_at: Array  # progress is next surveyed at this iteration
    surveyed_s: Array


class Run(NamedTuple):
    """All that a method needs to go on."""

    state: MethodState
    watch: Watch
    agenda: Agenda
    limits: RunLimits
    code: Array
    iterations: Array


class Signals(NamedTuple):
    """What a run calls for. Each but `near` and `doubt` halts it for a review."""

    near: Booleans  # the gap is small beside x or the start
    doubt: Booleans  # there are signs that the sets do not meet
    audit: Booleans
    prove: Booleans
    survey: Booleans
    stuck: Booleans
    settled: Booleans  # emptiness is proved, and the point will not improve


def set_limits(problem: Problem, at: Pass, tol: Array | None, rtol: Array, max_iter: Array) -> RunLimits:
    size = problem.backend.xp.sqrt(at.xx)
    return RunLimits(tol, rtol, max_iter, size + at.distance, size + problem.radius)


def start_watch(problem: Problem, at: Pass) -> Watch:
    backend = problem.backend
    proved = cast(Booleans, backend.zeros((), backend.xp.bool))
    return Watch(proved, backend.zeros((), backend.index), at.s, at.dd, backend.zeros(()))


def start_agenda(problem: Problem, at: Pass) -> Agenda:
    backend = problem.backend
    never, zero = backend.full((), math.inf), backend.zeros((), backend.index)
    # What a survey decides must be compiled, which takes longer than many steps.
    first_survey = _FIRST_SURVEY * (4 if backend.compiles else 1)
    return Agenda(zero + AS_GIVEN, at.gap, at.s, never, zero, never, never, zero, zero + first_survey, at.s)


def _cancel(problem: Problem, at: Pass, share: float) -> Booleans:
    return problem.backend.xp.sqrt(at.dd) * at.gap <= share * at.s


def _doubt(problem: Problem, run: Run) -> Booleans:
    xp, at = problem.backend.xp, run.state.at
    beyond_bounds = at.s > 1.01 * xp.sqrt(at.dd) * (xp.sqrt(at.xx) + problem.radius)
    travelled_too_far = run.state.travelled > 2 * run.limits.reach**2
    return beyond_bounds | travelled_too_far | (_cancel(problem, at, SUSPECT) & (at.s > 0))


def signals(problem: Problem, method: Method, run: Run) -> Signals:
    backend, xp, (state, watch, agenda, limits, code, iterations) = problem.backend, problem.backend.xp, run
    at, share, no = state.at, size_share(backend, state.x.dtype), watch.proved & ~watch.proved
    running, stuck = code == RUNNING, watch.idle > method._patience
    # A point on its way to the origin never comes near relative to itself, so the start's gap counts too.
    scale = xp.maximum(xp.sqrt(at.xx), agenda.first_gap)
    near = at.gap <= share * scale + 4 * backend.eps(state.x.dtype) * problem.magnitude
    audit = no
    if limits.tol is None:
        last = stuck | (code == MAX_ITER)
        ripe = last | (near & ((at.gap <= agenda.audit_gap) | (iterations >= agenda.audit_at)))
        audit = ripe & ~watch.proved & method._has_arrived(problem, state, None, last)
    doubt = no if method._expects_conflict else _doubt(problem, run)
    prove = doubt & ~watch.proved & (iterations >= agenda.prove_at)
    survey = no
    if method._seeks_proof and not method._expects_conflict:
        survey = running & ~watch.proved & (iterations >= agenda.survey_at)
    settled = watch.proved
    if method._settle is not None:
        settled = settled & ((watch.idle > SETTLING) | _cancel(problem, at, CANCELLED))
    return Signals(near, doubt, audit, prove, survey, stuck, settled)


def needs_review(problem: Problem, method: Method, run: Run) -> Booleans:
    called = signals(problem, method, run)
    return (run.code != RUNNING) | called.audit | called.prove | called.survey | called.stuck | called.settled


def wanted_fall(problem: Problem, method: Method, watch: Watch, dtype: DType) -> Array:
    """The share by which s must fall, for a method that minimises it, to count as progress."""
    noise = 64 * problem.backend.eps(dtype)
    return problem.backend.xp.where(watch.proved, max(method._settle or 0, noise), noise + 0 * watch.s)


def watched(problem: Problem, method: Method, watch: Watch, limits: RunLimits, state: MethodState) -> Watch:
    """The watch after a step to this state."""
    backend, xp, at = problem.backend, problem.backend.xp, state.at
    noise = 64 * backend.eps(at.d.dtype)
    if method._settle is None:
        progress = xp.abs(at.s - watch.s) > noise * watch.s  # a rise is no stall
        progress = progress | (state.travelled - watch.travelled > 1e-3 * limits.reach**2)  # nor is nearing a doubt
    else:
        wanted = wanted_fall(problem, method, watch, at.d.dtype)
        sharper = (at.dd < watch.dd / 4) & (~watch.proved | (method._settle == 0))
        progress = (at.s < (1 - wanted) * watch.s) | sharper
    marks = backend.choose(progress, (0 * watch.idle, at.s, at.dd, state.travelled), (watch.idle + 1, *watch[2:]))
    return Watch(watch.proved, *marks)


def status(problem: Problem, method: Method, run: Run) -> Array:
    """The run's code: out of iterations, within a tolerance that was given, or still running."""
    backend, xp, at, limits = problem.backend, problem.backend.xp, run.state.at, run.limits
    spent = run.iterations >= limits.max_iter
    code = xp.where(spent, MAX_ITER, backend.full((), RUNNING, backend.index))
    if limits.tol is not None:
        arrived = method._has_arrived(problem, run.state, limits.tol, spent | (run.watch.idle > method._patience))
        code = xp.where((at.distance <= limits.tol) & (at.excess <= limits.rtol) & arrived, FEASIBLE, code)
    return code
