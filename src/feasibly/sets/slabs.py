"""lower_j <= <a_j, x> <= upper_j for each row a_j of A."""

import math
from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import backend_of, move
from feasibly.core.checks import as_bounds, as_data, check_fits, require
from feasibly.core.nodes import attach
from feasibly.core.vectors import dot
from feasibly.operators.base import Operator, derived, require_matrix
from feasibly.operators.foreign import as_operator, holds_foreign
from feasibly.operators.slabs import Bounds, onto_interval, slab_gaps, stretched_update
from feasibly.sets.abilities import Rows
from feasibly.sets.base import Family
from feasibly.sets.cuts import Cut, rows_cut
from feasibly.sets.share import Figures, Share
from feasibly.sets.sweeps import sweep_members
from feasibly.sets.tolerance import image_blur, without_residue, worst_breach


class Slabs(Family):
    """One slab ``lower <= A x <= upper`` for each row of A. For a complex x it bounds the real part.

    Parameters
    ----------
    A : array, sparse matrix, operator or LinearOperator
        A matrix is not copied: do not change it while the family is in use.
    lower, upper : float or array
        One for all rows or one each. They may be equal. None or infinity leaves a side open.

    Examples
    --------
    >>> fs.sets.Slabs([[1, 1]], 0, 1).project([2, 2])
    array([0.5, 0.5])
    """

    _bounds: Bounds
    _equations = False
    _sharp = True
    _members = "row"

    def __init__(self, A: Any, lower: Any, upper: Any) -> None:
        self._describe(A, *as_bounds(lower, upper))

    def _describe(self, A: Any, lower: Array, upper: Array) -> None:
        self.A = as_operator(A)
        self._size, self._opaque = self.A.shape[0], holds_foreign(self.A)
        self.lower = self._per_row("b" if self._equations else "lower", lower)
        self.upper = self._per_row("upper", upper)

    def _per_row(self, name: str, bound: Array) -> Array:
        """A flat bound, or one number."""
        xp, shape = backend_of(bound).xp, self.A.output_shape
        if bound.ndim == 0:
            return bound
        if (bound.ndim == 1 or len(shape) == 1) and math.prod(bound.shape) == self._size:
            return xp.reshape(bound, (-1,))
        check_fits(name, bound, shape, "A x")
        return xp.reshape(bound + backend_of(bound).zeros(shape, bound.dtype), (-1,))

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> Family:
        xp, real = backend.xp, backend.real_dtype(dtype)
        self.A._check_input(shape)
        if self.A._complex and not backend.is_complex(dtype) and not self._equations:
            raise ValueError("A is complex but x is real: bound the real part of A, or use Hyperplanes or a Preimage")
        operator = self.A._bound(backend, dtype)
        complex_data = self.A._complex or backend_of(self.lower).is_complex(self.lower.dtype)
        is_complex = self._equations and (complex_data or backend.is_complex(dtype))
        zeros = backend.zeros((self._size,), backend.complex_dtype(dtype) if is_complex else real)
        lower, upper = (move(backend, bound, dtype) + zeros for bound in (self.lower, self.upper))
        norms = xp.sqrt(derived(operator, real, rows=True))
        require(xp.isfinite(norms), "the norm of a row of A is NaN or overflows")
        holds_zero = slab_gaps(backend, zeros, lower, upper) == 0
        require(
            (norms > 0) | holds_zero,
            "no x can meet bounds that exclude 0 on a row of zeros; A has such a row",
        )
        bounds = Bounds(lower, upper, backend.cast(backend.ratio(xp.ones_like(norms), norms), real))
        return attach(backend, self, dtype, A=operator, lower=None, upper=None, _bounds=bounds)

    def _is_real(self, x: Array) -> bool:
        return not (self._backend.is_complex(x.dtype) or self._backend.is_complex(self._bounds.lower.dtype))

    def _share(self, x: Array, weights: Array) -> Share:
        backend = self._backend
        slabs = type(self.A)._slabs if self._is_real(x) else Operator._slabs
        d, s, distance = slabs(self.A, backend.flat(x), self._bounds, weights)
        d = backend.xp.reshape(backend.cast(d, x.dtype), x.shape)
        return Share(d, lambda: Figures(backend.read(s), backend.read(distance) * self.A._norm_error()))

    def _nearest(self, x: Array) -> Array:
        backend, (lower, upper, inverse) = self._backend, self._bounds
        values = backend.cast(self.A._flat_forward(x), lower.dtype)
        gaps = (lower if self._equations else onto_interval(backend, values, lower, upper)) - values
        return x + backend.xp.reshape(backend.cast(self.A._flat_adjoint(gaps * inverse * inverse), x.dtype), x.shape)

    def _projected_again(self, point: Array) -> Array:
        return self._nearest(without_residue(self._backend, point, self._nearest(point)))

    def _gaps(self, x: Array) -> tuple[Array, Array]:
        """A x, and how far each value must move. A row that counts as zeros need not."""
        backend, (lower, upper, inverse) = self._backend, self._bounds
        values = backend.cast(self.A._flat_forward(x), lower.dtype)
        return values, slab_gaps(backend, values, lower, upper) * backend.cast(inverse > 0, inverse.dtype)

    def _allowed(self, values: Array, blur: Array) -> Array:
        xp, (lower, upper, _) = self._backend.xp, self._bounds
        nearer = xp.where(xp.abs(values - lower) < xp.abs(values - upper), lower, upper)
        return image_blur(self.A, values, blur, nearer == 0)

    def _breach(self, x: Array, blur: Array) -> Array:
        values, gaps = self._gaps(x)
        return worst_breach(self._backend, self._backend.xp.abs(gaps), self._allowed(values, blur))

    def _refinement(self, x: Array, blur: Array) -> Array:
        """Half of each row's tolerance. Widened by it, a row that is met stops pulling by its rounding error."""
        return self._allowed(self._gaps(x)[0], blur) / 2

    def _refined(self, refinement: Array) -> Family:
        lower, upper, inverse = self._bounds
        if self._backend.is_complex(lower.dtype):
            return self
        return self._replace(_bounds=Bounds(lower - refinement, upper + refinement, inverse))

    def _stretch(self, units: Array) -> Array | None:
        backend, xp = self._backend, self._backend.xp
        squares = self.A._profile(2, backend.wide)
        if squares is None:
            return None
        unscaled, scaled = (xp.abs(squares._flat_forward(backend.widen(c) ** 2)) for c in (xp.ones_like(units), units))
        return backend.cast(xp.where(scaled > 0, xp.sqrt(unscaled) / xp.sqrt(scaled), 1.0), units.dtype)

    def _stretched_share(self, x: Array, weights: Array, stretch: Array) -> Share:
        backend = self._backend
        pulls, *sums = stretched_update(backend, self.A._flat_forward(x), self._bounds, weights, stretch)

        def measure() -> Figures:
            s, gap, proximity, distance = map(backend.read, sums)
            return Figures(s, distance * self.A._norm_error(), plain=(proximity, gap))

        return Share(backend.xp.reshape(backend.cast(self.A._flat_adjoint(pulls), x.dtype), x.shape), measure)

    def _row_curvatures(self, weights: Array, stretch: Array) -> Array:
        return self._backend.widen(weights) * self._backend.widen(self._bounds.inverse_norms * stretch) ** 2

    def _rows(self) -> Rows:
        return Rows(self.A, self.lower, self.upper)

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        backend, inverse, (values, gaps) = self._backend, self._bounds.inverse_norms, self._gaps(x)
        y = -weights * (gaps * inverse * stretch) * (inverse * stretch)
        norms = backend.ratio(backend.xp.ones_like(inverse), inverse)
        return rows_cut(self.A, x, y, gaps, self._allowed(values, blur), norms)

    def _block(self, index: int, count: int) -> tuple[Family | None, Any] | None:
        if index >= self._size:
            return None if self.A._block(0, count) is None else (None, None)
        block = self.A._block(index, count)
        if block is None or not block[1].size:
            return None if block is None else (None, None)
        operator, rows = block

        def take(bound: Array) -> Array:
            home = backend_of(bound)
            return home.gather(bound, home.asarray(rows)) if bound.ndim else bound

        return self._replace(A=operator, lower=take(self.lower), upper=take(self.upper), _size=rows.size), rows

    def _scalings(self, x: Array, weights: Array, power: int) -> tuple[Array, Array] | None:
        backend, real = self._backend, weights.dtype
        entries = self.A._entrywise(power, real)
        if entries is None:
            return None
        weights = weights + backend.zeros((self._size,), real)
        columns = backend.xp.reshape(entries._flat_adjoint(weights), x.shape)
        if power:  # SART divides a residual by the sum of its row, not by the squared norm
            inverse = self._bounds.inverse_norms
            sums = entries._flat_forward(backend.full(x.shape, 1.0, real))
            weights = backend.ratio(weights, sums * inverse * inverse)
        return weights, columns

    def _can_shift(self) -> bool:
        return True

    def _shifted(self, shift: Array) -> Family:
        lower, upper, inverse = self._bounds
        change = shift * self._backend.ratio(self._backend.xp.ones_like(inverse), inverse)
        return self._replace(_bounds=Bounds(lower - change, upper - change, inverse))

    def _next_shift(self, x: Array, shift: Array) -> Array:
        lower, upper, inverse = self._bounds
        values = self._backend.cast(self.A._flat_forward(x), lower.dtype) * inverse + shift
        ends = (self._backend.xp.where(inverse > 0, bound * inverse, 0.0) for bound in (lower, upper))
        return -slab_gaps(self._backend, values, *ends)

    def _sweep(self, x: Array, order: Array, relaxation: float, reflect: bool) -> tuple[Array, Array]:
        backend, xp = self._backend, self._backend.xp
        if self._equations:
            require_matrix(self.A, x.dtype, "a sequential method")

        def step(member: Array, point: Array) -> Array:
            row = self.A._row(member, x.dtype)
            lower, upper = backend.row(self._bounds.lower, member), backend.row(self._bounds.upper, member)
            gap = slab_gaps(backend, xp.sum(backend.conj(row) * point), lower, upper)
            if reflect and not self._equations:
                gap = gap + xp.sign(gap) * xp.minimum(xp.abs(gap), (upper - lower) / 2)
            squares = dot(backend, row, row)
            factor = backend.times(backend.ratio(relaxation * xp.ones_like(squares), squares), gap)
            return backend.cast(factor * row, x.dtype)

        flat = backend.flat(x)
        swept = self.A._sweep(flat, self._bounds, order, relaxation, reflect) if self._is_real(x) else NotImplemented
        point, moved = sweep_members(backend, step, flat, order) if swept is NotImplemented else swept
        return xp.reshape(point, x.shape), moved


class Halfspaces(Slabs):
    """One half-space ``A x <= upper`` for each row of A. The arguments are as for `Slabs`.

    Examples
    --------
    >>> fs.sets.Halfspaces([[1, 0], [0, 1]], [1, 2]).contains([0, 3])
    False
    """

    def __init__(self, A: Any, upper: Any) -> None:
        super().__init__(A, -math.inf, upper)


class Hyperplanes(Slabs):
    """One equation ``A x = b`` for each row of A. The arguments are as for `Slabs`, and may be complex.

    For a real x and complex data, a row's distance is taken among complex points.

    Examples
    --------
    >>> fs.sets.Hyperplanes([[3, 4]], 5).project([0, 0])
    array([0.6, 0.8])
    """

    _equations = True

    def __init__(self, A: Any, b: Any) -> None:
        b = as_data("b", b)
        self._describe(A, b, b)
