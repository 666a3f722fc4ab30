"""Half-spaces that hold a set for certain, rounding and all. Proofs of emptiness are sums of them."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from feasibly.backends.arrays import Array, DType
from feasibly.backends.base import Backend
from feasibly.core.vectors import dot, norm, safe_norm
from feasibly.operators.base import Operator
from feasibly.sets.abilities import has
from feasibly.sets.stretching import stretched_share


class Tilt(NamedTuple):
    """Bounds on the error e of a normal: <e, t> is at most <entrywise, |t|> + overall |t|."""

    entrywise: Array
    overall: Array


class Cut(NamedTuple):
    """Every z in the family has <normal, z - x> <= limit, for some normal within the tilt of this one."""

    normal: Array
    limit: Array
    tilt: Tilt
    multipliers: Array | None = None  # of the members, rows or entries that it is a sum of


@runtime_checkable
class Supported(Protocol):
    def _support(self, x: Array, weights: Array, normal: Array, tilt: Tilt, blur: Array) -> Array:
        """A bound on <n, z - x> for all z within the blur of the family, and all n within the tilt of the normal."""


@runtime_checkable
class OwnCut(Protocol):
    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut: ...


def cut_of(family: Any, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
    """The cut of a family's share, loosened so that it holds all points within the blur of the family."""
    if has(family, OwnCut):
        return family._cut(x, weights, stretch, blur)
    backend, share = family._backend, stretched_share(family, x, weights, stretch)
    tilt = no_tilt(backend, x)
    if has(family, Supported):
        return Cut(-share.d, family._support(x, weights, -share.d, tilt, blur), tilt)
    # All that is known is a projection, which is taken to be as exact as rounding allows.
    size = norm(backend, x) + family._magnitude() + share.distance
    error, length = 8 * backend.eps(x.dtype) * size * max(x.shape, default=1) ** 0.5, norm(backend, share.d)
    limit = length * (2 * error + safe_norm(backend, blur)) - share.s
    return Cut(-share.d, limit, tilt._replace(overall=backend.ratio(length, share.distance) * error))


def no_tilt(backend: Backend, x: Array) -> Tilt:
    return Tilt(backend.zeros((), backend.real_dtype(x.dtype)), backend.zeros(()))


def sum_error(backend: Backend, dtype: DType, terms: int) -> float:
    """A bound on the rounding error of a sum, as a share of the sum of its terms' sizes.

    In double precision it is the worst case. That would rule out most proofs in single precision, which
    takes the square root of the count instead.
    """
    return backend.eps(dtype) * (8 + (terms**0.5 if backend.is_single(dtype) else terms))


def pulled_back(operator: Operator, x: Array, inner: Cut, size: Array, gain: Array) -> Cut:
    """A cut at A x as a cut at x. `size` bounds the sum of |y_i| |a_i|, and `gain` is about |A|."""
    backend, xp, (rows, columns) = operator._backend, operator._backend.xp, operator.shape
    y = backend.flat(inner.normal)
    along, across = sum_error(backend, x.dtype, columns), sum_error(backend, x.dtype, rows)
    entrywise = operator._spread(
        across * xp.abs(y) + backend.flat(inner.tilt.entrywise + 0 * xp.abs(inner.normal)), adjoint=True
    )
    overall = 2 * gain * inner.tilt.overall + (0 if operator._stored else 8 * backend.eps(x.dtype) * size)
    normal = xp.reshape(backend.cast(operator._flat_adjoint(y), x.dtype), x.shape)
    limit = inner.limit + along * dot(backend, xp.abs(y), operator._spread(backend.flat(xp.abs(x))))
    return Cut(normal, limit, Tilt(xp.reshape(entrywise, x.shape), overall), inner.normal)


def rows_cut(operator: Operator, x: Array, y: Array, gaps: Array, blur: Array, norms: Array) -> Cut:
    """The sum of rows, where y_i A_i z is at most y_i (A_i x + gaps_i). `blur` is that of A x."""
    backend, xp = operator._backend, operator._backend.xp
    unsure = blur + sum_error(backend, x.dtype, 1024) * xp.abs(gaps)
    inner = Cut(y, dot(backend, y, gaps) + dot(backend, xp.abs(y), unsure), no_tilt(backend, x))
    return pulled_back(operator, x, inner, dot(backend, xp.abs(y), norms), backend.zeros(()))


def round_support(
    backend: Backend, offset: Array, radius: Array, extent: Array, normal: Array, tilt: Tilt, blur: Array
) -> Array:
    """The most of <normal, z - x> over a set within `radius` of x + offset, and within `extent` along the normal."""
    xp = backend.xp
    reach = norm(backend, offset) + radius
    slant = tilt.overall + norm(backend, tilt.entrywise + xp.zeros_like(blur))
    rounding = sum_error(backend, offset.dtype, 1024) * (dot(backend, xp.abs(normal), xp.abs(offset)) + xp.abs(extent))
    return dot(backend, normal, offset) + extent + slant * reach + rounding + dot(backend, xp.abs(normal), blur)
