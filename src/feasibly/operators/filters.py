"""A symmetric filter of images or stacks, given by its frequency response."""

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.operators.base import Operator


@tuned
def filtered(backend: Backend, planes: Array, factors: Array, sizes: Shape, dct: Array | None) -> Array:
    """An FFT filter in each plane, zero-padded to these sizes. Across planes the transform is `dct`, if given."""
    xp, (count, rows, columns) = backend.xp, planes.shape

    def mixed(stack: Array, *, back: bool) -> Array:
        if dct is None or count == 1:
            return stack
        return xp.reshape((dct.T if back else dct) @ xp.reshape(stack, (count, -1)), stack.shape)

    waves = backend.fft.rfftn(mixed(planes, back=False), s=sizes, axes=(-2, -1)) * factors
    return mixed(backend.fft.irfftn(waves, s=sizes, axes=(-2, -1))[:, :rows, :columns] * 1, back=True)


class Filter(Operator):
    """Bound from the start."""

    def __init__(self, backend: Backend, factors: Array, shape: Shape, sizes: Shape, dct: Array) -> None:
        self._backend, self.factors, self.sizes, self.dct = backend, factors, sizes, dct
        self.input_shape = self.output_shape = shape

    def _forward(self, x: Array) -> Array:
        xp, planes = self._backend.xp, self._backend.xp.reshape(x, (-1, *self.input_shape[-2:]))
        return xp.reshape(filtered(self._backend, planes, self.factors, self.sizes, self.dct), x.shape)

    def _adjoint(self, y: Array) -> Array:
        return self._forward(y)
