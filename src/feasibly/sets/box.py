"""lower <= x <= upper, entry by entry."""

import math
from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.core.checks import as_bounds, check_fits
from feasibly.operators.slabs import onto_interval
from feasibly.sets.base import Family, require_real
from feasibly.sets.separable import Separable, entrywise_sums


@tuned
def box_share(backend: Backend, x: Array, lower: Array, upper: Array, weight: Array, stretch: Array | None) -> Any:
    return entrywise_sums(backend, backend.clip(x, lower, upper) - x, weight, stretch)


class Box(Separable):
    """The one set ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : float or array
        They broadcast to x. None or infinity leaves a side open.

    Examples
    --------
    >>> fs.sets.Box(0, 1).project([-1, 0.5, 2])
    array([0. , 0.5, 1. ])
    """

    _sharp = True

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = as_bounds(lower, upper)

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        require_real(self, backend, dtype)
        check_fits("lower", self.lower, shape)
        check_fits("upper", self.upper, shape)
        return super()._bind(backend, shape, dtype)

    def nearest(self, x: Array, xp: Any) -> Array:
        return onto_interval(self._backend, x, self.lower, self.upper)

    def _sums(self, x: Array, weight: Array, stretch: Array | None) -> tuple[Array, Any, Any]:
        return box_share(self._backend, x, self.lower, self.upper, weight, stretch)

    def _enclosure(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def _radius(self, shape: Shape) -> Array:
        xp = self._backend.xp
        corner = self._backend.widen(xp.maximum(xp.abs(self.lower), xp.abs(self.upper)))
        return xp.sqrt(xp.mean(corner**2) * math.prod(shape))
