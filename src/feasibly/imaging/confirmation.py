"""Confirming a recipe's noise level and its model on held-out samples, where the residual gives cause to.

A fit cannot judge the noise level that it was made for. Samples that it has not seen can: the run is repeated without
a tenth of them, for other levels and for a rival operator. The constants were chosen on seeds below 5000 of
bench/unusual.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.selector import to_host
from feasibly.imaging.chunks import InMemory
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.model import ForwardModel
from feasibly.imaging.residual import residual_of
from feasibly.imaging.runner import Schedule, run
from feasibly.imaging.samples import Samples
from feasibly.imaging.state import Settings, State
from feasibly.imaging.suspicion import Cause, allowed_factor, between_rows, cause_for_trial
from feasibly.imaging.window import middle, neutral
from feasibly.operators import Convolution

_EVERY = 10  # one in so many is held out
_SAMPLED_SIDE = 256  # of a picture
_FEWEST_ROWS = 20  # with fewer, each is needed
_LOWER = 0.6  # from one noise level to the next, on the way down and up
_HIGHER = 1.7
_MOST_RUNGS = 6
_PATIENCE = 3  # rungs that gain nothing: a texture that was wiped out comes back all at once
_OF_THE_WAY = 0.7  # down to the best rung: the data hides much of the noise that the image gains
# What must be gained on the held-out samples: a share of their error, and so many standard errors.
_LOWER_GAIN = 0.015, 1.0
_LOWER_LOSS = 0.05, 2.5  # and what must be lost, for the search to end
_HIGHER_LOSS = 0.02, 2.5
_HIGHER_GAIN = 0.01, 0.5
_SURE = 2.5  # standard errors, for a rival
_CAPPED = 0.995  # the quantile of the squared errors at which they are cut off, as a few at the borders may be wild
_USUAL = 0.9  # the same, to compare with interpolation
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


def _is_beaten(misses: np.ndarray, others: np.ndarray, gain: float, sure: float) -> bool:
    """Whether the other squared errors are lower by so many standard errors, and their root by this share."""
    cap = max(np.quantile(errors, _CAPPED) for errors in (misses, others))
    misses, others = np.minimum(misses, cap), np.minimum(others, cap)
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
            # The finished image remembers the held-out samples. Only a blur's first rounds forget them.
            state = again(self.x) if model.blurs else State(0 * self.x)
            rest = model._replace(samples=model.samples.without(self.held))
            trial = DataTerm(job, rest, self.data.dtype)
            run(job, state, self.schedule(trial, state))
        assert isinstance(trial.chunks, InMemory)
        trial.chunks.trust(self.data.samples)
        values = to_host(residual_of(trial, state.x).values)[self.held]
        return np.abs(values / self.data.chunks.largest).astype(float) ** 2

    def lowered(self, model: ForwardModel) -> tuple[float, np.ndarray]:
        """The factor on the noise level that predicts best, and its misses."""
        best, misses = 0, self.misses(model)
        for rung in range(1, 1 + _MOST_RUNGS):
            tried = self.misses(model.with_noise_times(_LOWER**rung))
            if _is_beaten(misses, tried, *_LOWER_GAIN):
                best, misses = rung, tried
            elif rung > best + _PATIENCE or _is_beaten(tried, misses, *_LOWER_LOSS):
                break
        return _LOWER**best, misses

    def raised(self, model: ForwardModel, *, is_likely: bool) -> tuple[float, np.ndarray]:
        """The same upward. If a higher level `is_likely`, the first rung need only not be worse."""
        best, misses = 0, self.misses(model)
        for rung in range(1, 1 + _MOST_RUNGS):
            tried = self.misses(model.with_noise_times(_HIGHER**rung))
            is_no_worse = is_likely and rung == 1 and not _is_beaten(tried, misses, *_HIGHER_LOSS)
            if is_no_worse or _is_beaten(misses, tried, *_HIGHER_GAIN):
                best, misses = rung, tried
            elif rung > best + is_likely:
                break
        return _HIGHER**best, misses


def _sample_of_picture(model: ForwardModel, data: DataTerm, x: Array) -> tuple[ForwardModel, DataTerm, Array]:
    """The middle of a large blurred picture, as a problem of its own."""
    assert model.psf is not None
    sizes, wider = data.samples.values.shape[-2:], tuple(x.shape[-2:])
    if data.job.sets or math.prod(sizes) < 1.5 * _SAMPLED_SIDE**2:
        return model, data, x
    inner = middle(sizes, _SAMPLED_SIDE)
    outer = tuple(slice(span.start, span.stop + b - a) for span, a, b in zip(inner, sizes, wider, strict=True))

    def cut(array: Any, spans: tuple[slice, ...], shape: Shape) -> Any:
        if array is None or not np.ndim(array):
            return array
        host = np.asarray(array) if isinstance(array, list | tuple) else to_host(array)
        return neutral(np.broadcast_to(host, np.broadcast_shapes(host.shape, shape))[..., spans[0], spans[1]].copy())

    x, (lower, upper, *_) = x[(..., *outer)] * 1, model.limits
    model = model._replace(
        A=Convolution(neutral(model.psf), tuple(x.shape), boundary="valid"),
        samples=Samples(*(cut(array, inner, sizes) for array in data.samples)),
        noise=model.noise._replace(relative_variance=cut(model.noise.relative_variance, inner, sizes)),
        limits=model.limits._replace(lower=cut(lower, outer, wider), upper=cut(upper, outer, wider)),
        contrast=data.chunks.contrast,
    )
    return model, DataTerm(data.job, model, data.dtype), x


def _usual(squares: np.ndarray) -> float:
    """A winsorised root mean square: the grid's error lies in the few rays that graze an edge."""
    squares = squares[~np.isnan(squares)].astype(float)
    return math.sqrt(np.minimum(squares, np.quantile(squares, _USUAL)).mean()) if squares.size else math.inf


def _doubt_by_neighbours(data: DataTerm, misses: np.ndarray, order: np.ndarray) -> tuple[str, ...]:
    largest = data.chunks.largest
    error, interpolated = largest * _usual(misses), largest * _usual((between_rows(data, order) / largest) ** 2)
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
    allowed, has_rows = allowed_factor(data, residual), order is None or len(order) >= _FEWEST_ROWS
    cause = cause_for_trial(data, x, residual, model.validation) if has_rows else None
    del residual
    if cause is not None and model.blurs:
        model, data, x = _sample_of_picture(model, data, x)
    if cause is None or not (trials := _Trials(data, x, schedule, order)).held.any():
        return Confirmation(allowed)
    model = model.with_noise_times(allowed)
    factor, misses = (
        trials.lowered(model) if cause is Cause.TOO_HIGH else trials.raised(model, is_likely=cause is Cause.TOO_LOW)
    )
    if rival is not None and _is_beaten(
        misses, trials.misses(rival.of(model).with_noise_times(factor)), rival.least_gain, _SURE
    ):
        return Confirmation(doubts=() if job.stopped else (rival.doubt,))
    if job.stopped:
        return Confirmation()
    if cause is Cause.TOO_HIGH:
        factor = min((allowed * factor) ** _OF_THE_WAY / allowed, 1.0)
    return Confirmation(allowed * factor, () if order is None else _doubt_by_neighbours(data, misses, order))
