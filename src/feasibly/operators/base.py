"""What every operator does, and the adjoint and product of operators."""

import math
from collections.abc import Iterator
from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import backend_of, move
from feasibly.core.checks import as_floats
from feasibly.core.draws import signs
from feasibly.core.nodes import Node, attach
from feasibly.core.vectors import dot
from feasibly.operators.slabs import Bounds, slab_update

# Row norms of an operator that cannot state them are measured exactly up to this many products.
_MOST_PRODUCTS = 2048
_PROBES = 64
_SPREAD_PROBES = 16


class Operator(Node):
    """A linear map from arrays of `input_shape` to arrays of `output_shape`.

    `_bind` gives a copy whose arrays are on a backend. The other private methods are for that copy, except
    `_block`.
    """

    input_shape: Shape
    output_shape: Shape
    _backend: Backend
    _complex = False
    #: Whether the entries are given one by one, so that rounding is entry by entry too.
    _stored = False
    #: Whether columns may come in units of their own, which scaling can even out. Those of a grid do not.
    _has_units = False
    #: Whether it runs the user's code.
    _opaque = False
    #: Whether it is linear only over the real numbers, as taking a real part is. Known once it is bound.
    _real_linear = False
    __array_ufunc__ = None  # `array @ op` must fail rather than build an array of objects

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that the operator stands for."""
        return math.prod(self.output_shape), math.prod(self.input_shape)

    @property
    def H(self) -> "Operator":
        """The adjoint."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return Product(self, other)
        x = as_floats("x", other)
        backend = backend_of(x)
        self._check_input(tuple(x.shape))
        with backend.context():
            result = backend.jit(_apply)(self._bound(backend, x.dtype), move(backend, x))
        return result if tuple(x.shape) == self.input_shape else backend.flat(result)

    def _check_input(self, shape: Shape) -> None:
        vector = len(shape) == 1 or len(self.input_shape) == 1
        if shape != self.input_shape and not (vector and math.prod(shape) == self.shape[1]):
            raise ValueError(f"x has shape {shape}, but A takes shape {self.input_shape}")

    def _bound(self, backend: Backend, dtype: DType) -> "Operator":
        """`_bind`, done once for each backend and precision."""
        real = backend.real_dtype(dtype)
        if backend.is_tracing():
            bound = self._bind(backend, real)
        else:
            bound = self._remember((backend, backend.is_single(dtype)), lambda: self._bind(backend, real))
        if backend.is_complex(dtype) and not _has_complex_adjoint(bound, dtype):
            raise ValueError(
                "x is complex, but A takes only a real x: its forward ignores the imaginary part, or its adjoint "
                "returns real arrays. Pass a real x, or keep the imaginary part in both"
            )
        return bound

    def _bind(self, backend: Backend, real: DType) -> "Operator":
        return attach(backend, self, real)

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def _flat_forward(self, x: Array) -> Array:
        return self._backend.flat(_apply(self, x))

    def _flat_adjoint(self, y: Array) -> Array:
        return self._backend.flat(self._adjoint(self._backend.xp.reshape(y, self.output_shape)))

    def _row(self, index: Array, dtype: DType) -> Array:
        """The conjugate of one row."""
        backend = self._backend
        unit = backend.cast(backend.arange(self.shape[0]) == index, dtype)
        row = self._flat_adjoint(unit)
        if not self._complex or backend.is_complex(row.dtype):
            return row
        # The adjoint for a real x gives only the real part. That of i times the unit is minus the imaginary part.
        complex_dtype = backend.complex_dtype(dtype)
        turned = self._flat_adjoint(1j * backend.cast(unit, complex_dtype))
        return backend.cast(row, complex_dtype) - 1j * backend.cast(turned, complex_dtype)

    def _row_squares(self, real: DType) -> Array:
        """The squared norm of each row, flat and wide. `_norm_error` says how far off the norms may be."""
        backend, (rows, columns) = self._backend, self.shape

        def add_row(i: Array, total: Array) -> Array:
            row = self._row(i, real)
            return backend.set_row(total, i, dot(backend, row, row))

        def add_probe(i: Array, total: Array) -> Array:
            unit = columns <= _MOST_PRODUCTS
            probe = backend.cast(backend.arange(columns) == i, real) if unit else signs(backend, i, columns, real)
            return total + backend.widen(backend.squares(self._flat_forward(probe))) / (1 if unit else _PROBES)

        if rows <= min(columns, _MOST_PRODUCTS):
            return backend.fori(rows, add_row, backend.zeros((rows,)))
        return backend.fori(columns if columns <= _MOST_PRODUCTS else _PROBES, add_probe, backend.zeros((rows,)))

    def _norm_error(self) -> float:
        """A factor by which `_row_squares` overstates no row's norm. 64 probes pass 1.6 once in 10^10 rows."""
        measured = type(self)._row_squares is Operator._row_squares
        return 1.6 if measured and min(self.shape) > _MOST_PRODUCTS else 1.0

    def _norm_squared(self, real: DType) -> Array:
        """The squared operator norm, near enough to serve as a scale."""
        backend, columns = self._backend, self.shape[1]

        def iterate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            y = self._flat_forward(state[0])
            gain = dot(backend, y, y)
            x = backend.cast(self._flat_adjoint(backend.times(backend.ratio(1 + 0 * gain, gain), y)), real)
            return backend.times(backend.ratio(1 + 0 * gain, backend.xp.sqrt(dot(backend, x, x))), x), gain

        start = (signs(backend, backend.zeros((), backend.index), columns, real) + 0.7) / math.sqrt(columns)
        return backend.fori(5, iterate, (start, backend.zeros(())))[1]

    def _entrywise(self, power: float, real: DType) -> "Operator | None":
        """The operator with entries |a|^power where a is not 0, if that is cheap."""
        return None

    def _profile(self, power: float, real: DType) -> "Operator | None":
        """As `_entrywise`, but the entries need only be of the right size."""
        return self._entrywise(power, real)

    def _spread(self, sizes: Array, adjoint: bool = False) -> Array:
        """|A| times flat sizes, or its transpose: how far a product moves if each entry moves by its size."""
        backend, profile = self._backend, self._profile(1, sizes.dtype)
        if profile is not None:
            return backend.xp.abs((profile._flat_adjoint if adjoint else profile._flat_forward)(sizes))

        # No choice of signs gives more than |A| does, so this errs on the strict side.
        def add_probe(i: Array, total: Array) -> Array:
            probe = sizes * signs(backend, i, sizes.shape[0], sizes.dtype)
            return backend.xp.maximum(total, backend.xp.abs(product(probe)))

        product = self._flat_adjoint if adjoint else self._flat_forward
        return backend.fori(_SPREAD_PROBES, add_probe, backend.xp.abs(product(sizes)))

    def _block(self, index: int, count: int) -> "tuple[Operator, Any] | None":
        """One of `count` interleaved groups of rows and their numbers, if rows can be had apart."""
        return None

    def _slabs(self, x: Array, bounds: Bounds, weights: Array) -> tuple[Array, Array, Array]:
        """The flat d, the s and the largest distance of one slab a row."""
        pulls, s, distance = slab_update(self._backend, self._flat_forward(x), bounds, weights)
        return self._flat_adjoint(pulls), s, distance

    def _sweep(self, x: Array, bounds: Bounds, order: Array, relaxation: float, reflect: bool) -> Any:
        """A compiled sequential sweep over real slabs, where there is one."""
        return NotImplemented


