"""Arrays whose Fourier coefficients are bounded in modulus."""

import math
from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.core.checks import as_axes, as_data, as_radius, check_fits
from feasibly.core.nodes import attach
from feasibly.core.vectors import safe_norm
from feasibly.operators.fourier import Fourier, mirror_image
from feasibly.sets.base import Family, require_room
from feasibly.sets.convex import ConvexSet
from feasibly.sets.tolerance import blur_of, image_blur, worst_breach


class Periodogram(ConvexSet):
    """``abs(numpy.fft.fftn(x - center, axes=axes, norm="ortho")) <= bound``.

    With noisy data as the centre, it says that what x leaves of the data has no peak in its spectrum (Combettes and
    Trussell, 1991). Of n samples of white noise, the largest coefficient is about ``sigma * log(n) ** 0.5``.

    Parameters
    ----------
    bound : float or array
        On the modulus, not on its square. An array broadcasts to x, in the order of `numpy.fft.fftn`, and may be
        infinite. For a real x and centre, a coefficient is held to its mirror image's bound too.
    center : float or array
    axes : tuple of int, optional
        All by default. For the periodograms of windows, lay those out along the other axes.

    Examples
    --------
    >>> fs.sets.Periodogram(1).project([3, 1, 3, 1])
    array([1., 0., 1., 0.])
    """

    _entries: int

    def __init__(self, bound: Any, *, center: Any = 0.0, axes: Shape | None = None) -> None:
        self.bound, self.center = as_radius("bound", bound, single=False), as_data("center", center)
        self.axes = tuple(axes) if isinstance(axes, list) else axes

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        check_fits("bound", self.bound, shape)
        check_fits("center", self.center, shape)
        axes = as_axes(self.axes, len(shape))
        bounded = attach(backend, self, dtype, axes=axes, _entries=math.prod(shape))
        require_room("center", bounded.center, backend, dtype)
        if backend.is_complex(dtype) or not bounded.bound.ndim:
            return bounded
        bound = backend.xp.broadcast_to(bounded.bound, shape)
        return bounded._replace(bound=backend.xp.minimum(bound, mirror_image(backend, bound, axes)))

    def _transform(self, x: Array) -> Array:
        backend = self._backend
        offset = backend.cast(x - self.center, backend.complex_dtype(x.dtype))
        return backend.fft.fftn(offset, axes=self.axes, norm="ortho")

    def _part(self, x: Array) -> tuple[Array, Array]:
        """The smaller of what is kept and what is taken away, in frequency; and whether that is the second."""
        backend, xp, transform = self._backend, self._backend.xp, self._transform(x)
        moduli = xp.abs(transform)
        kept = xp.minimum(moduli, self.bound)
        mostly_in = 2 * xp.max(kept) > xp.max(moduli)
        shares = xp.where(moduli >= self.bound, backend.ratio(kept, moduli), 1.0)
        del kept, moduli
        return transform * (shares - backend.cast(mostly_in, shares.dtype)), mostly_in

    def nearest(self, x: Array, xp: Any) -> Array:
        # The smaller part is the one transformed back, as its rounding error is shared by all entries.
        part, mostly_in = self._part(x)
        part = self._backend.cast(self._backend.fft.ifftn(part, axes=self.axes, norm="ortho"), x.dtype)
        return xp.where(mostly_in, x, self.center) + part

    def _breach(self, x: Array, blur: Array) -> Array:
        backend, transform = self._backend, self._transform(x)
        fourier = Fourier(tuple(x.shape), axes=self.axes)._bind(backend, blur.dtype)
        allowed = image_blur(fourier, transform, blur + blur_of(backend, self.center))
        return worst_breach(backend, backend.xp.abs(transform) - self.bound, allowed)

    def _radius(self, shape: Shape) -> Array:
        return self._magnitude() + self._backend.widen(self._backend.xp.max(self.bound)) * math.sqrt(self._entries)

    def _magnitude(self) -> Array:
        return safe_norm(self._backend, self.center) * math.sqrt(self._entries / math.prod(self.center.shape))
