"""Forward differences."""

import operator
from collections.abc import Callable

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.core.checks import as_axes, as_shape
from feasibly.operators.base import Operator

Join = Callable[[Array, Array], Array]


def _trim(array: Array, axis: int, *, first: bool) -> Array:
    """Drop the first or the last entry along an axis."""
    kept = slice(1, None) if first else slice(0, array.shape[axis] - 1)
    return array[(*[slice(None)] * axis, kept, ...)]


def differences(backend: Backend, x: Array, axes: Shape, join: Join = operator.sub) -> Array:
    steps = (join(_trim(x, axis, first=True), _trim(x, axis, first=False)) for axis in axes)
    return backend.xp.stack([backend.pad(step, axis, 0, 1) for step, axis in zip(steps, axes, strict=True)])


def differences_adjoint(backend: Backend, y: Array, axes: Shape, join: Join = operator.sub) -> Array:
    flows = (_trim(y[k, ...], axis, first=False) for k, axis in enumerate(axes))
    parts = [join(backend.pad(f, axis, 1, 0), backend.pad(f, axis, 0, 1)) for f, axis in zip(flows, axes, strict=True)]
    return sum(parts[1:], parts[0])


def laplacian_at(frequencies: list[np.ndarray]) -> np.ndarray:
    """The power that the differences pass, on the grid of each axis's frequencies in cycles a pixel."""
    return np.sum(np.meshgrid(*(4 * np.sin(np.pi * one) ** 2 for one in frequencies), indexing="ij"), axis=0)


class Gradient(Operator):
    """Forward differences along each axis, stacked on a new first axis. The last one along an axis is 0.

    Parameters
    ----------
    shape : tuple of int
    axes : tuple of int, optional
        All by default.

    Examples
    --------
    >>> fs.operators.Gradient((4,)) @ [0, 1, 4, 9]
    array([[1., 3., 5., 0.]])
    """

    _join: Join = staticmethod(operator.sub)

    def __init__(self, shape: Shape, *, axes: Shape | None = None) -> None:
        self.input_shape = as_shape(shape)
        self.axes = as_axes(axes, len(self.input_shape))
        self.output_shape = (len(self.axes), *self.input_shape)

    def _forward(self, x: Array) -> Array:
        return differences(self._backend, x, self.axes, self._join)

    def _adjoint(self, y: Array) -> Array:
        return differences_adjoint(self._backend, y, self.axes, self._join)

    def _row_squares(self, real: DType) -> Array:
        backend, twos = self._backend, self._backend.full(self.input_shape, 2.0)
        return backend.flat(backend.xp.stack([backend.pad(_trim(twos, a, first=True), a, 0, 1) for a in self.axes]))

    def _norm_squared(self, real: DType) -> Array:
        return self._backend.full((), 4.0 * len(self.axes))

    def _profile(self, power: float, real: DType) -> Operator:
        return self._replace(_join=operator.add)
