"""What random probes tell of an operator that nothing else is known of."""

import math

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import move, to_host
from feasibly.core.draws import signs
from feasibly.imaging.misfit import Misfit
from feasibly.imaging.model import Spectrum
from feasibly.operators.dct import dct_of_all_axes
from feasibly.operators.gradient import laplacian_at

# These were chosen on variants 0 to 7 of bench/forward_models.py.
_ROW_PROBES = 12
_SPECTRUM_PROBES = 12
_SHORTEST_ROW = 0.1  # of the median squared length: shorter ones are taken to be this long
_EVEN_ROWS = (0.4, 2.5)  # squared lengths in this range about the median differ by no more than the probes' scatter
#: Products with A or its adjoint, in passes.
PASSES = (_ROW_PROBES + _SPECTRUM_PROBES) / 2


def probe(backend: Backend, number: int, shape: Shape, dtype: DType) -> Array:
    """Random signs; or for a complex type, random fourth roots of 1, turned by 45 degrees."""

    def drawn(seed: int) -> Array:
        return backend.xp.reshape(signs(backend, backend.full((), seed, backend.index), math.prod(shape), dtype), shape)

    real = drawn(2 * number)
    return (real + 1j * drawn(2 * number + 1)) * 0.5**0.5 if backend.is_complex(dtype) else real


def spectrum_of(backend: Backend, misfit: Misfit, like: Array) -> Spectrum:
    """For images like this one, and the samples that the misfit trusts, which are in one chunk."""
    from scipy.ndimage import median_filter

    chunk, shape, real = misfit.chunks, tuple(like.shape), backend.real_dtype(like.dtype)
    unit = math.sqrt(float(misfit.gain))  # which keeps the squares within range

    rows = sum(
        backend.squares(misfit.predicted(probe(backend, k, shape, like.dtype)) / unit) for k in range(_ROW_PROBES)
    )
    lengths = to_host(chunk.times_weights(rows)).astype(float)
    if not np.isfinite(lengths).all():
        raise ValueError("A gives NaN or infinity")
    if not lengths.any():
        raise ValueError("A is zero in all the rows that have a usable sample")
    lengths = np.maximum(lengths / np.median(lengths[lengths > 0]), _SHORTEST_ROW)
    weights = np.clip(lengths, *_EVEN_ROWS) / lengths
    row_weights = move(backend, weights * lengths.sum() / np.sum(weights * lengths), real)

    roots = backend.xp.sqrt(chunk.times_weights(row_weights)) / unit
    probes = (probe(backend, _ROW_PROBES + k, tuple(chunk.y.shape), chunk.y.dtype) for k in range(_SPECTRUM_PROBES))
    powers = (backend.squares(dct_of_all_axes(backend, misfit.back(roots * one, like), False)) for one in probes)
    power = to_host(sum(powers, backend.zeros((), real))).astype(float) / _SPECTRUM_PROBES
    gain, power = power.mean() * unit**2, power / power.mean()
    # The median removes the probes' scatter, but a lone strong coefficient must not be lost with it.
    power = np.maximum(median_filter(power, 3, mode="mirror"), power / 2) + 1e-12
    laplacian = laplacian_at([np.arange(size) / (2 * size) for size in shape])
    return Spectrum(
        backend.full((), gain, real), move(backend, power, real), move(backend, laplacian, real), row_weights
    )
