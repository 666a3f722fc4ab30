"""Convolution."""

from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.backends.selector import move
from feasibly.core.checks import as_data, as_shape
from feasibly.core.nodes import attach
from feasibly.core.vectors import safe_norm
from feasibly.operators.base import Operator, powers


@tuned
def convolve(backend: Backend, operator: "Convolution", x: Array, shape: Shape, adjoint: bool) -> Array:
    """Pad a real x with zeros, multiply its transform by the spectrum or its conjugate, and crop to `shape`."""
    sizes, spectrum = operator._sizes, operator._spectrum
    axes = tuple(range(-len(sizes), 0))
    transform = backend.fft.rfftn(x, s=sizes, axes=axes) * (backend.conj(spectrum) if adjoint else spectrum)
    return backend.fft.irfftn(transform, s=sizes, axes=axes)[tuple(slice(0, size) for size in shape)]


@tuned
def sums_directly(backend: Backend, operator: "Convolution") -> bool:
    """Whether `convolve` does without transforms."""
    return False


class Convolution(Operator):
    """Convolution with a point-spread function that is centred at ``psf.shape // 2``.

    Parameters
    ----------
    psf : array
        Real. It acts on the last axes; axes before them, such as colour, are treated one by one.
    shape : tuple of int
        The shape of x.
    boundary : {"periodic", "zero", "valid"}
        What lies outside x: its repetition, zeros, or nothing known. With "valid" the output holds only
        the samples whose whole PSF falls inside x, and is ``psf.shape - 1`` smaller.

    Examples
    --------
    >>> blur = fs.operators.Convolution([1, 2, 3], (5,))
    >>> (blur @ [0, 0, 1, 0, 0]).round(6) + 0.0
    array([0., 1., 2., 3., 0.])
    """

    _spectrum: Array

    def __init__(self, psf: Any, shape: Shape, *, boundary: str = "periodic") -> None:
        from scipy.fft import next_fast_len

        self.psf = as_data("psf", psf, real=True)
        self.input_shape = as_shape(shape)
        self.boundary = boundary
        widths = tuple(self.psf.shape)
        batch, space = self.input_shape[: -len(widths)], self.input_shape[-len(widths) :]
        if boundary not in ("periodic", "zero", "valid"):
            raise ValueError(f"boundary must be 'periodic', 'zero' or 'valid', not {boundary!r}")
        pairs = list(zip(space, widths, strict=False))
        too_wide = boundary != "zero" and any(width > size for size, width in pairs)
        if not widths or 0 in widths or len(widths) > len(space) or too_wide:
            raise ValueError(f"psf has shape {widths}, which does not fit inside shape {self.input_shape}")
        valid = tuple(size - width + 1 for size, width in pairs)
        self.output_shape = batch + valid if boundary == "valid" else self.input_shape
        needed = [size + width - 1 if boundary == "zero" else size for size, width in pairs]
        self._sizes = space if boundary == "periodic" else tuple(next_fast_len(n, real=True) for n in needed)
        # The PSF's entry that lies over an output's own index. The valid output is made to begin at index 0, so
        # that the FFT's own padding serves its adjoint.
        self._origins = tuple(width - 1 if boundary == "valid" else width // 2 for width in widths)

    def _bind(self, backend: Backend, real: DType) -> Operator:
        padded = move(backend, self.psf, real)
        for axis, (size, width, origin) in enumerate(zip(self._sizes, self.psf.shape, self._origins, strict=True)):
            padded = backend.xp.roll(backend.pad(padded, axis, 0, size - width), -origin, axis=axis)
        return attach(backend, self, real, _spectrum=backend.fft.rfftn(padded))

    def _filter(self, array: Array, shape: Shape, adjoint: bool) -> Array:
        return self._backend.by_parts(lambda x: convolve(self._backend, self, x, shape, adjoint), array)

    def _forward(self, x: Array) -> Array:
        return self._filter(x, self.output_shape, adjoint=False)

    def _adjoint(self, y: Array) -> Array:
        return self._filter(y, self.input_shape, adjoint=True)

    def _with(self, psf: Array, real: DType) -> Operator:
        return self._replace(psf=psf)._bind(self._backend, real)

    def _row_squares(self, real: DType) -> Array:
        backend = self._backend
        squares = backend.widen(self.psf) ** 2
        total = backend.xp.sum(squares)
        if self.boundary != "zero":
            return backend.zeros((self.shape[0],)) + total
        sums = self._with(squares, backend.wide)._flat_forward(backend.full(self.input_shape, 1.0))
        return backend.xp.where(sums > 16 * backend.eps(backend.wide) * total, sums, 0.0)

    def _norm_squared(self, real: DType) -> Array:
        return self._backend.widen(self._backend.xp.max(self._backend.squares(self._spectrum)))

    def _entrywise(self, power: float, real: DType) -> Operator:
        return self._with(powers(self._backend, self.psf, power, real), real)

    def _spread(self, sizes: Array, adjoint: bool = False) -> Array:
        backend, local = self._backend, super()._spread(sizes, adjoint)
        if sums_directly(backend, self):
            return local
        # A transform spreads the rounding of each entry over all outputs.
        typical = safe_norm(backend, sizes) / sizes.shape[0] ** 0.5
        return local + backend.cast(typical, sizes.dtype) * backend.xp.sum(backend.xp.abs(self.psf))
