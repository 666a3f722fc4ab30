"""{x: A x in Q}. With r = P_Q(A x) - A x, every member z has <A* r, z - x> >= |r|^2."""

from collections.abc import Callable
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import backend_of
from feasibly.core.nodes import arrays_in, attach
from feasibly.core.vectors import norm, squared_norm
from feasibly.operators.base import Operator, derived
from feasibly.operators.foreign import as_operator, holds_foreign
from feasibly.operators.multiply import in_units
from feasibly.sets.abilities import Enclosed, Rows, has, steadied
from feasibly.sets.base import Family
from feasibly.sets.cuts import Cut, cut_of, pulled_back
from feasibly.sets.share import Figures, Share
from feasibly.sets.tolerance import image_blur


def cut_share(backend: Backend, d: Array, weight: Array, measure: Callable[[], tuple[Array, Array]]) -> Share:
    """The share of a set that is known by its cut, where `measure` gives s and the excess."""
    xp, squares = backend.xp, squared_norm(backend, d)

    def figures() -> Figures:
        s, excess = measure()
        # Both are lower bounds on the distance.
        to_cut, by_gain = backend.ratio(s, xp.sqrt(backend.read(squares))), xp.sqrt(s / backend.widen(weight))
        return Figures(s, xp.maximum(to_cut, by_gain), excess)

    return Share(d, figures)


@runtime_checkable
class Sized(Protocol):
    def _excess(self, x: Array) -> Callable[[Figures], Array]:
        """From the figures at x: how far outside it is, as a share of the set's size; 0 if that is 0."""


def _excess(target: Family, image: Array) -> Callable[[Figures], Array]:
    if has(target, Sized):
        return target._excess(image)
    if not target._exact:
        return lambda figures: cast(Array, figures.excess)
    backend, squares = target._backend, squared_norm(target._backend, image)
    return lambda figures: backend.ratio(figures.distance, backend.xp.sqrt(backend.read(squares)))


class Preimage(Family):
    """The one set of all x for which ``A x`` lies in `target`.

    It has no exact projection. Its distance is that to its cut, a lower bound, so ``A x`` is judged too: it may
    exceed the target by at most `rtol` of the target's size, which is a ball's radius, or else ``|A x|``.

    Parameters
    ----------
    A : array, sparse matrix, operator or LinearOperator
    target : set
        Any set or family, in the shape of ``A x``.

    Examples
    --------
    >>> residual_ball = fs.sets.Preimage([[1, 1], [1, -1]], fs.sets.Ball(0.1, center=[2, 0]))
    >>> residual_ball.contains([1, 1.05]), residual_ball.contains([1, 1.1])
    (True, False)
    """

    _exact = False
    target: Any
    _scale: Array  # 1 / |A|^2, which brings s to x's units
    _is_complex: bool

    def __init__(self, A: Any, target: Family) -> None:
        if not isinstance(target, Family):
            raise TypeError(f"target must be a set from feasibly.sets, not {type(target).__name__}")
        self.A = as_operator(A)
        self.target = target
        self._convex, self._opaque = target._convex, target._opaque or holds_foreign(self.A)

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        self.A._check_input(shape)
        operator = self.A._bound(backend, dtype)
        complex_data = any(backend_of(data).is_complex(data.dtype) for _, data in arrays_in(self.target, ""))
        is_complex = self.A._complex or backend.is_complex(dtype) or (complex_data and self.target._exact)
        try:
            target = self.target._bind(
                backend, operator.output_shape, backend.complex_dtype(dtype) if is_complex else dtype
            )
        except ValueError as error:
            raise ValueError(f"in the target, where x stands for A x: {error}") from None
        gain = backend.read(derived(operator, backend.real_dtype(dtype), rows=False))
        scale = 1 / backend.xp.where(gain > 0, gain, 1.0)
        return attach(backend, self, dtype, A=operator, target=target, _scale=scale, _is_complex=is_complex)

    def _image(self, x: Array) -> Array:
        backend = self._backend
        image = self.A._forward(backend.xp.reshape(x, self.A.input_shape))
        return backend.cast(image, backend.complex_dtype(x.dtype)) if self._is_complex else image

    def _share(self, x: Array, weights: Array) -> Share:
        backend, xp, image = self._backend, self._backend.xp, self._image(x)
        inner = self.target._share(image, backend.times(self._scale / self.target._size, weights))
        excess, measure = _excess(self.target, image), inner.with_displacement(None).figures
        del image
        d = xp.reshape(backend.cast(self.A._adjoint(inner.d), x.dtype), x.shape)
        return cut_share(backend, d, weights, lambda: (measure().s, excess(measure())))

    def _breach(self, x: Array, blur: Array) -> Array:
        image = self._image(x)
        return self.target._breach(image, image_blur(self.A, image, blur))

    def _stretch(self, units: Array) -> Array | None:
        backend = self._backend
        if not self.A._has_units:
            return None
        gain = Operator._norm_squared(in_units(self.A, units), units.dtype)
        return backend.cast(1 / backend.xp.sqrt(backend.xp.where(gain > 0, gain * self._scale, 1.0)), units.dtype)

    def _row_curvatures(self, weights: Array, stretch: Array) -> Array:
        backend = self._backend
        return backend.widen(weights) * self._scale / self.target._size * backend.widen(stretch) ** 2

    def _rows(self) -> Rows | None:
        if self.target._opaque or not isinstance(self.target, Enclosed):
            return None
        target: Any = self.target
        return Rows(self.A, *target._bind(NUMPY, self.A.output_shape, np.float64)._enclosure())

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        backend, image = self._backend, self._image(x)
        weights = backend.times(self._scale / self.target._size, weights)
        inner, gain = cut_of(self.target, image, weights, stretch, image_blur(self.A, image, blur)), self._scale**-0.5
        return pulled_back(self.A, x, inner, gain * norm(backend, inner.normal), gain)

    def _magnitude(self) -> Array:
        return self.target._magnitude() * self._backend.xp.sqrt(self._scale)

    def _steadied(self, x: Array) -> Family:
        return self if self.target._exact else self._replace(target=steadied(self.target, self._image(x)))

    def _can_shift(self) -> bool:
        return hasattr(self.target, "_can_shift") and self.target._can_shift()

    def _shifted(self, shift: Array) -> Family:
        return self._replace(target=self.target._shifted(self._backend.times(self._scale**-0.5, shift)))

    def _next_shift(self, x: Array, shift: Array) -> Array:
        times = self._backend.times
        return times(self._scale**0.5, self.target._next_shift(self._image(x), times(self._scale**-0.5, shift)))
