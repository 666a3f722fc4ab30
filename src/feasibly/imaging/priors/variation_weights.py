"""How the weights of total variation settle from stage to stage, and when a run ends. docs/imaging.md has the rule."""

import math

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.core.vectors import norm
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.model import Smoothing
from feasibly.imaging.priors.curvature import Response
from feasibly.imaging.state import Settings

MOST_STAGES = 200
_WARM_UP_STAGES = 8  # at most; they end sooner once the variation changes by less than the next share
_WARM = 0.15
_WARM_UP_HUBER_THRESHOLD = 1.5  # a wide quadratic zone, as the variation is still far from its size
LEAST_SMOOTHING = 0.01  # of the weight: a given noise level that this does not reach is out of reach
_RISE = 1.3  # of the noise level in a stage, at most, unless the misfit is far above it
_STEADY = 0.04  # the change of the noise level and of the variation in a stage, once they have settled


def _weight(data: DataTerm, response: Response, settings: Settings, slope: float) -> float:
    """The multiplier w with w TV = strength * noise^2 * (the degrees of freedom left by smoothing with w)."""
    (passed, roughness), variation = response.spectra, settings.variation
    price, unknowns = data.model.tuning.strength * settings.noise**2, data.model.filled * data.model.A.shape[1]
    low, high = 0.0, price * unknowns / variation
    for _ in range(16):
        weight = math.sqrt(low * high) if low else high / 16
        shares = passed / np.maximum(passed + weight / slope * roughness, 1e-300)
        freedom = min(unknowns * float(shares.mean()), data.model.filled * data.count)
        low, high = (weight, high) if weight * variation < price * freedom else (low, weight)
    return high


def smoothing_for(data: DataTerm, response: Response, settings: Settings) -> Smoothing:
    model = data.model
    if model.smoothing is not None:
        return model.smoothing
    if not (settings.variation > 0 and settings.noise > 0):
        return Smoothing(settings.noise, 1.0, 0.0)
    slope = settings.variation / data.model.filled / math.prod(model.A.input_shape[axis] for axis in model.axes)
    huber_threshold = slope * (_WARM_UP_HUBER_THRESHOLD if settings.warming_up else model.tuning.huber_threshold)
    return Smoothing(settings.noise, huber_threshold, settings.smoothing * _weight(data, response, settings, slope))


def after_stage(data: DataTerm, settings: Settings, x: Array, change: float, misfit: float) -> tuple[Settings, float]:
    """The next settings, and about what share of the run is done. `change` is the length of a step."""
    (noise, smoothing, variation, warming_up, stages, _, slope_weight), model = settings, data.model
    backend, stages, after = data.backend, stages + 1, data.variation(x)
    # A flat image has no contrast, and is judged by the noise.
    contrast = max(float(norm(backend, x - backend.xp.mean(x))), noise * math.sqrt(data.count / data.gain))
    goal = model.tuning.settled * contrast
    settled = not warming_up and change <= goal and stages >= model.tuning.least_stages
    if model.smoothing is None:
        if not (model.given or model.chosen or warming_up):
            # Early misfits are large for want of iterations, so the level follows them only by degrees.
            floor = data.least_noise()
            shown = misfit * floor / max(floor, model.noise.level, 1e-300)
            noise = max(floor, min(math.sqrt(noise * shown), max(_RISE * noise, shown / 4)))
        elif model.given and settled and misfit > noise and smoothing > LEAST_SMOOTHING:
            smoothing, settled = smoothing / 2, False
        if model.tuning.preconditioned:  # its image keeps up with weights that are still on the move
            settled &= noise <= (1 + _STEADY) * settings.noise and abs(after - variation) <= _STEADY * after
    warming_up = warming_up and abs(after - variation) > _WARM * after and stages < _WARM_UP_STAGES
    # Steps shrink somewhat faster than the stages are counted.
    left = 2 + stages * max(min(change / (goal or 1), 8) - 1, 0) ** 0.7
    done = settled or stages >= MOST_STAGES
    return Settings(noise, smoothing, after, warming_up, stages, done, slope_weight), stages / (stages + left)
