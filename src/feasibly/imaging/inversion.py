"""The noise of a problem that least squares solves by itself.

If every sample is needed and together they fix the image, a held-out one can only be guessed at. Its error then shows
how well a prior fills gaps, which says little of the noise. But the least-squares image shows the noise itself.
"""

import math
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import move, to_host
from feasibly.core.vectors import norm
from feasibly.imaging.data_step import DataStep
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.noise.pictures import noise_of, survey
from feasibly.imaging.noise.rows import row_noise
from feasibly.imaging.spectrum import probe
from feasibly.operators.dct import filtered_by_dct

_MOST_AMPLIFIED = 100.0  # the mean factor by which inverting A may raise the noise's variance
_PROBE_STEPS = 10  # of conjugate gradients, which must recover a random image to the next share
_RECOVERED = 0.05
_STEPS = 30  # for the least-squares image
_SPARE_SAMPLES = 200  # beyond the unknowns, from which their residual tells the noise


class Inversion(NamedTuple):
    noise: float
    error: float  # of the least-squares image, as a root mean square


def _solved(data: DataTerm, x: Array, steps: int) -> Array:
    step, passes = DataStep(data, x).toward(x, None, 1e-9, steps)
    data.job.count_passes(passes)
    return x + step


def _white_noise_in(image: np.ndarray) -> float:
    """From its calm places, as for a picture."""
    parts = np.stack([image.real, image.imag]) if image.dtype.kind == "c" else image[None]
    planes = parts.reshape(1, -1, *(1, *image.shape)[-2:])
    level = noise_of(planes, survey(planes, np.ones((1, 1)), blurred=False), blurred=False).level
    # A picture's noise may be coloured, and so texture may pass for it. This noise is white: the finest detail has all.
    finest = row_noise(np.diff(planes, 2, axis=-2) / math.sqrt(6) if planes.shape[-2] > 2 else planes)
    return math.sqrt(len(parts)) * min(level, finest)


def _smoothed(power: np.ndarray) -> np.ndarray:
    """A filter with the probes' scatter in it would spread the image's edges into something like noise."""
    from scipy.ndimage import uniform_filter

    for _ in range(3):
        power = uniform_filter(power, [1 + 2 * (size // 8) for size in power.shape], mode="mirror")
    return power


def inversion_of(data: DataTerm, x: Array) -> Inversion | None:
    """None unless A has full rank and is well conditioned. `x` is a start."""
    backend, model, spectrum, pixels = data.backend, data.model, data.model.spectrum, data.model.A.shape[1]
    assert spectrum is not None
    # The image's mean is left aside, which differences do not see.
    amplified = float(backend.xp.mean(backend.xp.where(spectrum.laplacian > 0, 1 / spectrum.power, 0.0)))
    has_two_parts = model.samples.values.dtype.kind == "c" and not backend.is_complex(x.dtype)
    spare = data.count * (1 + has_two_parts) - pixels
    if spare < -(_RECOVERED**2) * pixels or amplified > _MOST_AMPLIFIED:
        return None
    blank = DataTerm(data.job, model._replace(samples=data.samples._replace(values=0 * model.samples.values)), x.dtype)
    left = _solved(blank, probe(backend, 200, tuple(x.shape), x.dtype), _PROBE_STEPS)
    if not float(norm(backend, left)) < _RECOVERED * math.sqrt(pixels):
        return None
    if model.given:
        noise = model.noise.level
    else:
        image = _solved(data, x, _STEPS)
        if spare >= _SPARE_SAMPLES:
            residual = data.misfit.chunks.y - data.misfit.predicted(image)
            noise = data.root_mean_of(residual) * math.sqrt(1 + pixels / spare)
        else:
            whitening = move(backend, _smoothed(to_host(spectrum.power)) ** 0.5, x.dtype)
            noise = _white_noise_in(to_host(filtered_by_dct(backend, image, whitening))) * float(spectrum.gain) ** 0.5
    return Inversion(noise, noise * math.sqrt(amplified / float(spectrum.gain)))
