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
from feasibly.imaging.model import ForwardModel
from feasibly.imaging.residual import residual_of
from feasibly.imaging.runner import Schedule, run
from feasibly.imaging.state import Settings, State

_EVERY = 10  # one in so many is held out
_FEWEST_ROWS = 20  # with fewer, each is needed
_CORRELATED = 0.2  # of neighbours in the residual. A sound fit leaves them slightly opposed.
_WITHIN_NOISE = 1.05  # a misfit above this many times the noise is the instrument's fault, if it is small
_LEAST_STRUCTURE = 0.015  # of the data's standard deviation, in the correlated part of such a misfit
_HEAVY = 0.05  # the same for a noise level that is doubted if the quietest columns have under the next share of it
_QUIET = 0.25
_LOWER = 0.6  # from one noise level to the next, on the way down and up
_HIGHER = 2.0
_MOST_RUNGS = 6
_LEAST_GAIN = 0.03  # of the held-out error, for another level
_RIVAL_GAIN = 0.012  # the same for a rival, and so many standard errors
_SURE = 2.5
_OF_NEIGHBOURS = 1.7  # times the error of interpolating between rows; sound models have up to 1.4


class Confirmation(NamedTuple):
    factor: float = 1.0  # on the model's noise level, that predicts best
    doubts: tuple[str, ...] = ()


def again(x: Array) -> State:
    """The start of another run, from the last one's image."""
    return State(x, Settings(warming_up=False))


def _correlation(residual: np.ndarray, order: np.ndarray | None) -> float:
    """Of neighbouring rows, less what all rows share; or without an `order`, of neighbours on the last two axes."""
    if order is not None:
        residual = (residual - residual.mean(axis=0))[order]
    residual = residual / (np.abs(residual).max() or 1)
    along = [np.moveaxis(residual, axis, 0) for axis in ((-2, -1) if order is None else (0,))]
    products = np.mean([np.vdot(lines[1:], lines[:-1]).real for lines in along])
    return float(products / (np.vdot(residual, residual).real or 1))


def _between_rows(data: DataTerm, order: np.ndarray) -> np.ndarray:
    """By how much the mean of its neighbours misses each row but the first and the last. NaN is for gaps."""
    values, missing, _ = data.samples
    return np.diff((values if missing is None else np.where(missing, np.nan, values))[order], 2, axis=0) / 2


def _is_suspect(data: DataTerm, x: Array, order: np.ndarray | None) -> bool:
    """Whether the prior may have taken more than noise."""
    noise, contrast = data.model.noise, data.chunks.contrast
    if order is not None and len(data.chunks.bad_rows):  # they may be the few that see a lattice end-on
        return True
    if order is not None and noise.level > _HEAVY * contrast:
        columns = np.sqrt(np.mean(_between_rows(data, order) ** 2, axis=0) / 1.5)
        if np.mean(columns < _QUIET * noise.level) > 0.03:
            return True
    if noise.is_correlated or (residual := residual_of(data, x)).misfit <= data.rounding():
        return False
    if (correlation := _correlation(to_host(residual.values), order)) < _CORRELATED:
        return False
    least = _LEAST_STRUCTURE / (3 if residual.misfit < _WITHIN_NOISE * noise.level else 1)
    return math.sqrt(correlation) * residual.misfit > least * contrast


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
        job, state = self.data.job.unseen(stoppable=self.data.job.stoppable), again(self.x)
        job.stopped = self.data.job.stopped
        job.look_through(self.data.job.window)
        trial = DataTerm(job, model._replace(samples=model.samples.without(self.held)), self.data.dtype)
        run(job, state, self.schedule(trial, state))
        self.data.job.count_passes(job.passes)
        self.data.job.stopped |= job.stopped
        assert isinstance(trial.chunks, InMemory)
        trial.chunks.trust(self.data.samples)
        values = to_host(residual_of(trial, state.x).values)[self.held]
        return np.abs(values / self.data.chunks.largest).astype(float) ** 2

    def ladder(self, model: ForwardModel, misses: np.ndarray, step: float) -> tuple[float, np.ndarray]:
        """The power of the step that is the best factor on the noise level, and its misses. Those given are for 1."""
        factor = 1.0
        for rung in range(1, 1 + _MOST_RUNGS):
            tried = self.misses(model.with_noise_times(step**rung))
            if tried.mean() >= (1 - _LEAST_GAIN) ** 2 * misses.mean():
                break
            factor, misses = step**rung, tried
        return factor, misses


def _is_beaten(misses: np.ndarray, rivals: np.ndarray) -> bool:
    gains = misses - rivals
    return bool(gains.mean() > max(2 * _RIVAL_GAIN * misses.mean(), _SURE * gains.std() / math.sqrt(gains.size)))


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
    order, rival = model.validation
    if order is not None and len(order) < _FEWEST_ROWS:
        return Confirmation()
    is_suspect = _is_suspect(data, x, order)
    if not (is_suspect or (rival is not None and rival.is_hinted(job.window.show(data.backend, x)))):
        return Confirmation()
    trials = _Trials(data, x, schedule, order)
    if not trials.held.any():
        return Confirmation()
    factor, misses = 1.0, trials.misses(model)
    if is_suspect:
        factor, misses = trials.ladder(model, misses, _LOWER)
    if rival is not None and _is_beaten(misses, trials.misses(rival.of(model).with_noise_times(factor))):
        return Confirmation(doubts=() if job.stopped else (rival.doubt,))
    if not is_suspect:  # what looked like ringing may be amplified noise
        factor, misses = trials.ladder(model, misses, _HIGHER)
    if job.stopped:
        return Confirmation()
    error = math.sqrt(misses.mean()) * data.chunks.largest
    return Confirmation(factor, () if order is None else _doubt_by_neighbours(data, error, order))
