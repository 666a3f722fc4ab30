"""The dot test of an adjoint that the user wrote: Re <A x, y> = Re <x, A* y>."""

from collections.abc import Callable

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.core.vectors import dot, norm

# Relative. It leaves room for functions that compute in single precision, whatever they are given.
_TOLERANCE = 1e-4
# For naming a cause. Products of unrelated vectors are small, and so lose more digits.
_CAUSE_TOLERANCE = 1e-2


def random_array(backend: Backend, seed: int, shape: Shape, dtype: DType) -> Array:
    """Gaussian entries. They have zero mean, as positive ones let many wrong adjoints pass."""
    draw = np.random.default_rng(seed).standard_normal
    return backend.asarray(draw(shape) + 1j * draw(shape) if backend.is_complex(dtype) else draw(shape), dtype)


class DotTest:
    """It calls the adjoint once, on a y near `image`, and again only to explain a failure."""

    def __init__(self, backend: Backend, adjoint: Callable[[Array], Array], image: Array) -> None:
        self.backend, self.adjoint = backend, adjoint
        self.noise = random_array(backend, 0, tuple(image.shape), image.dtype)
        # Leaning y towards A x keeps the products far from 0, so that they can be compared.
        self.y = image + backend.times(0.5 * norm(backend, image) / norm(backend, self.noise), self.noise)
        self.back = adjoint(self.y)

    def _product(self, a: Array, b: Array) -> float:
        return float(dot(self.backend, a, self.backend.cast(b, a.dtype)))

    def passes(self, x: Array, image: Array) -> bool:
        """`image` is A x. Traced values cannot be compared, and pass."""
        if self.backend.is_traced(self.back):
            return True
        left, right = self._product(image, self.y), self._product(x, self.back)
        return abs(left - right) <= _TOLERANCE * abs(left)

    def require(self, x: Array, image: Array, name: str) -> None:
        """Raise an error that names the likely cause, unless the test passes. `name` is the adjoint's."""
        if self.passes(x, image):
            return
        left, right = self._product(image, self.y), self._product(x, self.back)
        raise ValueError(
            f"A's adjoint is wrong: <A x, y> = {left:.6g} but <x, A.H y> = {right:.6g} for random x and y; "
            + self._cause(x, image, left, right, name)
        )

    def _cause(self, x: Array, image: Array, left: float, right: float, name: str) -> str:
        backend, conj = self.backend, self.backend.conj
        if not np.isfinite(right):
            return f"{name} returns NaN or infinity"
        if left and right:
            # On large arrays any wrong adjoint gives a steady ratio for y near A x. Only a factor does for noise too.
            expected = right / left * self._product(image, self.noise)
            if abs(self._product(x, self.adjoint(self.noise)) - expected) <= _CAUSE_TOLERANCE * abs(expected):
                return (
                    f"{name} is off by a factor: it returns {right / left:.6g} times the adjoint. Check its scale, "
                    "such as an FFT's norm: the adjoint is not the inverse"
                )
        if backend.is_complex(self.y.dtype):
            conjugated = self._product(x, conj(self.adjoint(conj(self.y))))
            if abs(conjugated - left) <= _TOLERANCE * abs(left):
                return f"{name} is the transpose, and lacks the complex conjugate"
        return f"check {name}"
