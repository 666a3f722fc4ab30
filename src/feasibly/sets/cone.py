"""|x[:-1]| <= x[-1]."""

from typing import Any

from feasibly.backends.base import Backend
from feasibly.backends.tree import Array, Shape
from feasibly.backends.vectors import norm
from feasibly.sets.base import Family, require_real
from feasibly.sets.convex import ConvexSet


class SecondOrderCone(ConvexSet):
    """Vectors whose last entry is at least the Euclidean norm of the others.

    Examples
    --------
    >>> fs.sets.SecondOrderCone().project([3, 4, 0])
    array([1.5, 2. , 2.5])
    """

    def _bind(self, backend: Backend, shape: Shape, dtype: Any) -> Family:
        require_real(self, backend, dtype)
        if len(shape) != 1:
            raise ValueError(f"SecondOrderCone needs a vector, but x has shape {shape}")
        return super()._bind(backend, shape, dtype)

    def nearest(self, x: Array, xp: Any) -> Array:
        backend = self._backend
        length, height = backend.cast(norm(backend, x[:-1]), x.dtype), x[-1:]
        level = xp.where(length + height <= 0, 0.0, (length + height) / 2)
        return xp.where(length <= height, x, xp.concat([backend.ratio(level, length) * x[:-1], level]))
