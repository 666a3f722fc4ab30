"""A x = b as one set."""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import backend_of, move
from feasibly.core.checks import as_data, check_fits, require
from feasibly.core.nodes import attach
from feasibly.core.vectors import dot
from feasibly.operators.balance import even_units, powers_of_two
from feasibly.operators.base import Operator, parts_of, require_matrix
from feasibly.operators.dense import Dense
from feasibly.operators.foreign import as_operator
from feasibly.operators.linear_map import LinearMap
from feasibly.sets.abilities import Rows
from feasibly.sets.base import Family
from feasibly.sets.convex import ConvexSet
from feasibly.sets.cuts import Cut, rows_cut
from feasibly.sets.tolerance import blur_of, image_blur, value_share, worst_breach

_MOST_ENTRIES = 2**26
_CORRECTIONS = 5


class _Factors(NamedTuple):
    """The shortest t with A t = r is basis* (lift r)."""

    basis: Array  # orthonormal rows that span A's, then rows of zeros
    lift: Array
    units: Array  # of the columns
    reachable: Array  # orthonormal columns that span the values of the scaled rows
    scales: Array  # of the rows


def _factorise(system: Dense, eps: float) -> _Factors:
    """The rank is read where rows and columns are of one size, or small entries would pass for rounding error."""
    backend, matrix = system._backend, system._backend.constant(system.matrix)
    xp, conj = backend.xp, backend.conj
    units = even_units(backend, [Dense.wrap(backend, matrix)], matrix.shape[1])
    units = powers_of_two(backend, units, xp.any(matrix != 0, axis=0), backend.wide)
    norms = xp.sqrt(xp.sum(backend.squares(matrix * units), axis=1))
    scales = 1 / xp.where(norms > 0, norms, 1.0)
    left, values, right = xp.linalg.svd(matrix * units * scales[:, None], full_matrices=False)
    kept = backend.widen(values > 4 * eps * math.sqrt(max(matrix.shape)) * values[0])
    # Back in x's units the rows are no longer orthonormal. Mixing only rows keeps the small columns accurate.
    basis, lift = right * kept[:, None] / units, conj(left.T) * backend.ratio(kept, values)[:, None] * scales
    spare = backend.eye(kept.shape[0]) * (1 - kept)
    for _ in range(3):
        mix = conj(xp.linalg.inv(xp.linalg.qr(conj(basis.T))[1] + spare).T)
        basis, lift = mix @ basis, mix @ lift
    return _Factors(basis, lift, units, left * kept, scales)


def _row_like(operator: Operator, index: Array, like: Array) -> Array:
    return operator._row(index, like.dtype)


