"""|x - center_j| <= radius_j for many j."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape, added
from feasibly.backends.base import Backend, tuned
from feasibly.backends.selector import backend_of, move
from feasibly.core.checks import as_floats, as_radius, check_fits
from feasibly.core.nodes import attach
from feasibly.core.vectors import norm
from feasibly.operators.dense import dense_row_squares, move_rows, require_finite_rows
from feasibly.sets.ball import ball_breach, nearest_in_ball
from feasibly.sets.base import Family, require_room
from feasibly.sets.cuts import Cut, Tilt, no_tilt, round_support, sum_error
from feasibly.sets.share import Share
from feasibly.sets.stretching import stretched_share
from feasibly.sets.sweeps import sweep_members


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
    _members = "ball"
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

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        xp, given = backend.xp, tuple(self.centers.shape)
        if given[1:] != shape and given[1:] != (math.prod(shape),):
            raise ValueError(f"centers has shape {given}, but x of shape {shape} needs {(self._size, *shape)}")
        centers = xp.reshape(move_rows(backend, self.centers, dtype), (self._size, -1))
        require_room("centers", centers, backend, dtype)
        radii = move(backend, self.radii, dtype) + backend.zeros((self._size,), backend.real_dtype(dtype))
        norms = xp.sqrt(dense_row_squares(backend, centers))
        extent = xp.max(norms), xp.min(norms + backend.widen(radii))
        return attach(backend, self, dtype, centers=centers, radii=radii, _extent=extent)

    def _share(self, x: Array, weights: Array) -> Share:
        d, s, distance = balls_share(self._backend, self.centers, self.radii, self._backend.flat(x), weights)
        return Share.of(self._backend, self._backend.xp.reshape(d, x.shape), s, distance)

    def _nearest(self, x: Array) -> Array:
        center = self._backend.xp.reshape(self._backend.cast(self.centers, x.dtype), x.shape)
        return nearest_in_ball(self._backend, x, center, self.radii[0])

    def _lengths(self, x: Array, reduce: Callable[[Array], Array] = lambda offsets: offsets) -> Array:
        """The norm of each centre's offset from x, after `reduce`."""
        backend, xp = self._backend, self._backend.xp
        chunks = (backend.cast(self.centers[rows, :], x.dtype) for rows in backend.row_chunks(self.centers))
        return xp.concat([xp.sqrt(xp.sum(backend.squares(reduce(c - backend.flat(x))), axis=1)) for c in chunks])

    def _breach(self, x: Array, blur: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        nearer = self._lengths(x, lambda offsets: xp.maximum(xp.abs(offsets) - backend.flat(blur), 0.0))
        return ball_breach(backend, self._lengths(x), nearer, self.radii)

    def _multipliers(self, lengths: Array, weights: Array) -> Array:
        """Shares of the balls by their pull on x; the smallest one alone if none pulls."""
        backend, xp = self._backend, self._backend.xp
        pulls = weights * backend.ratio(xp.maximum(lengths - self.radii, 0.0), lengths)
        smallest = backend.cast(self.radii == xp.min(self.radii), pulls.dtype)
        pulls = xp.where(xp.any(pulls > 0), pulls, smallest)
        return pulls / xp.sum(pulls)

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        normal, tilt = -stretched_share(self, x, weights, stretch).d, no_tilt(self._backend, x)
        limit = self._support(x, weights, normal, tilt, blur)
        return Cut(normal, limit, tilt, self._multipliers(self._lengths(x), weights))

    def _support(self, x: Array, weights: Array, normal: Array, tilt: Tilt, blur: Array) -> Array:
        """That of the one ball in which the weighted mean of |z - center|^2 - radius^2 is at most 0."""
        backend, xp, lengths = self._backend, self._backend.xp, self._lengths(x)
        shares = self._multipliers(lengths, weights)
        offset = added(
            xp.sum(shares[rows][:, None] * (backend.cast(self.centers[rows, :], x.dtype) - backend.flat(x)), axis=0)
            for rows in backend.row_chunks(self.centers)
        )
        shares, lengths = backend.widen(shares), backend.widen(lengths)
        grown = backend.widen(self.radii) + norm(backend, blur) + backend.eps(x.dtype) * (norm(backend, x) + lengths)
        grown = xp.where(shares > 0, grown, 0.0)  # an infinite radius has no share
        error = sum_error(backend, x.dtype, self._size + 1024) * xp.sum(shares * (grown**2 + lengths**2))
        squared = xp.sum(shares * (grown**2 - lengths**2)) + norm(backend, offset) ** 2 + error
        radius = xp.sqrt(xp.maximum(squared, 0.0)) + backend.ratio(error, xp.sum(shares * (grown + lengths)))
        extent = radius * norm(backend, normal)
        support = round_support(backend, xp.reshape(offset, x.shape), radius, extent, normal, tilt, 0 * blur)
        # If that ball is empty, any limit holds.
        return xp.where(squared < 0, support + squared - 2 * xp.abs(support), support)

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
        return self._backend.clip(self._lengths(x) - self.radii + shift, 0.0, self.radii)

    def _sweep(self, x: Array, order: Array, relaxation: float, reflect: bool) -> tuple[Array, Array]:
        backend = self._backend
        point, moved = balls_sweep(backend, self.centers, self.radii, backend.flat(x), order, relaxation)
        return backend.xp.reshape(point, x.shape), moved
