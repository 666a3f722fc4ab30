"""The ellipsoid of images whose patches have power only where a pilot's do."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.core.checks import as_axes, as_data, as_radius, check_fits, require
from feasibly.core.nodes import attach
from feasibly.core.vectors import dot, norm
from feasibly.operators.patches import SIDE, Shrinkage, dct_matrix, mixed, removed_from
from feasibly.sets.base import Family, require_real
from feasibly.sets.cuts import Cut, no_tilt, sum_error
from feasibly.sets.preimage import cut_share
from feasibly.sets.share import Share
from feasibly.sets.tolerance import size_share, worst_breach


class PatchBall(Family):
    """Images for which the sum of ``c**2 / (p**2 + floor)`` is at most ``radius**2``.

    Here c and p are the DCTs of x and of the pilot in sliding patches of 8 x 8, or 4 x 8 x 8 in a
    stack, without a patch's mean. Channels are transformed too, which parts brightness from colour. The sum is
    divided by the number of patches that hold a pixel, so an image as rough as the pilot adds up to at most 1 a pixel.
    It has no exact projection, so whatever `tol` is, the radius may be exceeded by at most a share `rtol`.

    Parameters
    ----------
    radius : float
    pilot : array
        An estimate of the image, in x's shape.
    floor : float or array
        Positive: about the variance of the pilot's error. An array broadcasts to x.
    axes : tuple of int, optional
        The two or three axes of space, all by default. The others are channels.

    Examples
    --------
    >>> stripes = np.tile([0.0, 0, 1, 1], (16, 4))
    >>> like_them = fs.sets.PatchBall(10, pilot=stripes, floor=1e-3)
    >>> like_them.contains(stripes), like_them.contains(stripes.T)
    (True, False)
    """

    _exact = False
    _order: Shape  # of x's axes, with the channels first
    _least: Array  # of the floors, whose inverse bounds the ellipsoid's matrix

    def __init__(self, radius: Any, *, pilot: Any, floor: Any, axes: Shape | None = None) -> None:
        self.radius = as_radius("radius", radius)
        self.pilot, self.floor = as_data("pilot", pilot, real=True), as_data("floor", floor, real=True)
        require(self.floor > 0, "floor is not positive")
        self.axes: Any = tuple(axes) if isinstance(axes, list) else axes

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        require_real(self, backend, dtype)
        axes = as_axes(self.axes, len(shape))
        if len(axes) not in (2, 3):
            raise ValueError(f"PatchBall needs two or three axes of space, not {len(axes)}")
        if tuple(self.pilot.shape) != shape:
            raise ValueError(f"pilot has shape {tuple(self.pilot.shape)}, but x has {shape}")
        check_fits("floor", self.floor, shape)
        order = (*(axis for axis in range(len(shape)) if axis not in axes), *axes)
        ball, xp = attach(backend, self, dtype, axes=axes, _order=order), backend.xp
        if ball.floor.ndim:  # mixing the channels mixes their floors
            floor = xp.mean(ball._stacked(xp.broadcast_to(ball.floor, shape)), axis=0, keepdims=True)
        else:
            floor = xp.reshape(backend.zeros((1,), dtype) + ball.floor, (1, 1, 1, 1))
        least = backend.widen(backend.read(xp.min(floor)))
        return ball._replace(pilot=ball._parted(ball.pilot), floor=floor, _least=least)

    def _stacked(self, x: Array) -> Array:
        """As (channels, planes, rows, columns)."""
        xp, space = self._backend.xp, (1, *(x.shape[axis] for axis in self.axes))[-3:]
        return xp.reshape(xp.permute_dims(x, self._order), (-1, *space))

    def _parted(self, x: Array) -> Array:
        stack = self._stacked(x)
        return mixed(self._backend, dct_matrix(stack.shape[0]), stack)

    def _slope(self, x: Array) -> tuple[Array, Array]:
        """G x and <x, G x> ** 0.5, for the ellipsoid's matrix G."""
        backend, xp, channels = self._backend, self._backend.xp, self.pilot.shape[0]
        x = x - xp.mean(x)  # G sends an offset to 0, but not its rounding error
        parts = removed_from(backend, self._parted(x), self.pilot, self.floor, np.ones((1, SIDE, SIDE)), Shrinkage())
        slope = xp.reshape(mixed(backend, dct_matrix(channels).T, parts), tuple(x.shape[axis] for axis in self._order))
        slope = xp.permute_dims(slope, tuple(map(self._order.index, range(x.ndim)))) * 1
        return slope, backend.root(xp.maximum(backend.read(dot(backend, x, slope)), 0.0))

    def _over(self, length: Array) -> Array:
        return self._backend.xp.maximum(length - self._backend.widen(self.radius), 0.0)

    def _share(self, x: Array, weights: Array) -> Share:
        backend, (slope, length) = self._backend, self._slope(x)
        over, scaled = self._over(length), backend.widen(weights) * self._least
        d = backend.times(-scaled * backend.ratio(over, length), slope)
        excess = backend.ratio(over, backend.widen(self.radius))
        return cut_share(backend, d, weights, lambda: (scaled * over**2, excess))

    def _allowance(self, blur: Array) -> Array:
        backend = self._backend
        moved = backend.read(norm(backend, blur)) / backend.xp.sqrt(self._least)
        return size_share(backend, blur.dtype) * backend.widen(self.radius) + moved

    def _breach(self, x: Array, blur: Array) -> Array:
        return worst_breach(self._backend, self._over(self._slope(x)[1]), self._allowance(blur))

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        """By Cauchy and Schwarz, every member z has <G x, z> <= radius <x, G x> ** 0.5."""
        backend, (slope, length) = self._backend, self._slope(x)
        over, error = self._over(length), sum_error(backend, x.dtype, SIDE**2)
        factor = backend.widen(weights * stretch**2) * self._least * backend.ratio(over, length)
        size = backend.read(norm(backend, x))
        slant = error * size / self._least
        limit = factor * (length * (self._allowance(blur) - over) + 2 * slant * size)
        return Cut(backend.times(factor, slope), limit, no_tilt(backend, x)._replace(overall=factor * slant))
