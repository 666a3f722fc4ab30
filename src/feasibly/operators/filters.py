"""A symmetric filter of images or stacks, given by what it multiplies each frequency with."""

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.operators.base import Operator


@tuned
def filtered(backend: Backend, planes: Array, factors: Array, sizes: Shape, cosines: Array) -> Array:
    """Planes are padded with zeros to these sizes. Across them, the frequencies are the rows of `cosines`."""
    xp, (count, rows, columns) = backend.xp, planes.shape

    def mixed(matrix: Array, stack: Array) -> Array:
        return xp.reshape(matrix @ xp.reshape(stack, (count, -1)), stack.shape) if count > 1 else stack

    waves = backend.fft.rfftn(mixed(cosines, planes), s=sizes, axes=(-2, -1)) * factors
    return mixed(cosines.T, backend.fft.irfftn(waves, s=sizes, axes=(-2, -1))[:, :rows, :columns] * 1)


class Filter(Operator):
    """Bound from the start."""

    def __init__(self, backend: Backend, factors: Array, shape: Shape, sizes: Shape, cosines: Array) -> None:
        self._backend, self.factors, self.sizes, self.cosines = backend, factors, sizes, cosines
        self.input_shape = self.output_shape = shape

    def _forward(self, x: Array) -> Array:
        xp, planes = self._backend.xp, self._backend.xp.reshape(x, (-1, *self.input_shape[-2:]))
        return xp.reshape(filtered(self._backend, planes, self.factors, self.sizes, self.cosines), x.shape)

    def _adjoint(self, y: Array) -> Array:
        return self._forward(y)