class Affine(ConvexSet):
    """The solutions of ``A x = b``, projected onto in one step.

    It keeps a dense basis of A's rows, from a singular value decomposition. For a large A use `Hyperplanes`.

    Parameters
    ----------
    A : array, sparse matrix, operator or LinearOperator
        Rows may depend on each other. Rows that contradict each other are an error.
    b : float or array

    Examples
    --------
    >>> fs.sets.Affine([[1, 1, 0], [0, 0, 1]], [2, 5]).project([0, 0, 0]).round(12)
    array([1., 1., 5.])
    """

    _members = "row"
    _system: Dense  # in the widest precision, with two real rows for a complex one if x is real
    _values: Array
    _factors: _Factors
    _basis: Array  # in x's precision
    _origin: Array  # the set is where basis (x - origin) = coordinates
    _coordinates: Array

    def __init__(self, A: Any, b: Any) -> None:
        self.A = as_operator(A)
        if not isinstance(self.A, Dense) and math.prod(self.A.shape) > _MOST_ENTRIES:
            raise ValueError(f"A, of shape {self.A.shape}, is too large to factorise: use Hyperplanes")
        self.b = as_data("b", b)
        check_fits("b", self.b, self.A.output_shape, "A x")

    def _matrix(self, backend: Backend, dtype: DType) -> Array:
        if isinstance(self.A, Dense):
            return self.A.matrix
        if any(isinstance(part, LinearMap) for part in parts_of(self.A)):  # it may take only the solve's own arrays
            A, real = self.A._bound(backend, dtype), backend.real_dtype(dtype)
            require_matrix(A, dtype, "Affine")
            rows, numbers = backend.jit(_row_like), backend.arange(self.A.shape[0])
            like = backend.zeros((), real)
            return backend.conj(backend.xp.stack([rows(A, numbers[k], like) for k in range(self.A.shape[0])]))
        operator: Any = self.A._bound(NUMPY, np.float64)
        return np.stack([operator._row(row, np.float64).conj() for row in range(self.A.shape[0])])

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        xp = backend.xp
        self.A._check_input(shape)
        given = self._matrix(backend, dtype)
        matrix, b = move(backend, given, backend.wide), move(backend, self.b, backend.wide)
        b = backend.flat(xp.broadcast_to(b, self.A.output_shape))
        if backend.is_complex(dtype):
            matrix, b = (backend.cast(part, backend.complex_dtype(backend.wide)) for part in (matrix, b))
        elif backend.is_complex(matrix.dtype) or backend.is_complex(b.dtype):  # two real equations a row
            both = (backend.cast(part, backend.complex_dtype(backend.wide)) for part in (matrix, b))
            matrix, b = (xp.concat([xp.real(part), xp.imag(part)]) for part in both)
        eps = max(backend_of(given).eps(given.dtype), backend.eps(backend.wide))
        system = Dense.wrap(backend, matrix)
        factors = backend.jit(_factorise)(system, eps)
        fields = {
            "_system": system,
            "_values": b,
            "_factors": factors,
            "_basis": backend.cast(factors.basis, dtype),
            "_origin": backend.zeros((matrix.shape[1],), dtype),
            "_coordinates": backend.cast(factors.lift @ b, dtype),
        }
        affine = attach(backend, self, dtype, A=None, b=None, **fields)
        shares = (value_share(backend_of(part), part.dtype) for part in (given, self.b, b))
        require(
            backend.jit(Affine._agreeing)(affine, max(shares)),
            "A x = b has no solution that its precision can resolve: the other rows contradict the one",
        )
        return affine

    def _agreeing(self, share: float) -> Array:
        """What no x can reach of b is a sum of rows that cancel. Their values must cancel too, to a share.

        If they do not, the result is false for the rows that miss by most.
        """
        backend, xp, factors = self._backend, self._backend.xp, self._factors
        point = self._corrected(self._along(factors.basis, factors.lift @ self._values))
        missed = factors.scales * self._residual(point)
        for _ in range(2):
            missed = missed - factors.reachable @ (backend.conj(factors.reachable.T) @ missed)
        sizes = factors.scales * (xp.abs(self._values) + self._system._spread(xp.abs(point)))
        # Where all of b is reached, what is left is rounding error and points nowhere in particular.
        noise = (64 * backend.eps(backend.wide)) ** 2 * xp.max(sizes) * xp.sum(xp.abs(missed))
        agree = dot(backend, missed, missed) <= share * dot(backend, xp.abs(missed), sizes) + noise
        return agree | (xp.abs(missed) < xp.max(xp.abs(missed)) / 2)

    def _residual(self, x: Array) -> Array:
        return self._values - self._system.matrix @ self._backend.cast(self._backend.flat(x), self._values.dtype)

    def _allowed(self, x: Array, blur: Array) -> Array:
        return image_blur(self._system, self._backend.cast(self._values, x.dtype), blur, self._values == 0)

    def _misses(self, x: Array, blur: Array) -> Array:
        """The residual of the rows that miss by more than half their tolerance, and 0 for the others."""
        xp, residual = self._backend.xp, self._residual(x)
        return xp.where(
            xp.abs(residual) > self._backend.widen(self._allowed(x, blur)) / 2, residual, xp.zeros_like(residual)
        )

    def _along(self, basis: Array, coordinates: Array) -> Array:
        return self._backend.conj(self._backend.conj(coordinates) @ basis)

    def _corrected(self, point: Array) -> Array:
        """Iterative refinement, which meets each row to its own rounding and not only to that of the largest."""
        backend, xp, factors = self._backend, self._backend.xp, self._factors
        largest = xp.max(xp.abs(backend.flat(point)) / factors.units)

        def correct(_: Array, x: Array) -> Array:
            residual = self._residual(x)
            step = self._along(factors.basis, factors.lift @ residual)
            missing = xp.any(self._misses(x, blur_of(backend, x)) != 0)
            return xp.where(missing, backend.cast(x + step, x.dtype), x)

        def correct_misses(_: Array, x: Array) -> Array:
            step = self._along(factors.basis, factors.lift @ self._misses(x, blur_of(backend, x)))
            moved = backend.cast(x + step, x.dtype)
            # Small entries that a row with b = 0 cannot cancel are what rounding left of zeros.
            sizes = xp.abs(moved)
            lost = (self._values == 0) & (xp.abs(self._residual(moved)) > 1e-3 * self._system._spread(sizes))
            small = sizes < value_share(backend, x.dtype) ** 0.5 * factors.units * largest
            residue = small & (self._system._spread(backend.cast(lost, sizes.dtype), adjoint=True) > 0)
            return xp.where(residue, xp.zeros_like(x), moved)

        flat = backend.fori(_CORRECTIONS, correct, backend.flat(point))
        return xp.reshape(backend.fori(_CORRECTIONS, correct_misses, flat), point.shape)

    def nearest(self, x: Array, xp: Any) -> Array:
        backend, flat = self._backend, self._backend.flat(x)
        gap = self._coordinates - self._basis @ (flat - self._origin)
        point = flat + self._along(self._basis, gap)

        def twin() -> Array:
            """The factors are constants, so changes of A enter through the conditions that the point meets."""
            matrix, (basis, lift, *_) = self._system.matrix, self._factors
            fixed, multipliers = backend.constant(point), backend.constant(self._along(lift, gap))
            moved = flat + self._along(matrix, multipliers)
            residual = self._values - matrix @ fixed - backend.constant(matrix) @ (moved - fixed)
            return backend.cast(moved + self._along(basis, lift @ residual), x.dtype)

        return xp.reshape(backend.with_derivative_of(point, twin), x.shape)

    def _projected_again(self, point: Array) -> Array:
        return self._backend.jit(Affine._corrected)(self, self._backend.constant(point))

    def _breach(self, x: Array, blur: Array) -> Array:
        backend = self._backend
        return worst_breach(backend, backend.xp.abs(self._residual(x)), backend.widen(self._allowed(x, blur)))

    def _refinement(self, x: Array, blur: Array) -> tuple[Array, Array]:
        """The set as seen from x, so that only the small way from x to it is rounded."""
        return self._backend.flat(x), self._backend.cast(self._factors.lift @ self._residual(x), x.dtype)

    def _refined(self, refinement: tuple[Array, Array]) -> Family:
        return self._replace(_origin=refinement[0], _coordinates=refinement[1])

    def _rows(self) -> Rows:
        return Rows(self.A, self.b, self.b)

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        backend, lift, residual = self._backend, self._factors.lift, self._residual(x)
        y = -backend.widen(weights) * backend.widen(stretch) ** 2 * self._along(lift, lift @ residual)
        y, gaps = backend.cast(y, x.dtype), backend.cast(residual, x.dtype)
        return rows_cut(self._system, x, y, gaps, self._allowed(x, blur), 0 * backend.xp.abs(y))
