"""Choosing the smoothing by cross-validation: the priors are fitted without some samples, and must predict those.

The constants were chosen on variants 0 to 7 of bench/forward_models.py. docs/forward_models.md has the method.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.core.vectors import norm
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.exact_variation import ExactVariation, Splitting, splitting_at
from feasibly.imaging.spectrum import probe
from feasibly.imaging.state import Settings, State
from feasibly.operators.dct import dct_of_all_axes

_SHARE = 0.1  # of the samples are held out, or more if that is too few to tell
_MOST_SHARE = 0.2
_ENOUGH = 200  # held-out samples
_SCENE_PROBES = 6
_LOUDEST = 20.0  # times the median power that a typical scene gives a sample: the others cannot predict a louder one
_RUNG_ITERATIONS = 8
_MOST_RUNGS = 19
_LEAST_RUNGS = 6
_PATIENCE = 3  # rungs that predict no better, after which the ladder ends
_STRENGTH = 1.3  # as in `Tuning`
_TRUST = 0.015  # an octave away from the weight that the strength gives costs this share of the held-out error
_MOST_EXCESS = 0.3  # of the least held-out error, whatever the strength says


def at_held(held: np.ndarray, residual: Array) -> np.ndarray:
    """On the host, in double precision."""
    values = to_host(residual)[held]
    return values.astype(np.result_type(values, float))


def root_mean_square(values: np.ndarray) -> float:
    return float(np.linalg.norm(values)) / math.sqrt(max(values.size, 1))


def held_out(data: DataTerm, flat: Array, like: Array) -> np.ndarray:
    """A random mask of the samples that the others can predict. `flat` is A times an image of ones."""
    backend, spectrum = data.backend, data.model.spectrum
    assert spectrum is not None
    # A scene has most of its power in its slowest waves, so a sample such as its mean has no stand-in.
    amplitudes = backend.ratio(1 + 0 * spectrum.laplacian, spectrum.laplacian) ** (like.ndim / 4)
    amplitudes = amplitudes * (math.sqrt(math.prod(like.shape)) / (float(norm(backend, amplitudes)) or 1))
    unit = math.sqrt(float(spectrum.gain))
    power = backend.squares(flat / unit)
    for number in range(100, 100 + _SCENE_PROBES):
        scene = dct_of_all_axes(backend, amplitudes * probe(backend, number, tuple(like.shape), like.dtype), True)
        power = power + backend.squares(data.misfit.predicted(scene) / unit) / _SCENE_PROBES
    data.job.count_passes(_SCENE_PROBES / 2)
    loudness = to_host(data.misfit.chunks.times_weights(power)).ravel()
    heard = loudness > (10 * backend.eps(like.dtype)) ** 2 * loudness.max()
    candidates = np.flatnonzero(heard & (loudness <= _LOUDEST * np.median(loudness[heard])))
    count = int(np.clip(_ENOUGH, _SHARE * heard.sum(), _MOST_SHARE * heard.sum()))
    held = np.zeros(loudness.size, bool)
    held[np.random.default_rng(0).permutation(candidates)[:count]] = True
    return held.reshape(flat.shape)


class _Rung(NamedTuple):
    error: float  # the mean square of the held-out residual
    octaves: float  # from the weight that `_STRENGTH` gives
    misfit: float


def _best_place(rungs: list[_Rung], held: int, noise: float | None) -> float:
    """Between the rungs. The held-out error is flat near its least, where the rule of the recipes decides."""
    places = np.arange(0, len(rungs) - 0.99, 0.125)
    errors, octaves, misfits = (np.interp(places, range(len(rungs)), column) for column in np.transpose(rungs))
    excess = (errors / (errors.min() or 1) - 1) * min(max(held, 1) / _ENOUGH, 1)  # few samples say little
    scores = excess + _TRUST * octaves**2 + 1e3 * (excess > _MOST_EXCESS)
    if noise is not None:
        scores += 1e6 * (misfits > max(1.05 * noise, misfits.min()))
    return float(places[np.argmin(scores)])


def _rung(data: DataTerm, held: np.ndarray, weight: float, fit: Splitting, noise: float | None) -> _Rung:
    backend, spectrum, pixels = data.backend, data.model.spectrum, data.model.A.shape[1]
    assert spectrum is not None
    misfit, scaled = data.root_mean_of(fit.residual), weight / float(spectrum.gain)
    error = root_mean_square(at_held(held, fit.residual)) if held.any() else misfit
    slope = data.variation(fit.image) / pixels + 1e-12 * scaled
    shares = spectrum.power / (spectrum.power + scaled / slope * spectrum.laplacian)
    freedom = min(float(backend.xp.sum(shares)), data.count)
    # The fitted residual is smaller than the noise by about the factor by which the held-out one is larger.
    variance = misfit * error if noise is None else noise**2
    octaves = math.log2(weight * slope * pixels / max(_STRENGTH * variance * freedom, 1e-6 * weight * slope * pixels))
    return _Rung(error**2, octaves, misfit)


def fitted(state: State, prior: ExactVariation) -> Generator[Prior, None, Splitting]:
    """Has the runner take the prior from its first stage, and returns where it ended."""
    state.settings = Settings()
    yield prior
    return prior.splitting


def ladder(
    data: DataTerm, state: State, held: np.ndarray, first: float, noise: float | None, *, by_rule: bool
) -> Generator[Prior, None, tuple[float, Splitting]]:
    """Weights that halve from the `first`, each from the last one's image. `data` lacks the held-out samples.

    Returns the weight that predicts them best, and its fit. With `by_rule` the known `noise` decides in their place.
    """
    fit, rungs, idle = splitting_at(data, state.x), list[_Rung](), 0
    kept = 0, fit
    for number in range(_MOST_RUNGS):
        fit = yield from fitted(state, ExactVariation(data, first / 2**number, fit, iterations=_RUNG_ITERATIONS))
        rung = _rung(data, held, first / 2**number, fit, noise)
        idle = idle + 1 if rungs and rung.error > 0.995 * min(one.error for one in rungs) else 0
        rungs.append(rung)
        place = _best_place(rungs, 0 if by_rule else int(held.sum()), noise)
        # A fit is several images, so only the nearest to the best place is kept.
        if not number or abs(number - math.ceil(place)) < abs(kept[0] - math.ceil(place)):
            kept = number, fit
        if idle >= _PATIENCE and len(rungs) >= _LEAST_RUNGS and (noise is None or rung.misfit <= noise):
            break
    weight = first / 2**place
    return weight, (yield from fitted(state, ExactVariation(data, weight, kept[1], iterations=_RUNG_ITERATIONS)))
