"""L-BFGS's model of s, kept as inner products so that a step needs only two sweeps over stored vectors.

Row i of the first half of `rows` is a trial step t_i, and row i of the second is the fall y_i in d along it.
Small vectors are coefficients on the basis (y_1 .. y_m, d), with d the current displacement.
"""

from typing import NamedTuple

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.core.vectors import record_pair
from feasibly.sets.problem import Pass


class Pairs(NamedTuple):
    rows: Array
    cross: Array  # <t_i, basis_j>
    gram: Array  # <basis_i, basis_j>
    born: Array  # when each pair was stored; the oldest is replaced next
    usable: Array  # whether it shows curvature
    scale: Array  # the model's inverse curvature in directions that no pair has seen


def no_pairs(backend: Backend, count: int, x: Array, at: Pass) -> Pairs:
    last = backend.widen(backend.arange(count + 1) == count)
    # The first step is PAR's, unless d nearly vanishes and makes that wild.
    first = backend.xp.minimum(backend.ratio(at.s, at.dd), 1e3 * backend.ratio(at.gap, backend.xp.sqrt(at.dd)))
    return Pairs(
        rows=backend.zeros((2 * count, backend.flat(x).shape[0]), x.dtype),
        cross=backend.zeros((count, count + 1)),
        gram=at.dd * last[:, None] * last[None, :],
        born=backend.arange(count),
        usable=backend.zeros((count,), backend.xp.bool),
        scale=backend.xp.where(at.dd > 0, first, 1.0),
    )


def apply_model(backend: Backend, pairs: Pairs, vectors: Array) -> tuple[Array, Array, Array]:
    """Apply the inverse Hessian H to each column of coefficients.

    Returns the results' coefficients on the steps and on the basis, and all products <vector, H vector>.
    This is the two-loop recursion, with each loop written as a triangular matrix.
    """
    xp, count = backend.xp, pairs.born.shape[0]
    eye = backend.eye(count)
    curvatures = xp.sum(pairs.cross[:, :count] * eye, axis=0)
    unit = xp.where(pairs.usable, 1 / xp.sqrt(xp.where(pairs.usable, curvatures, 1.0)), 0.0)[:, None]
    earlier = pairs.born[:, None] < pairs.born[None, :]
    inverse = xp.linalg.inv(eye + xp.where(earlier, unit * pairs.cross[:, :count] * unit.T, 0.0))

    seen = inverse @ ((unit * pairs.cross) @ vectors)
    unseen = vectors - backend.pad(unit * seen, 0, 0, 1)
    products = (pairs.scale * pairs.gram) @ unseen
    on_steps = unit * (inverse.T @ (seen - unit * products[:count, :]))
    return on_steps, pairs.scale * unseen, seen.T @ seen + unseen.T @ products


def store_pair(
    backend: Backend, pairs: Pairs, x: Array, at: Pass, trial: Array, trial_at: Pass
) -> tuple[Pairs, Array, Array]:
    """Replace the oldest pair by the trial's, with the basis still ending in the old d.

    Also returns the slot, and the products of all rows with the trial's d.
    """
    xp, count = backend.xp, pairs.born.shape[0]
    slot = xp.argmin(pairs.born)
    rows, products = record_pair(backend, pairs.rows, xp.min(pairs.born), x, trial, at.d, trial_at.d)
    steps, falls = products[:count, :], products[count:, :]
    new, column = backend.arange(count) == slot, backend.arange(count + 1) == slot

    def with_last(vector: Array, last: Array) -> Array:
        return xp.concat([vector, xp.reshape(last, (1,))])

    (tt, ty, td), (yy, yd) = (
        (backend.row(steps[:, k], slot) for k in range(3)),
        (backend.row(falls[:, k], slot) for k in (1, 2)),
    )
    cross = xp.where(new[:, None], with_last(falls[:, 0], td), xp.where(column, steps[:, 1:2], pairs.cross))
    fall = with_last(falls[:, 1], yd)
    gram = xp.where(column[:, None], fall, xp.where(column, fall[:, None], pairs.gram))
    curved = ty > backend.eps(x.dtype) * xp.sqrt(tt) * xp.sqrt(yy)
    born, usable = xp.where(new, pairs.born + count, pairs.born), xp.where(new, curved, pairs.usable)
    scale = xp.where(curved, backend.ratio(ty, yy), xp.minimum(2 * pairs.scale, 1 / backend.eps(x.dtype)))
    return Pairs(rows, cross, gram, born, usable, scale), slot, products[:, 3]


def rebase(backend: Backend, pairs: Pairs, products: Array, dd: Array) -> tuple[Array, Array]:
    """`cross` and `gram` for a basis that ends in a new d, from its products with all rows."""
    xp, count = backend.xp, pairs.born.shape[0]
    last = backend.arange(count + 1) == count
    own = xp.concat([products[count:], xp.reshape(dd, (1,))])
    gram = xp.where(last[:, None], own, xp.where(last, own[:, None], pairs.gram))
    return xp.where(last, products[:count, None], pairs.cross), gram
