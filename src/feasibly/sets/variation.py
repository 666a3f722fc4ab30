"""TV(x) <= radius: the preimage of an L2,1 ball under the gradient, in a form that kernels can fuse."""

from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.core.checks import as_axes, as_radius
from feasibly.core.nodes import attach
from feasibly.operators.gradient import Gradient, differences, differences_adjoint
from feasibly.sets.base import Family
from feasibly.sets.cuts import Cut, cut_of
from feasibly.sets.l1 import L21Ball, shrinkage
from feasibly.sets.preimage import Preimage, cut_share
from feasibly.sets.share import Share
from feasibly.sets.tolerance import size_share, worst_breach


def _joined(ndim: int, axes: Shape) -> Shape:
    """The gradient's axes of direction and channel."""
    return 0, *(axis + 1 for axis in range(ndim) if axis not in axes)


def _slopes(backend: Backend, x: Array, axes: Shape) -> tuple[Array, Array]:
    """The gradient, and its length at each place over all directions and channels."""
    gradient = differences(backend, x, axes)
    joined = _joined(x.ndim, axes)
    return gradient, backend.xp.sqrt(backend.xp.sum(backend.squares(gradient), axis=joined, keepdims=True))


@tuned
def slope_lengths(backend: Backend, x: Array, axes: Shape) -> Array:
    """The terms of the total variation, flat."""
    return backend.flat(_slopes(backend, x, axes)[1])


@tuned
def variation_share(backend: Backend, x: Array, axes: Shape, radius: Array, weight: Array) -> Any:
    """With r the step from the gradient to the ball: weight * Gradient.H r, then to be read, |r|^2 and TV(x)."""
    xp = backend.xp
    gradient, lengths = _slopes(backend, x, axes)
    removed = xp.minimum(lengths, xp.maximum(shrinkage(backend, lengths, radius), 0.0))
    d = differences_adjoint(backend, gradient * (-weight * backend.ratio(removed, lengths)), axes)
    return d, xp.sum(removed * removed, dtype=backend.wide), xp.sum(lengths, dtype=backend.wide)


@tuned
def huber_share(backend: Backend, x: Array, axes: Shape, huber_threshold: Array, weight: Array) -> Any:
    """Minus the gradient of weight / 2 times the sum of Huber's function of the slopes; and to be read, that sum.

    The function is the square up to the threshold, and goes on straight from there.
    """
    xp = backend.xp
    gradient, lengths = _slopes(backend, x, axes)
    capped = xp.minimum(lengths, huber_threshold)
    d = differences_adjoint(backend, gradient * (-weight * backend.ratio(capped, lengths)), axes)
    return d, xp.sum(capped * (2 * lengths - capped), dtype=backend.wide)


class TotalVariationBall(Family):
    """Arrays whose isotropic total variation, by forward differences, is at most `radius`.

    It has no exact projection, so whatever `tol` is, the radius may be exceeded by at most a share `rtol`.

    Parameters
    ----------
    radius : float
    axes : tuple of int, optional
        The axes of space, all by default. The others are channels, which share their edges.

    Examples
    --------
    >>> fs.sets.TotalVariationBall(2).contains([0, 1, 1, 0])
    True
    """

    _exact = False
    _shape: Shape

    def __init__(self, radius: Any, *, axes: Shape | None = None) -> None:
        self.radius = as_radius("radius", radius)
        self.axes: Any = tuple(axes) if isinstance(axes, list) else axes

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        axes = as_axes(self.axes, len(shape))
        if not axes:
            raise ValueError("TotalVariationBall needs at least one axis of space")
        return attach(backend, self, dtype, axes=axes, _shape=shape)

    def _share(self, x: Array, weights: Array) -> Share:
        backend, scaled = self._backend, weights / (4 * len(self.axes))
        d, squares, variation = variation_share(backend, x, self.axes, self.radius, scaled)
        radius = backend.widen(self.radius)

        def measure() -> tuple[Array, Array]:
            excess = backend.ratio(backend.read(variation) - radius, radius)
            return backend.widen(scaled) * backend.read(squares), excess

        return cut_share(backend, d, weights, measure)

    def _unfused(self) -> Any:
        ball = L21Ball(1.0, axis=_joined(len(self._shape), self.axes))._replace(radius=self.radius)
        return Preimage(Gradient(self._shape, axes=self.axes), ball)._bind(
            self._backend, self._shape, self.radius.dtype
        )

    def _breach(self, x: Array, blur: Array) -> Array:
        backend = self._backend
        over = backend.xp.sum(slope_lengths(backend, x, self.axes), dtype=backend.wide) - backend.widen(self.radius)
        # The radius alone settles most cases, without arrays of the gradient's size.
        rough = worst_breach(backend, over, size_share(backend, x.dtype) * backend.widen(self.radius))
        return backend.when(~(rough < 1) | (self.radius == 0), lambda _: self._unfused()._breach(x, blur), rough)

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        return cut_of(self._unfused(), x, weights, stretch, blur)

    def _can_shift(self) -> bool:
        return True

    def _shifted(self, shift: Array) -> Family:
        return self._unfused()._shifted(shift)

    def _next_shift(self, x: Array, shift: Array) -> Array:
        return self._unfused()._next_shift(x, shift)
