"""The unitary discrete Fourier transform."""

import math
from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.core.checks import as_axes, as_shape
from feasibly.operators.base import Operator


def mirror_image(backend: Backend, transform: Array, axes: Shape) -> Array:
    """The entry at frequency -k, for each k."""
    return backend.xp.roll(backend.xp.flip(transform, axis=axes), (1,) * len(axes), axis=axes)


class Fourier(Operator):
    """``numpy.fft.fftn(x, axes=axes, norm="ortho")``.

    Parameters
    ----------
    shape : tuple of int
    axes : tuple of int, optional
        All by default.
    centered : bool
        Put the origin of both x and its transform at ``shape // 2``, as MRI does.

    Examples
    --------
    >>> (fs.operators.Fourier((4,)) @ [1, 1, 1, 1]).real
    array([2., 0., 0., 0.])
    """

    _complex = True

    def __init__(self, shape: Shape, *, axes: Shape | None = None, centered: bool = False) -> None:
        self.input_shape = self.output_shape = as_shape(shape)
        self.axes = as_axes(axes, len(self.input_shape))
        self.centered = bool(centered)

    def _transform(self, function: Any, array: Array) -> Array:
        backend = self._backend
        array = backend.cast(array, backend.complex_dtype(array.dtype))
        if not self.centered:
            return function(array, axes=self.axes, norm="ortho")
        shifted = backend.fft.ifftshift(array, axes=self.axes)
        return backend.fft.fftshift(function(shifted, axes=self.axes, norm="ortho"), axes=self.axes)

    def _forward(self, x: Array) -> Array:
        return self._transform(self._backend.fft.fftn, x)

    def _adjoint(self, y: Array) -> Array:
        return self._transform(self._backend.fft.ifftn, y)

    def _row_squares(self, real: DType) -> Array:
        return self._backend.full((self.shape[0],), 1.0)

    def _norm_squared(self, real: DType) -> Array:
        return self._backend.full((), 1.0)

    def _profile(self, power: float, real: DType) -> Operator:
        return _Totals(self, math.prod(self.input_shape[axis] for axis in self.axes) ** (-power / 2))


class _Totals(Operator):
    """A matrix of equal entries along a transform's axes."""

    def __init__(self, fourier: Fourier, entry: float) -> None:
        self.axes, self.entry, self._backend = fourier.axes, entry, fourier._backend
        self.input_shape = self.output_shape = fourier.input_shape

    def _forward(self, x: Array) -> Array:
        xp = self._backend.xp
        return xp.zeros_like(x) + self.entry * xp.sum(x, axis=self.axes, keepdims=True)

    def _adjoint(self, y: Array) -> Array:
        return self._forward(y)
