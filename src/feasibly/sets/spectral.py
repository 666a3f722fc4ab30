"""Sets of matrices that constrain eigenvalues or singular values."""

from typing import Any

from feasibly.backends.base import Backend
from feasibly.backends.tree import Array, Shape
from feasibly.sets.ball import NormBall
from feasibly.sets.base import Family
from feasibly.sets.convex import ConvexSet
from feasibly.sets.l1 import shrunk


class PositiveSemidefinite(ConvexSet):
    """Symmetric (or Hermitian) matrices with no negative eigenvalue.

    Examples
    --------
    >>> fs.sets.PositiveSemidefinite().project([[0, 1], [1, 0]])
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """

    def _bind(self, backend: Backend, shape: Shape, dtype: Any) -> Family:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"PositiveSemidefinite needs a square matrix, but x has shape {shape}")
        return super()._bind(backend, shape, dtype)

    def nearest(self, x: Array, xp: Any) -> Array:
        conj = self._backend.conj
        hermitian = (x + conj(x.T)) / 2
        values, vectors = xp.linalg.eigh(hermitian)
        # Rebuilding the smaller part keeps the decomposition's rounding error smaller.
        mostly_in = xp.sum(values * xp.abs(values)) > 0
        part = (vectors * xp.maximum(xp.where(mostly_in, -values, values), 0.0)) @ conj(vectors.T)
        return xp.where(mostly_in, hermitian + part, part)


class NuclearBall(NormBall):
    """Matrices for which the singular values of ``x - center`` add up to at most `radius`.

    Examples
    --------
    >>> fs.sets.NuclearBall(2).project([[3, 0], [0, 2]])
    array([[1.5, 0. ],
           [0. , 0.5]])
    """

    def _bind(self, backend: Backend, shape: Shape, dtype: Any) -> Family:
        if len(shape) != 2:
            raise ValueError(f"NuclearBall needs a matrix, but x has shape {shape}")
        return super()._bind(backend, shape, dtype)

    def _norm(self, offset: Array) -> Array:
        return self._backend.xp.sum(self._backend.xp.linalg.svdvals(offset))

    def nearest(self, x: Array, xp: Any) -> Array:
        left, values, right = xp.linalg.svd(x - self.center, full_matrices=False)
        kept = shrunk(self._backend, values, self.radius)
        # As for the semidefinite cone, the smaller part is the one rebuilt.
        mostly_in = 2 * kept[0] > values[0]
        part = (left * xp.where(mostly_in, kept - values, kept)) @ right
        return xp.where(mostly_in, x + part, self.center + part)
