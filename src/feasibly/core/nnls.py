"""The small subproblem of the methods that remember cuts, without a branch on any value."""

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend, tuned


def cut_multipliers(backend: Backend, gram: Array, gaps: Array, eps: float) -> Array:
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
    multipliers = solve_nnls(backend, unit, gaps * scale) * scale
    return xp.where(xp.all(xp.isfinite(multipliers)), multipliers, 0.0)


@tuned
def solve_nnls(backend: Backend, gram: Array, gaps: Array) -> Array:
    """Lawson and Hanson's active-set method, with one linear solve and one change of the set a round."""
    xp = backend.xp
    count = gaps.shape[0]
    eye, index = backend.eye(count), backend.arange(count)
    eps = backend.eps(backend.wide)

    def pivot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, free, _ = state
        system = xp.where(free[:, None] & free[None, :], gram, eye)
        target = xp.linalg.solve(system, xp.where(free, gaps, 0.0)[:, None])[:, 0]
        blocked = free & (target <= 0)
        room = xp.where(blocked, backend.ratio(point, point - target), 2.0)
        clear = ~xp.any(blocked)
        free = free & (clear | (index != xp.argmin(room)))
        point = xp.where(free, xp.maximum(point + xp.minimum(xp.min(room), 1.0) * (target - point), 0.0), 0.0)
        pull = xp.where(free, 0.0, gaps - gram @ point)
        grow = clear & (xp.max(pull) > 4 * eps * xp.sum(point))
        return point, free | (grow & (index == xp.argmax(pull))), grow | ~clear

    violated = xp.max(gaps) > 0
    start = backend.zeros((count,)), violated & (index == xp.argmax(gaps)), violated
    return backend.repeat(lambda state: state[2], pivot, start, 3 * count)[0]
