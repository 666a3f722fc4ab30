"""Balls of the L1 and L2,1 norms: the projection shrinks all lengths by one amount."""

from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.core.checks import as_axes
from feasibly.sets.ball import NormBall
from feasibly.sets.base import Family


@tuned
def shrinkage(backend: Backend, values: Array, total: Array) -> Array:
    """The level at which the parts of the values above it add up to `total`."""
    xp = backend.xp
    descending = -xp.sort(-backend.widen(backend.flat(values)))
    counts = backend.widen(backend.arange(descending.shape[0]) + 1)
    return backend.cast(xp.max((xp.cumulative_sum(descending) - backend.widen(total)) / counts), values.dtype)


def above(backend: Backend, values: Array, level: Array) -> Array:
    """The part of each value above the level. At the level its derivative is 0, where a maximum's would be a half."""
    return backend.xp.where(values <= level, 0.0, values - level)


class L1Ball(NormBall):
    """``sum |x - center| <= radius``. The arguments are as for `Ball`.

    Examples
    --------
    >>> fs.sets.L1Ball(1).project([2, -1.5, 0.1])
    array([ 0.75, -0.25,  0.  ])
    """

    def _lengths(self, offset: Array) -> Array:
        return self._backend.xp.abs(offset)

    def _norm(self, offset: Array) -> Array:
        return self._backend.xp.sum(self._lengths(offset), dtype=self._backend.wide)

    def _dual_norm(self, normal: Array) -> Array:
        return self._backend.xp.max(self._lengths(normal))

    def nearest(self, x: Array, xp: Any) -> Array:
        offset = x - self.center
        lengths = self._lengths(offset)
        level = shrinkage(self._backend, lengths, self.radius)
        shrunk = offset * self._backend.ratio(above(self._backend, lengths, xp.maximum(level, 0.0)), lengths)
        return xp.where((level <= 0) & (self.radius > 0), x, self.center + shrunk)


class L21Ball(L1Ball):
    """The Euclidean norms of ``x - center`` along `axis` add up to at most `radius`.

    Examples
    --------
    >>> fs.sets.L21Ball(5, axis=1).project([[6, 8], [0, 1]])
    array([[3., 4.],
           [0., 0.]])
    """

    def __init__(self, radius: Any, *, center: Any = 0.0, axis: int | Shape = 0) -> None:
        super().__init__(radius, center=center)
        self.axis = tuple(axis) if isinstance(axis, tuple | list) else axis

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        return super()._bind(backend, shape, dtype)._replace(axis=as_axes(self.axis, len(shape)))

    def _lengths(self, offset: Array) -> Array:
        backend = self._backend
        return backend.root(backend.xp.sum(backend.squares(offset), axis=self.axis, keepdims=True))
