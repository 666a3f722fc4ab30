"""Filtering by real FFTs, with as few arrays of the image's size as SciPy allows."""

import numpy as np
import scipy.fft

from feasibly.backends.cpu.compiler import kernel
from feasibly.backends.cpu.threads import parts_for, spread, thread_count
from feasibly.backends.tree import Array, Shape


@kernel
def _multiply(first: int, last: int, values: Array, factors: Array, sign: float) -> None:
    out, by = values[2 * first : 2 * last], factors[2 * first : 2 * last]
    for i in range(last - first):
        a, b, c, d = out[2 * i], out[2 * i + 1], by[2 * i], sign * by[2 * i + 1]
        out[2 * i], out[2 * i + 1] = a * c - b * d, a * d + b * c


def filter_real(x: Array, spectrum: Array, sizes: Shape, adjoint: bool) -> Array:
    workers = min(thread_count(), parts_for(4 * x.size))
    axes = tuple(range(-len(sizes), 0))
    transform = scipy.fft.rfftn(x, sizes, axes, workers=workers)
    factors = np.ascontiguousarray(spectrum).reshape(-1).view(x.dtype)
    for plane in transform.reshape(-1, spectrum.size):
        spread(
            _multiply,
            plane.size,
            parts_for(plane.size),
            plane.view(x.dtype),
            factors,
            x.dtype.type(-1 if adjoint else 1),
        )
    if len(axes) > 1:  # irfftn would do this step into a further array
        transform = scipy.fft.ifftn(transform, axes=axes[:-1], overwrite_x=True, workers=workers)
    return scipy.fft.irfft(transform, sizes[-1], workers=workers)
