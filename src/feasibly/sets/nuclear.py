"""Matrices whose singular values add up to at most a radius."""

from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.core.vectors import safe_norm
from feasibly.sets.ball import NormBall, ball_breach
from feasibly.sets.base import Family
from feasibly.sets.l1 import above, shrinkage
from feasibly.sets.semidefinite import ramp_slopes


class NuclearBall(NormBall):
    """Matrices for which the singular values of ``x - center`` add up to at most `radius`.

    Examples
    --------
    >>> fs.sets.NuclearBall(2).project([[3, 0], [0, 2]])
    array([[1.5, 0. ],
           [0. , 0.5]])
    """

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        if len(shape) != 2:
            raise ValueError(f"NuclearBall needs a matrix, but x has shape {shape}")
        return super()._bind(backend, shape, dtype)

    def _norm(self, offset: Array) -> Array:
        return self._backend.xp.sum(self._backend.xp.linalg.svdvals(offset))

    def _dual_norm(self, normal: Array) -> Array:
        return self._backend.xp.linalg.svdvals(normal)[0]

    def _breach(self, x: Array, blur: Array) -> Array:
        backend, offset = self._backend, x - self.center
        # Singular values mix the entries, and each carries the rounding of all those that are off the centre.
        rounding = 2 * min(x.shape) ** 0.5 * safe_norm(backend, backend.xp.where(offset != 0, blur, 0.0))
        length = backend.widen(self._norm(offset))
        return ball_breach(backend, length, length - rounding, self.radius)

    def nearest(self, x: Array, xp: Any) -> Array:
        return self._backend.with_tangent(self._shrink, self._tangent)(x, self.center, self.radius)

    def _shrink(self, x: Array, center: Array, radius: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        left, values, right = xp.linalg.svd(x - center, full_matrices=False)
        kept = above(backend, values, xp.maximum(shrinkage(backend, values, radius), 0.0))
        # As for the semidefinite cone, the smaller part is the one rebuilt.
        mostly_in = 2 * kept[0] > values[0]
        part = (left * xp.where(mostly_in, kept - values, kept)) @ right
        return xp.where(mostly_in, x + part, center + part)

    def _tangent(self, arguments: tuple[Array, ...], changes: tuple[Array, ...]) -> Array:
        """By slopes between singular values, which unlike the vectors' derivatives hold where values repeat."""
        backend, xp, conj = self._backend, self._backend.xp, self._backend.conj
        (x, center, radius), change = arguments, changes[0] - changes[1]
        left, values, right = xp.linalg.svd(x - center, full_matrices=False)
        level = shrinkage(backend, values, radius)
        kept = above(backend, values, level)
        from_left, from_right = conj(left.T) @ change, change @ conj(right.T)
        core = from_left @ conj(right.T)
        active = backend.cast(backend.eye(values.shape[0]), values.dtype) * (kept > 0)
        rise = (xp.sum(active * backend.cast(core, values.dtype)) - changes[2]) / xp.maximum(xp.sum(active), 1.0)
        inner = (
            ramp_slopes(backend, values - level) * (core + conj(core.T)) / 2
            + backend.ratio(kept[:, None] + kept, values[:, None] + values) * (core - conj(core.T)) / 2
            - rise * active
        )
        shares = backend.ratio(kept, values)
        outer = ((from_right - left @ core) * shares) @ right + (left * shares) @ (from_left - core @ right)
        return xp.where((level <= 0) & (radius > 0), changes[0], changes[1] + left @ inner @ right + outer)
