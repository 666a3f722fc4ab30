"""L-BFGS's inverse Hessian H of s / 2, held as inner products so that a step sweeps the stored vectors only twice.

The recursion is Nocedal's (Math. Comp. 35, 1980). Running it on inner products is the "vector-free" form of Chen,
Wang and Zhou (NIPS 2014). Each of m slots holds a trial step t_i, and the fall y_i of d along it. A vector that H
is applied to is given by its coefficients on the basis (y_1, .., y_m, d), where d is the current displacement.
"""

from typing import NamedTuple

from feasibly.backends.arrays import Scalar, Small
from feasibly.backends.base import Backend
from feasibly.sets.problem import Pass


class Curvature(NamedTuple):
    step_products: Small  # (m, m + 1): <t_i, basis_j>
    gram: Small  # (m + 1, m + 1): <basis_i, basis_j>
    stored_at: Small  # (m,): consecutive turns, of which the lowest is replaced next
    curved: Small  # (m,): whether <t_i, y_i> > 0, without which the pair is passed over
    scale: Scalar  # gamma: H is gamma I in directions that no pair has seen


def no_curvature(backend: Backend, depth: int, at: Pass) -> Curvature:
    xp, last = backend.xp, backend.widen(backend.arange(depth + 1) == depth)
    # The first step is PAR's, unless d nearly vanishes and makes that wild.
    first = xp.minimum(backend.ratio(at.s, at.dd), 1e3 * backend.ratio(at.gap, xp.sqrt(at.dd)))
    return Curvature(
        step_products=backend.zeros((depth, depth + 1)),
        gram=at.dd * last[:, None] * last[None, :],
        stored_at=backend.arange(depth),
        curved=backend.zeros((depth,), xp.bool),
        scale=xp.where(at.dd > 0, first, 1.0),
    )


def _unit_triangular_inverse(backend: Backend, entries: Small, ranks: Small) -> Small:
    """The inverse of I + N, where N has the entries for which the row's rank is below the column's.

    Blocks along the diagonal double in size, by products alone: a factorisation would make a GPU wait.
    """
    inverse, rows, columns = backend.eye(ranks.shape[0]), ranks[:, None], ranks[None, :]
    for level in range((ranks.shape[0] - 1).bit_length()):
        size = 2**level
        corner = (rows // (2 * size) == columns // (2 * size)) & (rows // size < columns // size)
        inverse = inverse - inverse @ backend.xp.where(corner, entries, 0.0) @ inverse
    return inverse


def apply_inverse_hessian(backend: Backend, curvature: Curvature, vectors: Small) -> tuple[Small, Small, Small]:
    """H times each column of coefficients: on the steps, on the basis, and all products <vector, H vector>.

    This is the two-loop recursion, with each loop written as a triangular matrix.
    """
    xp, (step_products, gram, stored_at, curved, scale) = backend.xp, curvature
    depth = stored_at.shape[0]
    diagonal = xp.sum(step_products[:, :depth] * backend.eye(depth), axis=0)
    unit = xp.where(curved, 1 / xp.sqrt(xp.where(curved, diagonal, 1.0)), 0.0)[:, None]
    loop = _unit_triangular_inverse(backend, unit * step_products[:, :depth] * unit.T, stored_at - xp.min(stored_at))

    seen = loop @ ((unit * step_products) @ vectors)
    unseen = vectors - backend.pad(unit * seen, 0, 0, 1)
    products = (scale * gram) @ unseen
    on_steps = unit * (loop.T @ (seen - unit * products[:depth, :]))
    return on_steps, scale * unseen, seen.T @ seen + unseen.T @ products


def with_pair(backend: Backend, curvature: Curvature, products: Small, eps: float) -> Curvature:
    """The oldest pair replaced by a new one (t, y), given the products of all stored vectors with t, y and d."""
    xp, depth, slot = backend.xp, curvature.stored_at.shape[0], backend.xp.argmin(curvature.stored_at)
    steps, falls = products[:depth, :], products[depth:, :]
    new, column = backend.arange(depth) == slot, backend.arange(depth + 1) == slot
    tt, ty, td = (backend.row(steps[:, k], slot) for k in range(3))
    yy, yd = (backend.row(falls[:, k], slot) for k in (1, 2))

    step_row, fall_row = _appended(backend, falls[:, 0], td), _appended(backend, falls[:, 1], yd)
    curved = ty > eps * xp.sqrt(tt) * xp.sqrt(yy)
    return Curvature(
        step_products=xp.where(new[:, None], step_row, xp.where(column, steps[:, 1:2], curvature.step_products)),
        gram=xp.where(column[:, None], fall_row, xp.where(column, fall_row[:, None], curvature.gram)),
        stored_at=xp.where(new, curvature.stored_at + depth, curvature.stored_at),
        curved=xp.where(new, curved, curvature.curved),
        scale=xp.where(curved, backend.ratio(ty, yy), xp.minimum(2 * curvature.scale, 1 / eps)),
    )


def with_displacement(backend: Backend, curvature: Curvature, products: Small, dd: Scalar) -> Curvature:
    """The basis ending in a new d, given its products with all stored vectors and with itself."""
    xp, depth = backend.xp, curvature.stored_at.shape[0]
    last, new_row = backend.arange(depth + 1) == depth, _appended(backend, products[depth:], dd)
    return curvature._replace(
        step_products=xp.where(last, products[:depth, None], curvature.step_products),
        gram=xp.where(last[:, None], new_row, xp.where(last, new_row[:, None], curvature.gram)),
    )


def _appended(backend: Backend, vector: Small, last: Scalar) -> Small:
    return backend.xp.concat([vector, backend.xp.reshape(last, (1,))])
