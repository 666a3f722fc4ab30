"""Sharpening points of light on a sky, by Richardson and Lucy's steps with Nesterov's momentum.

Patches clear the sky of noise but leave a star too wide. These steps only gather light that is there, so the sky stays
clear. A few help every star. Many bring it down to the width that all the stars share, which is right only if it
is bright enough for the data to tell its place.
"""

import math
from collections.abc import Iterator

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import move
from feasibly.files.psf import named_psf
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.pictures.psf import spread
from feasibly.imaging.window import neutral
from feasibly.operators import Convolution

_FEW, _MANY = 3, 70
_SURE = 8.0  # a star's squared signal-to-noise ratio over the PSF's spread, at which the many steps count by half


def _steps(work: Fitting, light: Array, sky: Array, width: float, steps: int) -> Iterator[Array]:
    """The light above the sky after each step, as a sum of Gaussian spots of this width."""
    backend, xp, fit, noise = work.backend, work.backend.xp, work.fit, work.model.noise
    sigma = noise.effective * (1 if noise.relative_variance is None else math.sqrt(np.median(noise.relative_variance)))
    # The sky's own noise, as light. For photons that makes these the steps of Poisson's likelihood.
    background = sigma**2 / noise.photon if noise.photon else 2 * sigma
    used = 1.0 if fit.weights is None else backend.cast(fit.weights > 0, light.dtype)
    spot = named_psf(f"gaussian:{width}") if width else np.ones((1, 1))
    widen = Convolution(neutral(spot), tuple(light.shape), boundary="zero")._bound(backend, light.dtype)

    def back(values: Array) -> Array:
        return widen._adjoint(fit.back(values, light))

    least, sky_seen = 1e-6 * sigma, fit.A._forward(sky + 0 * light)
    light = former = xp.maximum(light, 0.0) + 1e3 * least
    for count in range(steps):
        ahead = light * backend.clip(light / former, 0.5, 2.0) ** (count / (count + 3))
        seen = xp.maximum(fit.A._forward(widen._forward(ahead)), 0.0)
        relative = 1 + seen / background
        weights = used / relative if noise.photon else used
        pull = back(weights * fit.beyond(seen + sky_seen)) / background
        # Pixels at the rim, which hardly any sample sees, are held back.
        factor = 1 + pull / xp.maximum(back(weights * relative), 0.05)
        former, light = light, xp.maximum(ahead * xp.minimum(factor, 4.0), least)
        yield widen._forward(light)


def _sureness(work: Fitting, light: Array) -> Array:
    """From 0 to 1: how well the data fixes the place of the light around each pixel."""
    fit, psf = work.fit, work.model.psf
    assert psf is not None
    squares = fit.back(fit.weighted(fit.A._forward(light) ** 2), light) / work.model.noise.effective**2
    squares = work.backend.xp.maximum(squares, 0.0) / float(np.sum(psf**2))
    return squares / (squares + _SURE * spread(psf) + 1)


def _part_way(work: Fitting, x: Array, sky: Array, lights: Iterator[Array], share: Array) -> Array:
    image = x
    for light in lights:
        before, image = image, x + share * (sky + light - x)
        if not work.job.moved(image, image - before, 1.5):
            break
    return image


def richardson_lucy(work: Fitting, x: Array) -> Array:
    """x, which lies on or above the model's sky, with its points as sharp as the data bears out."""
    sky, width = move(work.backend, work.model.limits.lower, x.dtype), work.model.star_width
    # After a few steps, an average of the images before and after is better than either.
    x = _part_way(work, x, sky, _steps(work, x - sky, sky, 0, _FEW), 0.7)
    if width is None or work.job.stopped:
        return x
    return _part_way(work, x, sky, _steps(work, x - sky, sky, width, _MANY), _sureness(work, x - sky))