def parts_of(operator: Operator) -> Iterator[Operator]:
    """The operator, and all that it is built from."""
    yield operator
    for field in operator._fields().values():
        for part in field if isinstance(field, tuple) else (field,):
            if isinstance(part, Operator):
                yield from parts_of(part)


def is_real_linear(bound: Operator) -> bool:
    """Whether a part of a bound operator is linear only over the real numbers."""
    return any(part._real_linear for part in parts_of(bound))


def _has_complex_adjoint(bound: Operator, dtype: DType) -> bool:
    backend = bound._backend

    def ask() -> bool:
        y = backend.zeros(bound.output_shape, backend.complex_dtype(dtype))
        return backend.is_complex(bound._adjoint(y).dtype)

    return not is_real_linear(bound) or bound._remember("complex adjoint", ask)


def takes_complex(operator: Operator, backend: Backend, dtype: DType) -> bool:
    """Whether the adjoint of complex data is complex. If not, x must be real. `dtype` gives only the precision.

    It binds the operator. Only one that holds a real-linear `LinearMap` is also called, once.
    """
    with backend.context():
        return _has_complex_adjoint(operator._bound(backend, backend.real_dtype(dtype)), dtype)


def require_matrix(bound: Operator, dtype: DType, user: str) -> None:
    """Insist that the rows of a bound operator say what it does to an x of this dtype."""
    if bound._backend.is_complex(dtype) and is_real_linear(bound):
        raise ValueError(
            f"{user} needs the rows of A, but A is not linear over the complex numbers: use Hyperplanes or a "
            "Preimage, with the default method"
        )


