"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013): a step toward the data and a denoiser, in turn.

The denoiser's noise level falls from round to round. The first rounds fix the strong edges, and later ones let the
texture in between them. The constants were chosen on the pictures and scans of bench/quality.py.
"""

import math
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.core.vectors import norm
from feasibly.imaging.checkpoint import restored
from feasibly.imaging.data_step import DataStep
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.plan import Plan
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.denoisers import denoiser_for
from feasibly.imaging.priors.patches import NonLocalMeans
from feasibly.imaging.state import State

ROUNDS = 18
#: The round to begin at from an image that is good already, which the earlier ones would only coarsen.
HALFWAY = ROUNDS // 2
_THOROUGH_ROUNDS = 6  # the last ones take every patch, and the others half
_LEVEL = 0.55  # the last round's noise is this times contrast ** (1 - _POWER) * noise ** _POWER
_POWER = 0.47
_FIRST_PENALTY = 0.42  # as a share of the last round's, in units of each one's noise


class _Rules(NamedTuple):
    relaxation: float  # the share of what the denoiser removed that the multiplier keeps
    means: NonLocalMeans
    penalty: float  # of the last round, in units of the noise
    least_penalty: float  # below it, the borders would take too many steps to settle
    level: float = 1.0  # the factor on `_LEVEL`
    fall: float = 9.0  # from the first round's noise level to the last's
    more_steps: int = 0  # of conjugate gradients, which settle a blur's borders


_FOR_EVEN_NOISE = _Rules(0.7, NonLocalMeans(1.6, 0.37), 0.26, 1e-3)
# With a longer-lived multiplier, the outliers among photons would build up to specks.
_FOR_UNEVEN_NOISE = _Rules(0.42, NonLocalMeans(1.25, 0.24), 0.23, 5e-3)
# A denoiser that is made for white noise of the level that it is told removes less than the patches' hard threshold,
# and with their rules the rounds can diverge. It also costs far more than a pass. These were chosen with BM3D, and
# serve a pilot too.
_FOR_A_DENOISER = _Rules(0.5, _FOR_EVEN_NOISE.means, 0.65, 1e-3, level=1.5, fall=4.0, more_steps=10)


class _Round(NamedTuple):
    level: float  # of the noise that the denoiser is told of
    penalty: float
    steps: int  # of conjugate gradients
    stride: int  # 2 takes only half of the patches


class _AdmmMemory(NamedTuple):
    denoised: Array
    multiplier: Array  # scaled
    data_step: Array  # the last one, from which the next starts
    last_round: np.ndarray  # its noise level and penalty, which were set by the first image


def _rules(step: DataStep, plan: Plan | None = None) -> _Rules:
    if plan is not None and plan.denoiser is not None:
        return _FOR_A_DENOISER
    if step.variances is not None:
        return _FOR_UNEVEN_NOISE
    return _FOR_A_DENOISER if plan is not None and plan.pilot is not None and step.revision > 1 else _FOR_EVEN_NOISE


def _last_round(step: DataStep, rules: _Rules, x: Array, noise: float) -> tuple[float, float]:
    """The noise level that its denoiser assumes, and its penalty."""
    data, backend = step.data, step.backend
    sigma = max(noise, data.least_noise()) / math.sqrt(step.gain)
    if data.model.psf is not None:  # a blur's data is an image too, and shows which pixels are not to be trusted
        contrast = data.chunks.contrast
    else:
        contrast = float(norm(backend, x - backend.xp.mean(x))) / math.sqrt(math.prod(x.shape))
    level = rules.level * _LEVEL * max(contrast, sigma / 4) ** (1 - _POWER) * sigma**_POWER
    return level, rules.penalty * (sigma / level) ** 2 if sigma else 0.0


def sharpened(data: DataTerm, x: Array) -> Array:
    """One step toward the data, as a start for another prior."""
    step = DataStep(data, x)
    penalty = _last_round(step, _rules(step), x, 0.0)[1] / 2 + _FOR_EVEN_NOISE.least_penalty
    change, passes = step.toward(x, None, penalty, step.steps_for(penalty))
    data.job.count_passes(passes)
    return x + change


class PlugAndPlay(Prior):
    """A step is a round. The denoiser is the plan's, and the noise the model's or what the state's misfit has shown."""

    resumable = True
    rounds = ROUNDS
    _outlier_rounds: tuple[int, ...] = (ROUNDS // 4, HALFWAY)
    _memory: _AdmmMemory | None = None

    def __init__(self, data: DataTerm, plan: Plan, *, first_round: int = 0) -> None:
        self.data, self.plan, self.first_round = data, plan, first_round

    def done(self, state: State) -> bool:
        is_noiseless = self._memory is not None and not self._memory.last_round[0]
        return state.round >= self.rounds or is_noiseless

    def init(self, state: State) -> None:
        data, x = self.data, state.x
        state.round = state.round or self.first_round
        self._step, zeros = DataStep(data, x, state.revision), data.backend.xp.zeros_like(x)
        fresh = _AdmmMemory(x, zeros, zeros, np.array(self._last_round(state)))
        self._memory = restored(fresh, state.take_memory()) or fresh
        self._denoiser = denoiser_for(data.job, self.plan, x, data.model.axes, data.model.basis, self._step.variances)

    @property
    def memory(self) -> _AdmmMemory | None:
        return self._memory

    def _last_round(self, state: State) -> tuple[float, float]:
        return _last_round(self._step, _rules(self._step, self.plan), state.x, state.settings.noise)

    def _round(self, count: int, level: float, penalty: float, rules: _Rules) -> _Round:
        """From the last one's noise level and penalty."""
        left = 1 - count / (ROUNDS - 1)
        return _Round(
            level * rules.fall**left,
            penalty * (_FIRST_PENALTY / rules.fall**2) ** left + rules.least_penalty,
            self._step.steps_for(penalty) + rules.more_steps + 2 * (self._step.variances is not None and left > 0.5),
            1 if count >= ROUNDS - _THOROUGH_ROUNDS else 2,
        )

    def step(self, state: State) -> None:
        assert self._memory is not None
        data, job, count, (x, multiplier, change, last_round) = self.data, self.data.job, state.round, self._memory
        job.reached((count + 1) / (ROUNDS + 1))
        if count in self._outlier_rounds and data.drop_outliers(x):
            self._step = DataStep(data, x, state.revision)
        rules, (level, penalty) = _rules(self._step, self.plan), last_round.tolist()
        now = self._round(count, level, penalty, rules)
        change, passes = self._step.toward(x - multiplier, change, now.penalty, now.steps)
        rough = x + change
        x = data.within_limits(self._denoiser.once(rough, now.level, rules.means, now.stride))
        if job.sets:
            x = job.solve(data.known(), x, hidden=True, method=job.method, max_iter=2).x
        self._memory = _AdmmMemory(x, rules.relaxation * (rough - x), change, last_round)
        state.x, state.round = x, count + 1
        job.log_stage(self._step.misfit, data.variation(x))
        job.moved(x, change, passes)


class GivenRounds(PlugAndPlay):
    """So many rounds from a good image, which end at a noise level and a penalty that were chosen elsewhere."""

    _outlier_rounds = ()
    _FALL = 3.0
    _STEPS = 3

    def __init__(
        self, data: DataTerm, plan: Plan, rounds: int, level: float, penalty: float, *, resumable: bool = True
    ) -> None:
        super().__init__(data, plan)
        self.rounds, self.level, self.penalty, self.resumable = rounds, level, penalty, resumable

    @classmethod
    def passes(cls, rounds: int) -> int:
        return rounds * (cls._STEPS + 1)

    def _last_round(self, state: State) -> tuple[float, float]:
        return self.level * _rules(self._step, self.plan).level, self.penalty

    def _round(self, count: int, level: float, penalty: float, rules: _Rules) -> _Round:
        above = self._FALL ** (1 - count / (self.rounds - 1))
        return _Round(level * above, penalty / above, self._STEPS, 1)


class Denoising(Prior):
    """Plug-and-play where A is the identity: one call of the denoiser, for the noise that the model describes."""

    def __init__(self, data: DataTerm, plan: Plan) -> None:
        self.data, self.plan = data, plan

    def done(self, state: State) -> bool:
        return state.round >= ROUNDS or not self.data.model.noise.level

    def step(self, state: State) -> None:
        job, model, noise = self.data.job, self.data.model, self.data.model.noise
        assert noise.dct_variances is not None
        y = job.place(model.samples.values)
        relative_variance = None if noise.relative_variance is None else job.place(noise.relative_variance)
        denoiser = denoiser_for(job, self.plan, y, model.axes, model.basis, relative_variance)
        state.x, state.round = denoiser.fully(y, noise.dct_variances), ROUNDS
        job.moved(state.x, state.x - y, 1)
