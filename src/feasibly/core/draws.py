"""Random numbers as a function of a counter: the same on every backend, and with no state to carry."""

from feasibly.backends.arrays import Array, DType
from feasibly.backends.base import Backend

# Keeping 31 bits gives one result in both 32-bit and 64-bit arithmetic.
MASK = 2**31 - 1


def _mix(bits: Array) -> Array:
    for shift, factor in ((16, 0x21F0AAAD), (15, 0x735A2D97), (15, 0x2C1B3C6D)):
        bits = ((bits ^ (bits >> shift)) * factor) & MASK
    return bits ^ (bits >> 15)


def draw(seed: Array, counters: Array) -> Array:
    """A whole number from 0 to MASK for each counter."""
    return _mix(_mix(counters & MASK) ^ _mix((seed + 1) & MASK))


def signs(backend: Backend, seed: Array, size: int, dtype: DType) -> Array:
    """A vector of +1 and -1."""
    return backend.cast(2 * ((draw(seed, backend.arange(size)) >> 7) & 1) - 1, dtype)
