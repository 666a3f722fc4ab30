"""The orthonormal DCT of type II along all axes, and its inverse."""

import math

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend, tuned


def _along_last_axis(backend: Backend, x: Array, inverse: bool) -> Array:
    """By the FFT of x beside its mirror image."""
    xp, size, last = backend.xp, x.shape[-1], x.ndim - 1
    orders = backend.cast(backend.arange(size), backend.real_dtype(x.dtype))
    turns = xp.exp(backend.cast(orders, x.dtype) * ((0.5j if inverse else -0.5j) * math.pi / size))
    factors = xp.where(orders > 0, turns, turns * math.sqrt(0.5)) / math.sqrt(2 * size)
    if not inverse:
        return factors * backend.fft.fftn(xp.concat([x, xp.flip(x, axis=last)], axis=last), axes=(last,))[..., :size]
    both = backend.fft.ifftn(backend.pad(factors * x, last, 0, size), axes=(last,), norm="forward")
    return both[..., :size] + xp.flip(both[..., size:], axis=last)


@tuned
def dct_of_all_axes(backend: Backend, x: Array, inverse: bool) -> Array:
    result = backend.cast(x, backend.complex_dtype(x.dtype))
    for _ in range(x.ndim):
        result = backend.xp.moveaxis(_along_last_axis(backend, result, inverse), -1, 0)
    return backend.cast(result, x.dtype)


def filtered_by_dct(backend: Backend, x: Array, factors: Array) -> Array:
    """Each DCT coefficient times its factor: a symmetric filter with mirrored borders."""
    return dct_of_all_axes(backend, factors * dct_of_all_axes(backend, x, False), True)
