"""Arrays of which some entries, or some Fourier coefficients, are known."""

from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import backend_of, move
from feasibly.core.checks import as_axes, as_floats, as_mask, check_fits, require
from feasibly.core.nodes import attach
from feasibly.core.vectors import safe_norm
from feasibly.operators.fourier import Fourier, mirror_image
from feasibly.sets.base import Family, require_room
from feasibly.sets.convex import ConvexSet
from feasibly.sets.separable import Separable
from feasibly.sets.tolerance import image_blur, value_share, without_residue, worst_breach


def _known(mask: Any, values: Any) -> tuple[Array, Array]:
    """The mask, and values that are 0 wherever it is false."""
    mask, values = as_mask("mask", mask), as_floats("values", values)
    home = backend_of(values)
    flags = move(home, mask)
    if values.ndim < mask.ndim:
        check_fits("values", values, tuple(mask.shape), "mask")
    else:
        check_fits("mask", mask, tuple(values.shape), "values")
    known = home.xp.where(flags, values, home.xp.zeros_like(values))
    require(home.xp.isfinite(known), "values is NaN or infinite")
    return mask, known.view(type(values)) if home.name == "numpy" else known


class KnownValues(Separable):
    """``x[mask] == values[mask]``. Values outside the mask are ignored, and may be NaN.

    Examples
    --------
    >>> fs.sets.KnownValues([True, False], [7, np.nan]).project([1, 2])
    array([7., 2.])
    """

    def __init__(self, mask: Any, values: Any) -> None:
        self.mask, self.values = _known(mask, values)

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        check_fits("mask", self.mask, shape)
        check_fits("values", self.values, shape)
        known = attach(backend, self, dtype)
        require_room("values", known.values, backend, dtype)
        return known

    def nearest(self, x: Array, xp: Any) -> Array:
        return xp.where(self.mask, self.values, x)

    def _enclosure(self) -> tuple[Array, Array]:
        xp = self._backend.xp
        return xp.where(self.mask, self.values, -xp.inf), xp.where(self.mask, self.values, xp.inf)


class KnownFourier(ConvexSet):
    """``numpy.fft.fftn(x, axes=axes, norm="ortho")`` equals `values` where `mask` is true.

    A real x stays real: each known coefficient then also fixes its mirror image.

    Examples
    --------
    >>> fs.sets.KnownFourier([True, False, False, False], 2).project([0, 0, 0, 0])
    array([1., 1., 1., 1.])
    """

    def __init__(self, mask: Any, values: Any, *, axes: Shape | None = None) -> None:
        self.mask, self.values = _known(mask, values)
        self.axes = tuple(axes) if isinstance(axes, list) else axes

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        xp, axes = backend.xp, as_axes(self.axes, len(shape))
        check_fits("mask", self.mask, shape)
        check_fits("values", self.values, shape)
        mask = xp.broadcast_to(move(backend, self.mask), shape)
        values = move(backend, self.values, dtype) + backend.zeros(shape, backend.complex_dtype(dtype))
        if not backend.is_complex(dtype):
            mirror_mask, mirror = (mirror_image(backend, a, axes) for a in (mask, values))
            mirror, both = xp.conj(mirror), mask & mirror_mask
            # A transform's rounding error is shared among all its coefficients, and each may have its own besides.
            given = value_share(backend_of(self.values), self.values.dtype)
            shared = max(given, value_share(backend, dtype)) * safe_norm(backend, values)
            agree = ~both | (backend.widen(xp.abs(values - mirror) - 1e-5 * xp.abs(values)) <= shared)
            require(agree, "x is real, but values is not the conjugate of its mirror image (use a complex x)")
            mask, values = mask | mirror_mask, xp.where(both, (values + mirror) / 2, values + mirror)
        return attach(backend, self, dtype, mask=mask, values=values, axes=axes)

    def _gaps(self, x: Array) -> tuple[Array, Array]:
        """The transform, and how far each coefficient must move."""
        backend = self._backend
        transform = backend.fft.fftn(backend.cast(x, self.values.dtype), axes=self.axes, norm="ortho")
        return transform, backend.xp.where(self.mask, self.values - transform, backend.xp.zeros_like(transform))

    def nearest(self, x: Array, xp: Any) -> Array:
        backend = self._backend
        return x + backend.cast(backend.fft.ifftn(self._gaps(x)[1], axes=self.axes, norm="ortho"), x.dtype)

    def _projected_again(self, point: Array) -> Array:
        return self._nearest(without_residue(self._backend, point, self._nearest(point)))

    def _breach(self, x: Array, blur: Array) -> Array:
        backend, (transform, gaps) = self._backend, self._gaps(x)
        fourier = Fourier(tuple(x.shape), axes=self.axes)._bind(backend, blur.dtype)
        return worst_breach(backend, backend.xp.abs(gaps), image_blur(fourier, transform, blur))
