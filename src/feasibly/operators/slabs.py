"""The arithmetic between a product and its adjoint when each row carries a slab."""

from typing import NamedTuple

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend, tuned


class Bounds(NamedTuple):
    """One entry a row. Complex bounds are equal and stand for an equation."""

    lower: Array
    upper: Array
    inverse_norms: Array  # 0 for a zero row


def onto_interval(backend: Backend, values: Array, lower: Array, upper: Array) -> Array:
    """The values clipped. Between equal bounds their derivative is 0, also where they lie on the bounds."""
    clipped = backend.clip(values, lower, upper)
    return backend.with_derivative_of(clipped, lambda: backend.xp.where(lower == upper, (lower + upper) / 2, clipped))


def slab_gaps(backend: Backend, values: Array, lower: Array, upper: Array) -> Array:
    """How far each value must move to lie within its bounds."""
    if backend.is_complex(lower.dtype):
        return lower - values
    values = backend.cast(values, lower.dtype)
    return backend.clip(values, lower, upper) - values


@tuned
def slab_update(backend: Backend, values: Array, bounds: Bounds, weights: Array) -> tuple[Array, Array, Array]:
    """From values = A x: the vector whose adjoint product is d, then s and the largest distance, to be read."""
    xp = backend.xp
    distances = slab_gaps(backend, values, bounds.lower, bounds.upper) * bounds.inverse_norms
    s = xp.sum(weights * backend.squares(distances), dtype=backend.wide)
    return weights * distances * bounds.inverse_norms, s, backend.widen(xp.max(xp.abs(distances)))


@tuned
def stretched_update(
    backend: Backend, values: Array, bounds: Bounds, weights: Array, stretch: Array
) -> tuple[Array, ...]:
    """As `slab_update` for distances that count `stretch` times, and then its last two without that."""
    stretched = slab_update(backend, values, bounds._replace(inverse_norms=bounds.inverse_norms * stretch), weights)
    return *stretched, *slab_update(backend, values, bounds, weights)[1:]
