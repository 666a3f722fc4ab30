"""What the sets that bound each entry by itself share."""

from feasibly.backends.arrays import Array
from feasibly.core.vectors import dot, norm
from feasibly.sets.convex import ConvexSet
from feasibly.sets.cuts import Cut, Tilt, no_tilt, sum_error
from feasibly.sets.share import Share
from feasibly.sets.tolerance import worst_breach


class Separable(ConvexSet):
    """An interval for each entry."""

    _members = "entry"

    def _enclosure(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _breach(self, x: Array, blur: Array) -> Array:
        return worst_breach(self._backend, self._backend.xp.abs(self._nearest(x) - x), blur)

    def _stretch(self, units: Array) -> Array:
        return 1 / units

    def _stretched_share(self, x: Array, weights: Array, stretch: Array) -> Share:
        backend, xp, gap = self._backend, self._backend.xp, self._nearest(x) - x
        stretched, weight = gap * stretch, backend.widen(weights)
        squares, stretched_squares = dot(backend, gap, gap), dot(backend, stretched, stretched)
        plain = weight * squares, xp.sqrt(stretched_squares)
        return Share(weights * stretched * stretch, weight * stretched_squares, xp.sqrt(squares), plain=plain)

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
