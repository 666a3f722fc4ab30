"""A x = b as one set."""

import math
from typing import Any

import numpy as np

from feasibly.backends.base import Backend
from feasibly.backends.inputs import as_data, check_fits, require
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import attach, backend_of, move
from feasibly.backends.tree import Array, Shape
from feasibly.backends.vectors import norm
from feasibly.operators.dense import Dense
from feasibly.operators.foreign import as_operator
from feasibly.sets.base import Family
from feasibly.sets.convex import ConvexSet

_MOST_ENTRIES = 2**26


class Affine(ConvexSet):
    """The solutions of ``A x = b``, projected onto in one step.

    It keeps a dense basis of A's rows, from a singular value decomposition. For a large A use `Hyperplanes`.

    Parameters
    ----------
    A : array, sparse matrix, operator or LinearOperator
        Rows may depend on each other.
    b : float or array

    Examples
    --------
    >>> fs.sets.Affine([[1, 1, 0], [0, 0, 1]], [2, 5]).project([0, 0, 0])
    array([1., 1., 5.])
    """

    _basis: Array
    _coordinates: Array

    def __init__(self, A: Any, b: Any) -> None:
        self.A = as_operator(A)
        if not isinstance(self.A, Dense) and math.prod(self.A.shape) > _MOST_ENTRIES:
            raise ValueError(f"A, of shape {self.A.shape}, is too large to factorise: use Hyperplanes")
        self.b = as_data("b", b)
        check_fits("b", self.b, self.A.output_shape, "A x")

    def _matrix(self) -> Array:
        if isinstance(self.A, Dense):
            return self.A.matrix
        operator = self.A._bound(NUMPY, np.float64)
        return np.stack([operator._row(row, np.float64).conj() for row in range(self.A.shape[0])])

    def _bind(self, backend: Backend, shape: Shape, dtype: Any) -> Family:
        xp = backend.xp
        self.A._check_input(shape)
        given = self._matrix()
        matrix, b = move(backend, given, backend.wide), move(backend, self.b, backend.wide)
        b = backend.flat(xp.broadcast_to(b, self.A.output_shape))
        if backend.is_complex(dtype):
            matrix, b = (backend.cast(part, backend.complex_dtype(backend.wide)) for part in (matrix, b))
        elif backend.is_complex(matrix.dtype) or backend.is_complex(b.dtype):  # two real equations a row
            both = (backend.cast(part, backend.complex_dtype(backend.wide)) for part in (matrix, b))
            matrix, b = (xp.concat([xp.real(part), xp.imag(part)]) for part in both)
        # Unit rows keep an equation with small coefficients from being taken for rounding error.
        norms = xp.sqrt(xp.sum(backend.squares(matrix), axis=1))
        norms = xp.where(norms > 0, norms, 1.0)
        left, values, basis = xp.linalg.svd(matrix / norms[:, None], full_matrices=False)
        eps = max(backend_of(given).eps(given.dtype), backend.eps(backend.wide))
        kept = backend.widen(values > 4 * eps * math.sqrt(max(matrix.shape)) * values[0])
        reached = (b / norms) @ backend.conj(left) * kept
        slack = math.sqrt(max(eps, backend_of(self.b).eps(self.b.dtype))) * norm(backend, b / norms)
        require(
            norm(backend, left @ reached - b / norms) <= slack,
            "A x = b has no solution, so this set is empty",
        )
        coordinates = reached * backend.ratio(kept, values)
        basis, coordinates = (backend.cast(part, dtype) for part in (basis * kept[:, None], coordinates))
        return attach(backend, self, dtype, A=None, b=None, _basis=basis, _coordinates=coordinates)

    def nearest(self, x: Array, xp: Any) -> Array:
        gap = self._coordinates - self._basis @ self._backend.flat(x)
        return x + xp.reshape(self._backend.conj(self._backend.conj(gap) @ self._basis), x.shape)
