"""|x[:-1]| <= x[-1]."""

import math
from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.core.nodes import attach
from feasibly.core.vectors import norm
from feasibly.sets.base import Family, require_real
from feasibly.sets.convex import ConvexSet


class SecondOrderCone(ConvexSet):
    """Vectors whose last entry is at least the Euclidean norm of the others.

    Examples
    --------
    >>> fs.sets.SecondOrderCone().project([3, 4, 0])
    array([1.5, 2. , 2.5])
    """

    _least: Array

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        require_real(self, backend, dtype)
        if len(shape) != 1:
            raise ValueError(f"SecondOrderCone needs a vector, but x has shape {shape}")
        unbounded = backend.full(shape, math.inf, dtype)
        least = backend.xp.where(backend.arange(shape[0]) == shape[0] - 1, 0.0, -unbounded)
        return attach(backend, self, dtype, _least=least)

    def nearest(self, x: Array, xp: Any) -> Array:
        backend = self._backend
        length, height = backend.cast(norm(backend, x[:-1]), x.dtype), x[-1:]
        level = xp.where(length + height <= 0, 0.0, (length + height) / 2)
        return xp.where(length <= height, x, xp.concat([backend.ratio(level, length) * x[:-1], level]))

    def _enclosure(self) -> tuple[Array, Array]:
        return self._least, self._backend.full((), math.inf, self._least.dtype)
