"""All but a share of the entries lie within bounds: radiotherapy's dose-volume constraint."""

import math
import numbers
from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import move
from feasibly.core.checks import as_bounds, as_mask, check_fits
from feasibly.core.nodes import attach
from feasibly.operators.slabs import onto_interval
from feasibly.sets.base import Family, require_real
from feasibly.sets.convex import ConvexSet
from feasibly.sets.tolerance import breaches


class DoseVolume(ConvexSet):
    """At most a `share` of the entries lie outside ``lower <= x <= upper``.

    The set is not convex. It takes no part in any proof of emptiness, and no method is sure to find a point
    of it. To constrain the doses ``A x``, make it the target of a `Preimage`.

    Parameters
    ----------
    lower, upper : float or array
        As for `Box`.
    share : float
        From 0 to 1. The number of entries that it spares is rounded down.
    mask : array of bool, optional
        The entries that count, such as one organ's voxels. The others are free.

    Examples
    --------
    >>> fs.sets.DoseVolume(None, 20, share=0.25).project([10, 30, 25, 21])
    array([10., 30., 20., 20.])
    """

    _convex = False
    _sharp = True
    share: float
    mask: Array
    _spared: Array

    def __init__(self, lower: Any, upper: Any, *, share: float, mask: Any = True) -> None:
        self.lower, self.upper = as_bounds(lower, upper)
        if not isinstance(share, numbers.Real) or not 0 <= float(share) <= 1:
            raise ValueError(f"share must be a number from 0 to 1, not {share!r}")
        self.share = float(share)
        self.mask = as_mask("mask", mask)

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        require_real(self, backend, dtype)
        for name in ("lower", "upper", "mask"):
            check_fits(name, getattr(self, name), shape)
        xp = backend.xp
        counted = xp.sum(backend.widen(move(backend, self.mask))) * (math.prod(shape) // math.prod(self.mask.shape))
        spared = xp.floor(counted * (self.share * (1 + 2 * backend.eps(backend.wide))))  # 0.29 * 100 is below 29
        return attach(backend, self, dtype, _spared=backend.cast(spared, backend.index))

    def _held(self, misses: Array) -> Array:
        """Which entries must be within the bounds: those that count, except the ones that miss by most."""
        backend, xp = self._backend, self._backend.xp
        order = xp.argsort(-backend.flat(xp.where(self.mask, misses, -1.0)))
        return self.mask & xp.reshape(xp.argsort(order) >= self._spared, misses.shape)

    def nearest(self, x: Array, xp: Any) -> Array:
        clipped = onto_interval(self._backend, x, self.lower, self.upper)
        return xp.where(self._held(xp.abs(clipped - x)), clipped, x)

    def _breach(self, x: Array, blur: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        each = breaches(backend, xp.abs(backend.clip(x, self.lower, self.upper) - x), blur)
        return backend.widen(xp.max(xp.where(self._held(each), each, 0.0)))
