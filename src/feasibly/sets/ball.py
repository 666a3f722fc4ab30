"""|x - center| <= radius in the Euclidean norm, and what all norm balls share."""

import math
from collections.abc import Callable
from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.core.checks import as_data, as_radius, check_fits
from feasibly.core.nodes import attach
from feasibly.core.vectors import dot, norm, safe_norm
from feasibly.sets.base import Family, require_room
from feasibly.sets.convex import ConvexSet
from feasibly.sets.cuts import Tilt, round_support
from feasibly.sets.share import Figures, Share
from feasibly.sets.tolerance import size_share, worst_breach


class NormBall(ConvexSet):
    """A ball of a norm that is nowhere below the Euclidean one."""

    def __init__(self, radius: Any, *, center: Any = 0.0) -> None:
        self.radius = as_radius("radius", radius)
        self.center = as_data("center", center)

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        check_fits("center", self.center, shape)
        ball = attach(backend, self, dtype, _entries=math.prod(shape))
        require_room("center", ball.center, backend, dtype)
        return ball

    _entries: int

    def _norm(self, offset: Array) -> Array:
        raise NotImplementedError

    def _dual_norm(self, normal: Array) -> Array:
        raise NotImplementedError

    def _breach(self, x: Array, blur: Array) -> Array:
        backend, sizes = self._backend, self._backend.xp.abs(x - self.center)
        # Each entry's blur brings that entry nearer to the centre, and excuses no other.
        nearer = self._norm(backend.xp.maximum(sizes - blur, 0.0))
        return ball_breach(backend, self._norm(sizes), nearer, self.radius)

    def _support(self, x: Array, weights: Array, normal: Array, tilt: Tilt, blur: Array) -> Array:
        backend = self._backend
        radius = backend.widen(self.radius) * (1 + backend.eps(x.dtype))
        blur = blur + backend.eps(x.dtype) * backend.xp.abs(self.center)
        extent = radius * backend.widen(self._dual_norm(normal))
        return round_support(backend, self.center - x, radius, extent, normal, tilt, blur)

    def _magnitude(self) -> Array:
        return norm(self._backend, self.center) * math.sqrt(self._entries / math.prod(self.center.shape))

    def _radius(self, shape: Shape) -> Array:
        return self._magnitude() + self._backend.widen(self.radius)

    def _excess(self, x: Array) -> Callable[[Figures], Array]:
        backend, radius, length = self._backend, self._backend.widen(self.radius), self._norm(x - self.center)
        return lambda figures: backend.ratio(backend.widen(backend.read(length)) - radius, radius)


def ball_breach(backend: Backend, lengths: Array, nearer: Array, radii: Array) -> Array:
    """From the norms of a point's offsets, and of the least that its blur can make them."""
    share = size_share(backend, radii.dtype)
    lengths, nearer, radii = (backend.widen(part) for part in (lengths, nearer, radii))
    return worst_breach(backend, lengths - radii, share * radii + (lengths - nearer))


@tuned
def ball_share(backend: Backend, x: Array, center: Array, radius: Array, weight: Array) -> tuple[Array, Array]:
    """d; and to be read, the squared distance from the centre."""
    offset = center - x
    squares = dot(backend, offset, offset)
    length = backend.xp.sqrt(squares)
    distance = backend.xp.maximum(length - backend.widen(radius), 0.0)
    return backend.times(backend.widen(weight) * backend.ratio(distance, length), offset), squares


class Ball(NormBall):
    """The Euclidean (L2) ball ``|x - center| <= radius``.

    Parameters
    ----------
    radius : float
    center : float or array
        It broadcasts to x.

    Examples
    --------
    >>> fs.sets.Ball(1).project([3, 4])
    array([0.6, 0.8])
    """

    _sharp = True

    def _norm(self, offset: Array) -> Array:
        return safe_norm(self._backend, offset)

    def _dual_norm(self, normal: Array) -> Array:
        return self._norm(normal)

    def nearest(self, x: Array, xp: Any) -> Array:
        return nearest_in_ball(self._backend, x, self.center, self.radius)

    def _share(self, x: Array, weights: Array) -> Share:
        backend, (d, squares) = self._backend, ball_share(self._backend, x, self.center, self.radius, weights)

        def measure() -> Figures:
            distance = backend.xp.maximum(backend.xp.sqrt(backend.read(squares)) - backend.widen(self.radius), 0.0)
            return Figures(backend.widen(weights) * distance**2, distance)

        return Share(d, measure)

    def _excess(self, x: Array) -> Callable[[Figures], Array]:
        return lambda figures: self._backend.ratio(figures.distance, self._backend.widen(self.radius))


def nearest_in_ball(backend: Backend, x: Array, center: Array, radius: Array) -> Array:
    length, radius = norm(backend, x - center), backend.widen(radius)
    inside = (length <= radius) & (radius > 0)
    return backend.xp.where(inside, x, center + backend.times(backend.ratio(radius, length), x - center))
