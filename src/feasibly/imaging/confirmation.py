"""Confirming a recipe's noise level and its model on held-out samples, where the residual gives cause to.

A fit cannot judge the noise level that it was made for. Samples that it has not seen can: the run is repeated without
a tenth of them, for other levels and for a rival operator. The constants were chosen on seeds below 5000 of
bench/unusual, and on the measured scans of bench/quality.py.
"""

import math
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.imaging.chunks import InMemory
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.model import ForwardModel, Validation
from feasibly.imaging.residual import Residual, residual_of
from feasibly.imaging.runner import Schedule, run
from feasibly.imaging.state import Settings, State

_EVERY = 10  # one in so many is held out
_FEWEST_ROWS = 20  # with fewer, each is needed
# A sound fit leaves neighbours in the residual slightly opposed. These correlations of theirs are cause for a trial.
_CORRELATED = 0.12
_CORRELATED_PIXELS = 0.03
_OPPOSED = -0.3
# Shares of the data's standard deviation, below which a trial has too little to gain.
_LEAST_STRUCTURE = 0.005  # the correlated part of a misfit that is within the noise
_LEAST_FAULT = 0.012  # the same above the noise, as real instruments have such faults; and the noise level itself
_LEAST_OVERFITTED = 0.05
_WITHIN_NOISE = 1.05
_REFUTED = 0.6  # of the noise level: a misfit that allows no more replaces it
_QUIET = 0.25  # of the noise level: rays through air do not have so much less
_LOWER = 0.6  # from one noise level to the next, on the way down and up
_HIGHER = 1.7
_MOST_RUNGS = 6
_OF_THE_WAY = 0.7  # down to the best rung: the data hides much of the noise that the image gains
# What must be gained on the held-out samples: a share of their error, and so many standard errors.
_LOWER_GAIN = 0.03, 2.5
_HIGHER_GAIN = 0.01, 0.5
_RIVAL_GAIN = 0.012, 2.5
_OF_NEIGHBOURS = 1.7  # times the error of interpolating between rows; sound models have up to 1.4


class Confirmation(NamedTuple):
    factor: float = 1.0  # on the model's noise level, that predicts best
    doubts: tuple[str, ...] = ()

    def only_told(self, level: float) -> "Confirmation":
        """For a run that must keep this noise level."""
        told = f"A noise level of {self.factor * level:.3g} predicts samples that were held out better: try giving it."
        return self if self.factor == 1 else Confirmation(doubts=(*self.doubts, told))


def again(x: Array) -> State:
    """The start of another run, from the last one's image."""
    return State(x, Settings(warming_up=False))


