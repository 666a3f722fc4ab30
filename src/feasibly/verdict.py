"""When a run ends, and with what right. docs/mathematics.md derives the proofs of emptiness."""

from typing import NamedTuple

from feasibly.backends.tree import Array
from feasibly.methods.base import Method, State
from feasibly.result import FEASIBLE, INFEASIBLE, MAX_ITER, RUNNING, STALLED
from feasibly.sets.base import default_precision
from feasibly.sets.problem import Pass, Problem

# Displacements that cancel to this share of the largest count as cancelling exactly. It is the same for
# float32, where a coarser figure would condemn problems that are merely badly scaled.
_CANCELLED = 2.0**-42
# Steps without progress that end a least-squares run once the intersection is proved empty.
_SETTLING = 10


class Limits(NamedTuple):
    """The tolerance is `precision * |x|`, held between `finest` and `coarsest`."""

    finest: Array
    coarsest: Array
    rtol: Array
    max_iter: Array
    reach: Array  # no feasible point is further than this from the start


class Watch(NamedTuple):
    """What the verdict remembers."""

    proved: Array  # that the intersection is empty
    idle: Array  # steps without progress
    s: Array  # at the last progress
    dd: Array
    travelled: Array


def set_limits(problem: Problem, at: Pass, tol: Array | None, rtol: Array, max_iter: Array) -> Limits:
    backend, xp = problem.backend, problem.backend.xp
    reach = xp.sqrt(at.xx) + problem.radius
    if tol is not None:
        return Limits(tol, tol, rtol, max_iter, reach)
    # Following |x| keeps a far start from loosening the tolerance. The cap keeps a runaway x from doing so.
    coarsest = default_precision(backend, at.d.dtype) * (xp.sqrt(at.xx) + at.distance)
    finest = xp.minimum(4 * backend.eps(at.d.dtype) * problem.magnitude, coarsest)  # the data's own rounding
    return Limits(finest, coarsest, rtol, max_iter, reach)


def tolerance(problem: Problem, limits: Limits, at: Pass) -> Array:
    backend, xp, size = problem.backend, problem.backend.xp, problem.backend.xp.sqrt(at.xx)
    # A point on its way to the origin never comes near relative to itself, so at some size it has arrived.
    vanished = 1e-3 * limits.coarsest
    wanted = xp.where(size <= vanished, vanished, default_precision(backend, at.d.dtype) * size)
    return backend.clip(wanted, limits.finest, limits.coarsest)


def _proves_empty(problem: Problem, limits: Limits, state: State) -> Array:
    backend, xp, at = problem.backend, problem.backend.xp, state.at
    size = xp.sqrt(at.xx)
    beyond_bounds = problem.clearance(at) > 1.01 * (size + problem.radius)
    travelled_too_far = state.travelled > 2 * limits.reach**2
    # Closer than this to two sets that touch, their displacements can cancel by rounding alone.
    apart = at.distance > 4 * backend.eps(at.d.dtype) ** 0.5 * (size + problem.magnitude)
    cancelled = (at.dd > 0) | ~(at.s < 1e-20 if backend.is_single(at.d.dtype) else at.s < 1e-200)  # not underflow
    cancelled = cancelled & (xp.sqrt(at.dd) * at.distance <= _CANCELLED * at.s) & (at.s > 4 * problem.rounding(at)[0])
    return beyond_bounds | travelled_too_far | (apart & cancelled)


def start_watch(problem: Problem, at: Pass) -> Watch:
    backend = problem.backend
    return Watch(backend.zeros((), backend.xp.bool), backend.zeros((), backend.index), at.s, at.dd, backend.zeros(()))


def judge(
    problem: Problem, method: Method, limits: Limits, watch: Watch, state: State, iterations: Array
) -> tuple[Array, Watch]:
    """The status code at a state, and the watch after it."""
    backend, xp, at = problem.backend, problem.backend.xp, state.at
    proved = watch.proved | _proves_empty(problem, limits, state)
    noise = 64 * backend.eps(at.d.dtype)
    if method._settle is None:
        progress = xp.abs(at.s - watch.s) > noise * watch.s  # a rise is no stall
        progress = progress | (state.travelled - watch.travelled > 1e-3 * limits.reach**2)  # nor is nearing a proof
        ended = proved
    else:
        wanted = xp.where(proved, max(method._settle, noise), noise + 0 * at.s)
        sharper = (at.dd < watch.dd / 4) & (~proved | (method._settle == 0))
        progress = (at.s < (1 - wanted) * watch.s) | sharper
        ended = proved & ((~progress & (watch.idle >= _SETTLING)) | (xp.sqrt(at.dd) * at.distance <= _CANCELLED * at.s))
    marks = backend.choose(
        progress, (xp.zeros_like(watch.idle), at.s, at.dd, state.travelled), (watch.idle + 1, *watch[2:])
    )
    watch = Watch(proved, *marks)

    spent, stuck = iterations >= limits.max_iter, watch.idle > method._patience
    met = (method._shortfall(problem, state) <= tolerance(problem, limits, at)) & (at.excess <= limits.rtol)
    code = backend.full((), RUNNING, backend.index)
    for reached, status in (
        (spent, MAX_ITER),
        (stuck, STALLED),
        (ended | (proved & (spent | stuck)), INFEASIBLE),
        (met, FEASIBLE),
    ):
        code = xp.where(reached, status, code)
    return code, watch
