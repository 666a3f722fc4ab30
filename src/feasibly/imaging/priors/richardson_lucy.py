"""Sharpening points of light on a sky, by Richardson-Lucy steps with Nesterov's momentum.

The patch prior denoises the sky but leaves stars too wide. These steps are multiplicative, so an empty sky stays empty.
A few help every star. Many narrow a star to the width that all share, which is right only if it is bright enough for
the data to fix its position.
"""

import math

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import move
from feasibly.files.psf import named_psf
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.misfit import Chunk
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.state import State
from feasibly.imaging.window import neutral
from feasibly.operators import Convolution

# These were chosen on the star fields of bench/quality.py.
_FEW_STEPS = 3
_MANY_STEPS = 70
_SHARE_OF_FEW = 0.7  # after a few steps, an average of the images before and after is better than either
_SURE = 8.0  # a star's squared signal-to-noise ratio over the PSF's spread, at which the many steps count by half


class RichardsonLucy(Prior):
    """For a blurred image that lies on or above the sky, which is the model's lower limit.

    Without a `width` it takes a few steps. With one it takes many, for light that is a sum of Gaussian spots with that
    standard deviation; `spread` is then the PSF's mean squared radius.
    """

    def __init__(self, data: DataTerm, width: float | None = None, spread: float = 0.0) -> None:
        self.data, self.width, self.spread, self._count = data, width, spread, 0

    def done(self, state: State) -> bool:
        return self._count >= (_FEW_STEPS if self.width is None else _MANY_STEPS)

    def init(self, state: State) -> None:
        data, backend, noise, x = self.data, self.data.backend, self.data.model.noise, state.x
        chunk: Chunk = data.misfit.chunks
        typical = 1 if noise.relative_variance is None else math.sqrt(np.median(noise.relative_variance))
        sigma = noise.effective * typical
        # The sky's own noise, as light. For photons that makes these the steps of Poisson's likelihood.
        self._background = sigma**2 / noise.photon if noise.photon else 2 * sigma
        self._used = 1.0 if chunk.weights is None else backend.cast(chunk.weights > 0, x.dtype)
        spot = named_psf(f"gaussian:{self.width}") if self.width else np.ones((1, 1))
        self._widen = Convolution(neutral(spot), tuple(x.shape), boundary="zero")._bound(backend, x.dtype)
        self._start, self._sky, self._least = x, move(backend, data.model.limits.lower, x.dtype), 1e-6 * sigma
        light = x - self._sky
        self._share = _SHARE_OF_FEW if self.width is None else self._sureness(light)
        self._sky_seen = data.misfit.predicted(self._sky + 0 * light)
        self._light = self._former = backend.xp.maximum(light, 0.0) + 1e3 * self._least

    def _sureness(self, light: Array) -> Array:
        """From 0 to 1: how well the data fixes the place of the light around each pixel."""
        backend, misfit, model = self.data.backend, self.data.misfit, self.data.model
        assert model.psf is not None
        squares = misfit.chunks.weighted(backend, misfit.predicted(light) ** 2)
        squares = misfit.back(squares, light) / model.noise.effective**2
        squares = backend.xp.maximum(squares, 0.0) / float(np.sum(model.psf**2))
        return squares / (squares + _SURE * self.spread + 1)

    def step(self, state: State) -> None:
        backend, xp, misfit, light = self.data.backend, self.data.backend.xp, self.data.misfit, self._light

        def back(values: Array) -> Array:
            return self._widen._adjoint(misfit.back(values, light))

        ahead = light * backend.clip(light / self._former, 0.5, 2.0) ** (self._count / (self._count + 3))
        seen = xp.maximum(misfit.predicted(self._widen._forward(ahead)), 0.0)
        relative = 1 + seen / self._background
        weights = self._used / relative if self.data.model.noise.photon else self._used
        pull = back(weights * misfit.chunks.residual(backend, seen + self._sky_seen)) / self._background
        # Pixels at the rim, which hardly any sample sees, are held back.
        factor = 1 + pull / xp.maximum(back(weights * relative), 0.05)
        self._former, self._light = light, xp.maximum(ahead * xp.minimum(factor, 4.0), self._least)
        before, sharp = state.x, self._sky + self._widen._forward(self._light)
        state.x, self._count = self._start + self._share * (sharp - self._start), self._count + 1
        self.data.job.moved(state.x, state.x - before, 1.5)
