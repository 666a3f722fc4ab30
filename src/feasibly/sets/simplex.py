"""x >= 0 and sum x = total."""

from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.core.checks import as_radius
from feasibly.core.vectors import dot, norm
from feasibly.sets.base import Family, require_real
from feasibly.sets.convex import ConvexSet
from feasibly.sets.cuts import Tilt, round_support
from feasibly.sets.l1 import above, shrinkage
from feasibly.sets.share import Figures, Share
from feasibly.sets.tolerance import size_share, worst_breach


class Simplex(ConvexSet):
    """Non-negative arrays whose entries add up to `total`.

    Examples
    --------
    >>> fs.sets.Simplex().project([1, 0.5, -2])
    array([0.75, 0.25, 0.  ])
    """

    def __init__(self, total: Any = 1.0) -> None:
        self.total = as_radius("total", total)

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        require_real(self, backend, dtype)
        return super()._bind(backend, shape, dtype)

    def nearest(self, x: Array, xp: Any) -> Array:
        return above(self._backend, x, shrinkage(self._backend, x, self.total))

    def _breach(self, x: Array, blur: Array) -> Array:
        backend, xp, total = self._backend, self._backend.xp, self._backend.widen(self.total)
        allowed = size_share(backend, x.dtype) * total + xp.sum(blur, dtype=backend.wide)
        off = xp.abs(xp.sum(x, dtype=backend.wide) - total)
        return xp.maximum(worst_breach(backend, off, allowed), worst_breach(backend, -x, blur))

    def _stretch(self, units: Array) -> Array:
        return 1 / units

    def _stretched_share(self, x: Array, weights: Array, stretch: Array) -> Share:
        """The projection in other units has no closed form, so the signs and the sum count as two sets."""
        backend, xp, plain = self._backend, self._backend.xp, self._share(x, weights)
        below, length = xp.maximum(-x, 0.0) * stretch, norm(backend, 1 / stretch)
        off = (backend.widen(self.total) - xp.sum(x, dtype=backend.wide)) / length
        d, squares = below * stretch + backend.cast(off / length, x.dtype), dot(backend, below, below) + off**2
        unit = xp.all(stretch == 1)

        def measure() -> Figures:
            total, (s, distance, *_) = backend.read(squares), plain.figures()
            split = backend.widen(weights) * total, xp.sqrt(total)
            stretched_s, gap = backend.choose(backend.read(unit), (s, distance), split)
            return Figures(stretched_s, distance, plain=(s, gap))

        return Share(xp.where(unit, plain.d, weights * d), measure)

    def _enclosure(self) -> tuple[Array, Array]:
        return 0 * self.total, self.total

    def _support(self, x: Array, weights: Array, normal: Array, tilt: Tilt, blur: Array) -> Array:
        backend, total = self._backend, self._backend.widen(self.total)
        return round_support(backend, -x, total, total * backend.widen(backend.xp.max(normal)), normal, tilt, blur)

    def _radius(self, shape: Shape) -> Array:
        return self._backend.widen(self.total)
