"""The derivative of a blur that acts between two pointwise functions."""

from feasibly.backends.arrays import Array, DType
from feasibly.backends.base import Backend
from feasibly.backends.selector import move
from feasibly.core.nodes import attach
from feasibly.operators.base import Operator


class Jacobian(Operator):
    """``after * blur(before * x)``, with the slopes of a function and of its inverse. They cancel where x is flat."""

    def __init__(self, blur: Operator, before: Array, after: Array) -> None:
        self.blur, self.before, self.after = blur, before, after
        self.input_shape, self.output_shape = blur.input_shape, blur.output_shape

    def _bind(self, backend: Backend, real: DType) -> Operator:
        before, after = (move(backend, slopes, real) for slopes in (self.before, self.after))
        return attach(backend, self, real, blur=self.blur._bound(backend, real), before=before, after=after)

    def _forward(self, x: Array) -> Array:
        return self.after * self.blur._forward(self.before * x)

    def _adjoint(self, y: Array) -> Array:
        return self.before * self.blur._adjoint(self.after * y)

    def _norm_squared(self, real: DType) -> Array:
        return self.blur._norm_squared(real)
