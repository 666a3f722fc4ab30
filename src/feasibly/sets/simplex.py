"""x >= 0 and sum x = total."""

from typing import Any

from feasibly.backends.base import Backend
from feasibly.backends.inputs import as_radius
from feasibly.backends.tree import Array, Shape
from feasibly.sets.base import Family, require_real
from feasibly.sets.convex import ConvexSet
from feasibly.sets.l1 import above, shrinkage


class Simplex(ConvexSet):
    """Non-negative arrays whose entries add up to `total`.

    Examples
    --------
    >>> fs.sets.Simplex().project([1, 0.5, -2])
    array([0.75, 0.25, 0.  ])
    """

    def __init__(self, total: Any = 1.0) -> None:
        self.total = as_radius("total", total)

    def _bind(self, backend: Backend, shape: Shape, dtype: Any) -> Family:
        require_real(self, backend, dtype)
        return super()._bind(backend, shape, dtype)

    def nearest(self, x: Array, xp: Any) -> Array:
        return above(self._backend, x, shrinkage(self._backend, x, self.total))

    def _radius(self, shape: Shape) -> Array:
        return self._backend.widen(self.total)
