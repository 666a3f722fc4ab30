"""Entry-by-entry products."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.selector import backend_of
from feasibly.core.checks import as_data, as_mask, as_shape
from feasibly.operators.base import Operator, Product, powers


class Multiply(Operator):
    """``factors * x``, with broadcasting: coil sensitivities, or a weight for each sample.

    Parameters
    ----------
    factors : array
        Real or complex.
    shape : tuple of int, optional
        The shape of x; that of `factors` by default.

    Examples
    --------
    >>> fs.operators.Multiply([[1, 2], [3, 4]], (2,)) @ [1, 10]
    array([[ 1., 20.],
           [ 3., 40.]])
    """

    _has_units = True

    def __init__(self, factors: Any, shape: Shape | None = None) -> None:
        self.factors = as_data("factors", factors)
        self.input_shape = as_shape(self.factors.shape if shape is None else shape)
        try:
            self.output_shape = np.broadcast_shapes(tuple(self.factors.shape), self.input_shape)
        except ValueError:
            raise ValueError(
                f"an array of shape {tuple(self.factors.shape)} cannot multiply x, of shape {self.input_shape}"
            ) from None
        self._complex = backend_of(self.factors).is_complex(self.factors.dtype)

    def _summed_to_input(self, array: Array) -> Array:
        """Sum over the axes along which x is broadcast."""
        xp = self._backend.xp
        padded = (1,) * (len(self.output_shape) - len(self.input_shape)) + self.input_shape
        axes = tuple(axis for axis, size in enumerate(padded) if size != self.output_shape[axis])
        return xp.reshape(xp.sum(array, axis=axes) if axes else array, self.input_shape)

    def _squares(self) -> Array:
        backend = self._backend
        return backend.xp.broadcast_to(backend.widen(backend.xp.abs(self.factors)) ** 2, self.output_shape)

    def _forward(self, x: Array) -> Array:
        return self.factors * x

    def _adjoint(self, y: Array) -> Array:
        return self._summed_to_input(self._backend.conj(self.factors) * y)

    def _row_squares(self, real: DType) -> Array:
        return self._backend.flat(self._squares())

    def _norm_squared(self, real: DType) -> Array:
        return self._backend.xp.max(self._summed_to_input(self._squares()))

    def _profile(self, power: float, real: DType) -> Operator:
        return self._replace(factors=powers(self._backend, self.factors, power, real), _complex=False)


class Mask(Multiply):
    """Keep the entries where `mask` is true and set the others to 0.

    Parameters
    ----------
    mask : array of bool
    shape : tuple of int, optional
        The shape of x; that of `mask` by default.

    Examples
    --------
    >>> fs.operators.Mask([True, False, True]) @ [1, 2, 3]
    array([1., 0., 3.])
    """

    _has_units = False

    def __init__(self, mask: Any, shape: Shape | None = None) -> None:
        flags = as_mask("mask", mask)
        backend = backend_of(flags)
        super().__init__(backend.xp.astype(flags, backend.xp.float32), shape)


def in_units(operator: Operator, units: Array) -> Operator:
    """A bound operator that takes x in `units`."""
    backend = operator._backend
    factors = Multiply(backend.xp.reshape(units, operator.input_shape))._bind(backend, units.dtype)
    return Product(operator, factors)._replace(_backend=backend)
