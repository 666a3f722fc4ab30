"""The curvature of the misfit and of total variation, frequency by frequency, as if it were the same everywhere."""

import functools
import math
from typing import Any

import numpy as np

from feasibly.backends.arrays import Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import move, to_host
from feasibly.imaging.data_term import DataTerm
from feasibly.operators.base import Operator
from feasibly.operators.filters import Filter
from feasibly.operators.gradient import laplacian_at
from feasibly.operators.patches import dct_matrix

# The shares of the slopes' and of the limits' greatest curvature that a typical place has.
_OF_SLOPES = 0.35
_OF_LIMITS = 0.4


class Response:
    """A.H A of a point at the image's centre, along the axes of space."""

    def __init__(self, data: DataTerm) -> None:
        shape = data.model.A.input_shape
        misfit, axes, impulse = data.misfit, data.model.axes, np.zeros(shape, np.float32)
        impulse[tuple(size // 2 for size in shape)] = 1
        point = data.backend.cast(data.job.place(impulse), data.dtype)
        seen = misfit.predicted(point)
        # Which samples are missing matters where all rays or waves meet the centre, and not where only a few do.
        spread = to_host(misfit.back(misfit.chunks.times_weights(seen) if data.model.psf is None else seen, point))
        self.spread = spread[tuple(slice(None) if axis in axes else size // 2 for axis, size in enumerate(shape))]
        self.gain = data.gain
        #: A pixel's own curvature, as a share of the gain.
        self.diagonal = abs(self.spread[tuple(size // 2 for size in self.spread.shape)]).item() / self.gain

    @functools.cached_property
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """The power that A and the gradient pass at a sample of frequencies."""
        # A window resolves the spectrum well enough, at a cost that does not grow with the image.
        half = int((2**16) ** (1 / self.spread.ndim)) // 2
        window = self.spread[tuple(slice(max(size // 2 - half, 0), size // 2 + half) for size in self.spread.shape)]
        step, waves = 7 if window.size > 2**14 else 1, laplacian_at([np.fft.fftfreq(size) for size in window.shape])
        return np.abs(np.fft.fftn(window)).ravel()[::step], waves.ravel()[::step]

    def limits_weight(self, slope_weight: float) -> float:
        """Against the misfit's: a single pixel's own curvature, so that the preconditioner holds beside a limit."""
        return min(self.diagonal + _OF_SLOPES * slope_weight, 1.0) if self.diagonal > 0 else 1.0

    def inverse_curvature(self, shape: Shape, slope_weight: float, across: np.ndarray) -> tuple[np.ndarray, Shape]:
        """For each value of the Laplacian `across` planes and each frequency in a plane; and the planes' padded sizes.

        `slope_weight` is the slopes' weight. A triangular window keeps the spectrum positive.
        """
        from scipy.fft import next_fast_len, rfft2

        sizes = tuple(next_fast_len(size, real=True) for size in shape[-2:])
        window = math.prod(np.ix_(*(1 - np.abs(np.arange(size) - size // 2) / (size // 2 + 1) for size in shape[-2:])))
        passed, slopes = np.abs(rfft2(self.spread * window, sizes)) / self.gain, _OF_SLOPES * slope_weight
        each = passed + slopes * laplacian_at([np.fft.fftfreq(sizes[0]), np.fft.rfftfreq(sizes[1])])
        across = slopes * across + _OF_LIMITS * self.limits_weight(slope_weight)
        return 1 / (each.astype(np.float32) + across.astype(np.float32)[:, None, None]), sizes

    def preconditioner(self, backend: Backend, shape: Shape, dtype: Any, slope_weight: float) -> Operator:
        """The inverse of the whole curvature, for images or stacks of a plane's response."""
        depth = math.prod(shape[:-2])
        factors, sizes = self.inverse_curvature(shape, slope_weight, laplacian_at([np.arange(depth) / (2 * depth)]))
        return Filter(backend, move(backend, factors, dtype), shape, sizes, move(backend, dct_matrix(depth), dtype))