def _apply(operator: Operator, x: Array) -> Array:
    return operator._forward(operator._backend.xp.reshape(x, operator.input_shape))


def _measure(operator: Operator, like: Array) -> Array:
    return operator._row_squares(like.dtype)


def _gain(operator: Operator, like: Array) -> Array:
    return operator._norm_squared(like.dtype)


def derived(operator: Operator, real: DType, *, rows: bool) -> Array:
    """The squared norms of a bound operator's rows, or its own, computed once."""
    backend = operator._backend

    def compute() -> Array:
        return backend.jit(_measure if rows else _gain)(operator, backend.zeros((), real))

    return compute() if backend.is_tracing() else operator._remember(rows, compute)


class Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.input_shape, self.output_shape = operator.output_shape, operator.input_shape
        self._complex = operator._complex

    @property
    def H(self) -> Operator:
        return self.operator

    def _bind(self, backend: Backend, real: DType) -> Operator:
        return attach(backend, self, real, operator=self.operator._bound(backend, real))

    def _forward(self, x: Array) -> Array:
        return self.operator._adjoint(x)

    def _adjoint(self, y: Array) -> Array:
        return self.operator._forward(y)

    def _norm_squared(self, real: DType) -> Array:
        return self.operator._norm_squared(real)

    def _spread(self, sizes: Array, adjoint: bool = False) -> Array:
        return self.operator._spread(sizes, not adjoint)


class Product(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.input_shape != inner.output_shape:
            raise ValueError(
                f"the left operator takes shape {outer.input_shape}, but the right one gives {inner.output_shape}"
            )
        self.outer, self.inner = outer, inner
        self.input_shape, self.output_shape = inner.input_shape, outer.output_shape
        self._complex, self._has_units = outer._complex or inner._complex, inner._has_units

    def _bind(self, backend: Backend, real: DType) -> Operator:
        outer, inner = self.outer._bound(backend, real), self.inner._bound(backend, real)
        return attach(backend, self, real, outer=outer, inner=inner)

    def _norm_squared(self, real: DType) -> Array:
        return self.outer._norm_squared(real) * self.inner._norm_squared(real)

    def _forward(self, x: Array) -> Array:
        return self.outer._forward(self.inner._forward(x))

    def _adjoint(self, y: Array) -> Array:
        return self.inner._adjoint(self.outer._adjoint(y))

    def _profile(self, power: float, real: DType) -> Operator | None:
        outer, inner = self.outer._profile(power, real), self.inner._profile(power, real)
        return None if outer is None or inner is None else self._replace(outer=outer, inner=inner, _complex=False)

    def _spread(self, sizes: Array, adjoint: bool = False) -> Array:
        first, second = (self.outer, self.inner) if adjoint else (self.inner, self.outer)
        return second._spread(first._spread(sizes, adjoint), adjoint)


def powers(backend: Backend, entries: Array, power: float, real: DType) -> Array:
    """|a|^power, and 0 where a is 0."""
    if power == 0:
        return backend.cast(entries != 0, real)
    sizes = backend.cast(backend.xp.abs(entries), real)
    return sizes if power == 1 else sizes**power
