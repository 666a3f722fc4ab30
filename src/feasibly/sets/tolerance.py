"""The default tolerance, by which each set judges a point in its own terms. docs/verdicts.md states the rules.

A point's **blur** says, entry by entry, how far it may be moved to meet a set. A **breach** is a violation
divided by what is allowed, so a set is met at a breach of at most 1.
"""

from feasibly.backends.arrays import Array, DType
from feasibly.backends.base import Backend
from feasibly.operators.base import Operator

#: By default, a set that has no exact projection may be exceeded by this share of its own size.
RTOL = 1e-4

_ULPS = 2
# A descent cannot take steps below half a unit in the last place, and so ends with residuals of several.
_ULPS_A_SUM = 8


def size_share(backend: Backend, dtype: DType) -> float:
    """The share by which a radius, a total or a level may be exceeded."""
    return 4e-6 if backend.is_single(dtype) else 1e-9


def value_share(backend: Backend, dtype: DType) -> float:
    """The share by which a computed value may be off. Unlike a size it grows with an offset, so it is finer."""
    return 4e-6 if backend.is_single(dtype) else 1e-12


def sum_share(backend: Backend, dtype: DType) -> float:
    """The share of the sizes of its terms that counts as a sum's rounding."""
    return _ULPS_A_SUM * _ULPS * backend.eps(dtype)


def blur_of(backend: Backend, x: Array) -> Array:
    """Two to four units in the last place of each entry, and no less than a distance whose square vanishes."""
    return _ULPS * backend.eps(x.dtype) * backend.xp.abs(x) + (1e-20 if backend.is_single(x.dtype) else 1e-150)


def image_blur(operator: Operator, image: Array, blur: Array, homogeneous: Array | None = None) -> Array:
    """The blur of A x: that of x carried over with the sums' rounding, and a share of each value.

    A row whose bound is 0 has no value to take a share of, and takes one of its terms.
    """
    backend, xp, share = operator._backend, operator._backend.xp, value_share(operator._backend, image.dtype)
    carried = _ULPS_A_SUM * xp.reshape(operator._spread(backend.flat(blur)), image.shape)
    allowed = carried + share * xp.abs(image)
    if homogeneous is None:
        return allowed
    return xp.where(homogeneous, share / sum_share(backend, image.dtype) * carried, allowed)


def breaches(backend: Backend, violations: Array, allowed: Array) -> Array:
    """Infinite where nothing is allowed, and NaN where the violation is."""
    return backend.xp.where(violations <= 0, 0.0, violations / allowed)


def worst_breach(backend: Backend, violations: Array, allowed: Array) -> Array:
    return backend.widen(backend.xp.max(breaches(backend, violations, allowed)))


def without_residue(backend: Backend, before: Array, after: Array) -> Array:
    """Zero the entries that a projection cancelled to rounding: a bound of 0 allows no residue beside it."""
    xp = backend.xp
    return xp.where(xp.abs(after) <= 64 * backend.eps(after.dtype) * xp.abs(before), xp.zeros_like(after), after)
