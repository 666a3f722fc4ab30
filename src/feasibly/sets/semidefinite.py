"""Hermitian matrices whose eigenvalues are at least a floor."""

from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import move
from feasibly.core.checks import as_number
from feasibly.core.nodes import attach
from feasibly.sets.base import Family
from feasibly.sets.convex import ConvexSet


class PositiveSemidefinite(ConvexSet):
    """Symmetric (or Hermitian) matrices with no eigenvalue below `floor`.

    Parameters
    ----------
    floor : float
        Above 0, it makes the matrices positive definite.

    Examples
    --------
    >>> fs.sets.PositiveSemidefinite().project([[0, 1], [1, 0]])
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """

    _diagonal: Array
    _shift: Array  # the floor times the identity

    def __init__(self, *, floor: Any = 0.0) -> None:
        # A checkpoint's fingerprint passes over None, and so matches that of a set which had no such argument.
        self.floor = None if isinstance(floor, int | float) and floor == 0 else as_number("floor", floor)

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"PositiveSemidefinite needs a square matrix, but x has shape {shape}")
        eye = backend.eye(shape[0])
        shift = backend.zeros(()) if self.floor is None else move(backend, self.floor, backend.wide) * eye
        return attach(backend, self, dtype, _diagonal=eye > 0, _shift=backend.cast(shift, dtype))

    def nearest(self, x: Array, xp: Any) -> Array:
        hermitian = (x + self._backend.conj(x.T)) / 2 - self._shift
        return self._shift + self._backend.with_tangent(self._positive_part, self._tangent)(hermitian)

    def _touched(self, gap: Array) -> Array:
        """Eigenvectors mix whole rows and columns."""
        moved = self._backend.xp.any((gap != 0) | (gap.T != 0), axis=0)
        return moved[:, None] | moved

    def _enclosure(self) -> tuple[Array, Array]:
        xp = self._backend.xp
        return xp.where(self._diagonal, self._shift, -xp.inf), self._backend.full((), xp.inf, self._shift.dtype)

    def _positive_part(self, hermitian: Array) -> Array:
        xp = self._backend.xp
        values, vectors = xp.linalg.eigh(hermitian)
        # Rebuilding the smaller part keeps the decomposition's rounding error smaller.
        mostly_in = xp.sum(values * xp.abs(values)) > 0
        part = (vectors * xp.maximum(xp.where(mostly_in, -values, values), 0.0)) @ self._backend.conj(vectors.T)
        return xp.where(mostly_in, hermitian + part, part)

    def _tangent(self, arguments: tuple[Array], changes: tuple[Array]) -> Array:
        """The Daleckii-Krein formula. Unlike the eigenvectors' derivative, it holds at repeated eigenvalues."""
        backend = self._backend
        values, vectors = backend.xp.linalg.eigh(arguments[0])
        back = backend.conj(vectors.T)
        return vectors @ (ramp_slopes(backend, values) * (back @ changes[0] @ vectors)) @ back


def ramp_slopes(backend: Backend, values: Array) -> Array:
    """The slope of max(v, 0) between each two values, and its derivative between equal ones."""
    xp = backend.xp
    high, low = xp.maximum(values[:, None], values), xp.minimum(values[:, None], values)
    return xp.where(low > 0, 1.0, backend.ratio(xp.maximum(high, 0.0), high - low))
