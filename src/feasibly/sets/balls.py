"""|x - center_j| <= radius_j for many j."""

import math
from typing import Any

import numpy as np

from feasibly.backends.base import Backend, tuned
from feasibly.backends.inputs import as_floats, as_radius, check_fits
from feasibly.backends.selector import attach, backend_of, move
from feasibly.backends.tree import Array, Shape
from feasibly.backends.vectors import norm
from feasibly.operators.dense import dense_row_squares, move_rows, require_finite_rows
from feasibly.sets.ball import nearest_in_ball
from feasibly.sets.base import Family, Share, require_room, sweep_members


@tuned
def balls_share(backend: Backend, centers: Array, radii: Array, x: Array, weights: Array) -> Any:
    """The flat d, the s and the largest distance."""
    xp = backend.xp
    weights = xp.broadcast_to(weights, radii.shape)
    d, s, largest = xp.zeros_like(x), backend.zeros(()), backend.zeros(())
    for rows in backend.row_chunks(centers):
        offsets = backend.cast(centers[rows, :], x.dtype) - x
        lengths = xp.sqrt(xp.sum(backend.squares(offsets), axis=1))
        distances = xp.maximum(lengths - radii[rows], 0.0)
        pulls = weights[rows] * distances
        d = d + xp.sum(backend.ratio(pulls, lengths)[:, None] * offsets, axis=0)
        s = s + xp.sum(pulls * distances, dtype=backend.wide)
        largest = xp.maximum(largest, backend.widen(xp.max(distances)))
    return d, s, largest


@tuned
def balls_sweep(backend: Backend, centers: Array, radii: Array, x: Array, order: Array, relaxation: float) -> Any:
    def step(member: Array, point: Array) -> Array:
        offset = backend.cast(backend.row(centers, member), x.dtype) - point
        length = norm(backend, offset)
        distance = backend.xp.maximum(length - backend.widen(backend.row(radii, member)), 0.0)
        return backend.times(relaxation * backend.ratio(distance, length), offset)

    return sweep_members(backend, step, x, order)


class Balls(Family):
    """Euclidean balls, one for each centre.

    Parameters
    ----------
    centers : array
        Of shape (balls, *x.shape), or x's shape for one ball. It is not copied.
    radii : float or array
        One for all, or one each.

    Examples
    --------
    >>> fs.sets.Balls([[0, 0], [1, 0]], 1).contains([0.5, 0.5])
    True
    """

    _sharp = True
    _extent: tuple[Array, Array]

    def __init__(self, centers: Any, radii: Any) -> None:
        centers = as_floats("centers", centers)
        if centers.ndim == 0 or 0 in centers.shape:
            raise ValueError(f"centers must have one row for each ball, not shape {tuple(centers.shape)}")
        self.centers = centers[None, :] if centers.ndim == 1 else centers
        self._size = self.centers.shape[0]
        require_finite_rows("centers", backend_of(centers).xp.reshape(self.centers, (self._size, -1)))
        self.radii = as_radius("radii", radii, single=False)
        check_fits("radii", self.radii, (self._size,), "the list of centers")

    def _bind(self, backend: Backend, shape: Shape, dtype: Any) -> Family:
        xp, own = backend.xp, tuple(self.centers.shape)
        if own[1:] != shape and own[1:] != (math.prod(shape),):
            raise ValueError(f"centers has shape {own}, but x of shape {shape} needs {(self._size, *shape)}")
        centers = xp.reshape(move_rows(backend, self.centers, dtype), (self._size, -1))
        require_room("centers", centers, backend, dtype)
        radii = move(backend, self.radii, dtype) + backend.zeros((self._size,), backend.real_dtype(dtype))
        norms = xp.sqrt(dense_row_squares(backend, centers))
        extent = xp.max(norms), xp.min(norms + backend.widen(radii))
        return attach(backend, self, dtype, centers=centers, radii=radii, _extent=extent)

    def _share(self, x: Array, weights: Array) -> Share:
        d, s, distance = balls_share(self._backend, self.centers, self.radii, self._backend.flat(x), weights)
        return Share(self._backend.xp.reshape(d, x.shape), s, distance)

    def _nearest(self, x: Array) -> Array:
        center = self._backend.xp.reshape(self._backend.cast(self.centers, x.dtype), x.shape)
        return nearest_in_ball(self._backend, x, center, self.radii[0])

    def _magnitude(self) -> Array:
        return self._extent[0]

    def _radius(self, shape: Shape) -> Array:
        return self._extent[1]

    def _block(self, index: int, count: int) -> tuple[Family | None, Any]:
        members = np.arange(index, self._size, count)
        if not members.size:
            return None, members
        radii = self.radii[index::count] if tuple(self.radii.shape) == (self._size,) else self.radii
        return self._replace(centers=self.centers[index::count, ...], radii=radii, _size=members.size), members

    def _can_shift(self) -> bool:
        return True

    def _shifted(self, shift: Array) -> Family:
        return self._replace(radii=self.radii - shift)

    def _next_shift(self, x: Array, shift: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        offsets = (
            backend.cast(self.centers[rows, :], x.dtype) - backend.flat(x) for rows in backend.row_chunks(self.centers)
        )
        lengths = xp.concat([xp.sqrt(xp.sum(backend.squares(offset), axis=1)) for offset in offsets])
        return backend.clip(lengths - self.radii + shift, 0.0, self.radii)

    def _sweep(self, x: Array, order: Array, relaxation: float, reflect: bool) -> tuple[Array, Array]:
        backend = self._backend
        point, moved = balls_sweep(backend, self.centers, self.radii, backend.flat(x), order, relaxation)
        return backend.xp.reshape(point, x.shape), moved