def _lagged(values: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along an axis."""
    lines = np.moveaxis(values / (np.abs(values).max() or 1), axis, 0)
    return float(np.vdot(lines[1:], lines[:-1]).real / (np.vdot(lines, lines).real or 1))


def _correlation(residual: np.ndarray, order: np.ndarray | None) -> float:
    """Of neighbouring rows, less what all rows share; or without an `order`, of neighbours on the last two axes."""
    if order is None:
        return (_lagged(residual, -2) + _lagged(residual, -1)) / 2
    # By their signs, so that the few rays which graze a sharp edge do not decide.
    return math.sin(math.pi / 2 * _lagged(np.sign(residual - residual.mean(axis=0))[order], 0))


def _between_rows(data: DataTerm, order: np.ndarray) -> np.ndarray:
    """By how much the mean of its neighbours misses each row but the first and the last. NaN is for gaps."""
    values, missing, _ = data.samples
    return np.diff((values if missing is None else np.where(missing, np.nan, values))[order], 2, axis=0) / 2


def _allowed(data: DataTerm, residual: Residual) -> float:
    """The factor on the noise level that the misfit allows. No fit removes more than one sample's noise an unknown."""
    spare = 1 - data.model.A.shape[1] / data.count
    factor = residual.weighted / math.sqrt(spare) / data.model.noise.effective if spare > 0.25 else 1.0
    return factor if 0 < factor < _REFUTED else 1.0


def _hides_structure(data: DataTerm, residual: Residual, correlation: float, order: np.ndarray | None) -> bool:
    """Whether the prior may have taken more than noise."""
    level, contrast = data.model.noise.level, data.chunks.contrast
    if order is not None and len(data.chunks.bad_rows):  # they may be the few that see a lattice end-on
        return True
    if order is not None and level > _LEAST_FAULT * contrast:
        columns = np.sqrt(np.mean(_between_rows(data, order) ** 2, axis=0) / 1.5)
        if np.count_nonzero(columns < _QUIET * level) > 2:
            return True
    least = _LEAST_STRUCTURE if residual.misfit < _WITHIN_NOISE * level else _LEAST_FAULT
    return correlation > _CORRELATED and math.sqrt(correlation) * residual.misfit > least * contrast


def _step(data: DataTerm, x: Array, residual: Residual, validation: Validation) -> float | None:
    """The factor from rung to rung of the noise levels to try, or None if there is no cause for a trial."""
    (order, rival), model = validation, data.model
    correlation = 0.0 if model.noise.is_correlated else _correlation(to_host(residual.values), order)
    if not model.blurs:
        return _LOWER if _hides_structure(data, residual, correlation, order) else None
    # A picture's level is never lowered: its pixels may share their noise, and any fit to that predicts them better.
    share = residual.misfit / (data.chunks.contrast or 1)
    is_overfitted = correlation < _OPPOSED and share > _LEAST_OVERFITTED
    is_missed = correlation > _CORRELATED_PIXELS and share > _LEAST_FAULT
    is_hinted = rival is not None and (is_missed or rival.is_hinted(data.job.window.show(data.backend, x)))
    return _HIGHER if is_overfitted or is_hinted else None


def _is_beaten(misses: np.ndarray, others: np.ndarray, gain: float, sure: float) -> bool:
    """Whether the other squared errors are lower by so many standard errors, and their root by this share."""
    gains = misses - others
    return bool(gains.mean() > max(2 * gain * misses.mean(), sure * gains.std() / math.sqrt(gains.size)))


class _Trials:
    """Runs without the held-out samples. `data` is the finished run's, and `x` its image."""

    def __init__(self, data: DataTerm, x: Array, schedule: Schedule, order: np.ndarray | None) -> None:
        self.data, self.x, self.schedule, shape = data, x, schedule, data.samples.values.shape
        self.held = np.zeros(shape, bool)
        if order is None:
            self.held |= np.random.default_rng(0).random(shape[-2:]) < 1 / _EVERY
        else:
            self.held[order[_EVERY // 2 : -1 : _EVERY]] = True
        if (left_out := data.samples.left_out()) is not None:
            self.held &= ~left_out

    def misses(self, model: ForwardModel) -> np.ndarray:
        """The squared errors on the held-out samples, in units of the data's largest value."""
        with self.data.job.aside() as job:
            state, rest = again(self.x), model._replace(samples=model.samples.without(self.held))
            trial = DataTerm(job, rest, self.data.dtype)
            run(job, state, self.schedule(trial, state))
        assert isinstance(trial.chunks, InMemory)
        trial.chunks.trust(self.data.samples)
        values = to_host(residual_of(trial, state.x).values)[self.held]
        return np.abs(values / self.data.chunks.largest).astype(float) ** 2

    def ladder(self, model: ForwardModel, step: float) -> tuple[float, np.ndarray]:
        """The factor on the noise level to take, from powers of the step; and the best one's misses."""
        best, misses = 0, self.misses(model)
        for rung in range(1, 1 + _MOST_RUNGS):
            tried = self.misses(model.with_noise_times(step**rung))
            # Too much smoothing costs far less than too little.
            if _is_beaten(misses, tried, *(_LOWER_GAIN if step < 1 else _HIGHER_GAIN)):
                best, misses = rung, tried
            # A texture that was wiped out may take two rungs to come back.
            elif step > 1 or tried.mean() > 1.02 * misses.mean() or rung > best + 1:
                break
        return step ** (best if step > 1 else _OF_THE_WAY * best), misses


def _doubt_by_neighbours(data: DataTerm, error: float, order: np.ndarray) -> tuple[str, ...]:
    between = _between_rows(data, order)
    interpolated = math.sqrt(np.nansum(between**2, dtype=float) / max(np.count_nonzero(~np.isnan(between)), 1))
    if error <= max(_OF_NEIGHBOURS * interpolated, data.model.tuning.slack * data.chunks.contrast):
        return ()
    return (
        f"The image misses data that was held out by {error:.3g}, where interpolating its neighbours misses it by "
        f"{interpolated:.3g}; {data.model.tuning.advice}.",
    )


def confirmation(model: ForwardModel, data: DataTerm, x: Array, schedule: Schedule) -> Confirmation:
    """For the image that the schedule has made of the model, with this data term."""
    job = data.job
    if model.validation is None or model.given or job.stopped or not (model.noise.level and data.count):
        return Confirmation()
    (order, rival), residual = model.validation, residual_of(data, x)
    allowed, has_rows = _allowed(data, residual), order is None or len(order) >= _FEWEST_ROWS
    step = _step(data, x, residual, model.validation) if has_rows else None
    del residual
    if step is None or not (trials := _Trials(data, x, schedule, order)).held.any():
        return Confirmation(allowed)
    model = model.with_noise_times(allowed)
    factor, misses = trials.ladder(model, step)
    if rival is not None and _is_beaten(misses, trials.misses(rival.of(model).with_noise_times(factor)), *_RIVAL_GAIN):
        return Confirmation(doubts=() if job.stopped else (rival.doubt,))
    if job.stopped:
        return Confirmation()
    error = math.sqrt(misses.mean()) * data.chunks.largest
    return Confirmation(allowed * factor, () if order is None else _doubt_by_neighbours(data, error, order))
