"""What the sets that bound each entry by itself share."""

from typing import Any

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.core.vectors import dot, norm, squared_norm
from feasibly.sets.convex import ConvexSet
from feasibly.sets.cuts import Cut, Tilt, no_tilt, sum_error
from feasibly.sets.share import Figures, Share
from feasibly.sets.tolerance import worst_breach


def entrywise_sums(backend: Backend, gap: Array, weight: Array, stretch: Array | None) -> tuple[Array, Any, Any]:
    """d; and to be read, the squared distance without the stretch and with it."""
    squares = squared_norm(backend, gap)
    if stretch is None:
        return weight * gap, squares, squares
    return weight * (gap * stretch) * stretch, squares, squared_norm(backend, gap * stretch)


class Separable(ConvexSet):
    """An interval for each entry."""

    _members = "entry"

    def _enclosure(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _breach(self, x: Array, blur: Array) -> Array:
        return worst_breach(self._backend, self._backend.xp.abs(self._nearest(x) - x), blur)

    def _stretch(self, units: Array) -> Array:
        return 1 / units

    def _sums(self, x: Array, weight: Array, stretch: Array | None) -> tuple[Array, Any, Any]:
        return entrywise_sums(self._backend, self._nearest(x) - x, weight, stretch)

    def _share(self, x: Array, weights: Array) -> Share:
        return self._weighed(*self._sums(x, weights, None)[:2], weights)

    def _stretched_share(self, x: Array, weights: Array, stretch: Array) -> Share:
        backend, (d, *sums) = self._backend, self._sums(x, weights, stretch)

        def measure() -> Figures:
            (squares, stretched), weight, sqrt = map(backend.read, sums), backend.widen(weights), backend.xp.sqrt
            return Figures(weight * stretched, sqrt(squares), plain=(weight * squares, sqrt(stretched)))

        return Share(d, measure)

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        backend, share = self._backend, self._stretched_share(x, weights, stretch)
        limit = dot(backend, backend.xp.abs(share.d), blur) - (1 - sum_error(backend, x.dtype, 1024)) * share.s
        return Cut(-share.d, limit, no_tilt(backend, x))

    def _support(self, x: Array, weights: Array, normal: Array, tilt: Tilt, blur: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        if backend.is_complex(x.dtype):
            return backend.full((), xp.inf)
        lower, upper = self._enclosure()
        ends = lower - x - blur, upper - x + blur
        unsure = tilt.entrywise + sum_error(backend, x.dtype, 1024) * xp.abs(normal)

        def at(end: Array) -> Array:
            slope = normal + xp.sign(end) * unsure
            return xp.where(slope == 0, 0.0, slope * end)

        reach = norm(backend, xp.maximum(xp.abs(ends[0]), xp.abs(ends[1])))
        most = xp.sum(xp.maximum(at(ends[0]), at(ends[1])), dtype=backend.wide)
        return most + xp.where(tilt.overall > 0, tilt.overall * reach, 0.0)
