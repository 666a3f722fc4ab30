"""The patch prior under an operator: steps toward the data and shrinkings of the patches, in turn.

It is the alternating direction method of multipliers, with a threshold that falls from round to round. The first
rounds fix the strong edges, and later ones let the texture in between them.
"""

import math
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.core.vectors import norm
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.least_squares import DataStep
from feasibly.imaging.outliers import drop_outliers
from feasibly.imaging.priors.patches import Denoiser, NonLocalMeans, Shrinker

ROUNDS = 18
_THOROUGH_ROUNDS = 6  # the last ones take every patch, and the others half
_LEVEL = 0.55  # the last round's noise is this times contrast ** (1 - _POWER) * noise ** _POWER
_POWER = 0.47
_FALL = 9.0  # from the first round's to the last's
_FIRST_PENALTY = 0.42  # as a share of the last round's, in units of each one's noise
_OUTLIER_ROUNDS = (ROUNDS // 4, ROUNDS // 2)


class _Manner(NamedTuple):
    memory: float  # the share of what a shrinking removed that the next round is given back
    likeness: NonLocalMeans
    penalty: float  # of the penalties to the shrunk image, against the data, in the last round, in units of the noise
    least_penalty: float  # below it, the borders would take too many steps to settle


_EVEN = _Manner(0.7, NonLocalMeans(1.6, 0.37), 0.26, 1e-3)
# With more memory, the outliers among photons would build up to specks.
_UNEVEN = _Manner(0.42, NonLocalMeans(1.25, 0.24), 0.23, 5e-3)


class State(NamedTuple):
    x: Array  # the shrunk image
    removed: Array  # the scaled multiplier
    step: Array  # the last step toward the data, from which the next one starts
    last: np.ndarray  # the last round's noise level and penalty, which were set by the first image


def _manner(data: DataStep) -> _Manner:
    return _EVEN if data.variances is None else _UNEVEN


def _last_round(data: DataStep, x: Array, noise: float) -> tuple[float, float]:
    """The noise level that its shrinking assumes, and its penalty."""
    work, backend = data.work, data.backend
    sigma = max(noise, work.least_noise(x)) / math.sqrt(data.gain)
    # A blur's data is an image too, and shows which pixels are not to be trusted.
    size = (
        work.contrast
        if work.model.psf is not None
        else float(norm(backend, x - backend.xp.mean(x))) / math.sqrt(math.prod(x.shape))
    )
    level = _LEVEL * max(size, sigma / 4) ** (1 - _POWER) * sigma**_POWER
    return level, _manner(data).penalty * (sigma / level) ** 2 if sigma else 0.0


def sharpened(work: Fitting, x: Array) -> Array:
    """One step toward the data, as a start for another prior."""
    data = DataStep(work, x)
    penalty = _last_round(data, x, 0.0)[1] / 2 + _EVEN.least_penalty
    step, passes = data.toward(x, None, penalty, data.steps_for(penalty))
    work.job.count_passes(passes)
    return x + step


class Rounds:
    """`noise` is a level that the misfit has shown, if that is above the model's."""

    def __init__(self, work: Fitting, x: Array, noise: float, pilot: Denoiser | None) -> None:
        self.work, model = work, work.model
        self.data, zeros = DataStep(work, x), work.backend.xp.zeros_like(x)
        self.state = State(x, zeros, zeros, np.array(_last_round(self.data, x, noise)))
        self.shrinker = Shrinker(work.job, x, model.axes, model.basis, self.data.variances, pilot)

    @property
    def level(self) -> float:
        return float(self.state.last[0])

    def advance(self, count: int) -> None:
        """Take the round with this number."""
        work, (x, removed, step, last) = self.work, self.state
        if count in _OUTLIER_ROUNDS and drop_outliers(work, x):
            self.data = DataStep(work, x)
        left, manner = 1 - count / (ROUNDS - 1), _manner(self.data)
        penalty = float(last[1]) * (_FIRST_PENALTY / _FALL**2) ** left + manner.least_penalty
        steps = self.data.steps_for(float(last[1])) + 2 * (manner is _UNEVEN and left > 0.5)
        step, passes = self.data.toward(x - removed, step, penalty, steps)
        rough = x + step
        stride = 1 if count >= ROUNDS - _THOROUGH_ROUNDS else 2
        x = work.within_limits(self.shrinker.once(rough, self.level * _FALL**left, manner.likeness, stride))
        if work.job.sets:
            x = work.job.solve(work.known(), x, hidden=True, max_iter=2).x
        self.state = State(x, manner.memory * (rough - x), step, last)
        work.job.log_stage(self.data.misfit, work.variation(x))
        work.job.moved(x, step, passes)
