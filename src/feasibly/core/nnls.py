"""The small subproblem of the methods that remember cuts, without a branch on any value."""

from feasibly.backends.arrays import Scalar, Small
from feasibly.backends.base import Backend, tuned


@tuned
def cut_multipliers(backend: Backend, gram: Small, gaps: Small, eps: float) -> Small:
    """Minimise m' gram m / 2 - gaps' m over m >= 0. Cuts with a zero normal get 0.

    Scaling to a unit diagonal, plus a ridge the size of the Gram matrix's own rounding error `eps`, keeps
    nearly parallel cuts solvable.
    """
    xp = backend.xp
    eye = backend.eye(gaps.shape[0])
    diagonal = xp.sum(gram * eye, axis=0)
    usable = diagonal > 0
    scale = xp.where(usable, 1 / xp.sqrt(xp.where(usable, diagonal, 1.0)), 0.0)
    unit = gram * scale[:, None] * scale[None, :] * (1 - eye) + (1 + 8 * eps) * eye
    multipliers = _active_set(backend, unit, gaps * scale, 8 * eps) * scale
    return xp.where(xp.all(xp.isfinite(multipliers)), multipliers, 0.0)


def _exchanged(backend: Backend, table: Small, at: Small, pivot: Scalar) -> Small:
    """The principal pivot at one index, which frees a multiplier or fixes it again. `at` is its indicator."""
    xp = backend.xp
    row, column = xp.sum(table * at[:, None], axis=0) * (1 - at), xp.sum(table * at, axis=1) * (1 - at)
    return table * (1 - at) * (1 - at)[:, None] - (column - at)[:, None] * (row + at) / pivot


def _active_set(backend: Backend, gram: Small, gaps: Small, ridge: float) -> Small:
    """Dantzig's simplex method for quadratic programs, with one pivot a round and no factorisation.

    The most violated cut's multiplier grows, and the free ones follow so that their cuts stay tight. One that
    reaches 0 first is fixed again, so a cut that depends on the free ones is never pivoted on before it must be.
    """
    xp, count = backend.xp, gaps.shape[0]
    index, eps = backend.arange(count), backend.eps(backend.wide)

    def pivot(state: tuple[Small, ...]) -> tuple[Small, ...]:
        table, point, free, entering, busy = state
        pull = xp.where(free, 0.0, gaps - gram @ point)
        entering = xp.where(xp.any(entering), entering, index == xp.argmax(pull))
        at = backend.widen(entering)
        wanted, column = xp.sum(pull * at), xp.sum(table * at, axis=1)
        busy = busy & ((wanted > 4 * eps * xp.sum(point)) | (xp.sum(point * at) > 0))
        curvature = xp.maximum(xp.sum(column * at), ridge)
        room = xp.where(free & (column > 0), backend.ratio(point, column), xp.inf)
        full = xp.maximum(wanted, 0.0) / curvature
        blocked = xp.min(room) < full
        changed = xp.where(blocked, index == xp.argmin(room), entering)
        moved = point + xp.minimum(xp.min(room), full) * xp.where(free, -column, at)
        unit = backend.widen(changed)
        table = _exchanged(backend, table, unit, xp.where(blocked, xp.sum(table * unit * unit[:, None]), curvature))
        after = table, xp.where(changed & blocked, 0.0, xp.maximum(moved, 0.0)), free != changed, entering & blocked
        return *backend.choose(busy, after, state[:4]), busy

    none = backend.zeros((count,), xp.bool)
    start = gram, backend.zeros((count,)), none, none, xp.max(gaps) > 0
    return backend.repeat_blindly(lambda state: state[4], pivot, start, 3 * count)[1]
