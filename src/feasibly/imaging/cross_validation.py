"""The priors for an operator that nothing is known of, with their smoothing chosen on held-out samples.

Total variation's weight is chosen first. Plug-and-play then starts from that image, and the result is the mixture of
the two that predicts best. The constants were chosen on variants 0 to 7 of bench/forward_models.py, and on other blurs,
sparse matrices and nearly unitary operators.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.core.vectors import dot, norm
from feasibly.imaging.checkpoint import Checkpoint
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.holdout import at_held, fitted, held_out, ladder, root_mean_square
from feasibly.imaging.inversion import inversion_of
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.plan import Plan
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.exact_variation import ExactVariation, Splitting
from feasibly.imaging.priors.plug_and_play import GivenRounds
from feasibly.imaging.spectrum import PASSES, spectrum_of
from feasibly.imaging.state import Settings, State, Stored

_MOST_PASSES = 375  # which leaves some of 400 for the dot test, the norm of A and the check
_FIRST_ITERATIONS = 30  # of the fit to all samples, after which its error is estimated
_STAGE_ITERATIONS = 20
_SETTLED = 0.01  # of that error: a stage that changes the image by less is the last
_LEVEL = 0.28  # of that error: the noise that the last round's denoiser is told of
_OF_INVERSION = 1.8  # the most that the error is taken to be, over that of the least-squares image
_TRIAL_ROUNDS = 7
_ROUNDS = 12
_FIRST_PENALTY = 1.5  # times total variation's weight over that noise level
_PENALTY_STEP = 2.5
_PENALTIES = 4  # that are tried, at most
_LEAST_GAIN = 0.01  # of the held-out error, for which a larger penalty is taken
_HOPELESS = 2.0  # times total variation's held-out error: no other penalty is tried
_LEAST_SHARE = 0.1  # a smaller one gains less than its passes do for total variation
_USUAL_SHARE = 0.6  # of plug-and-play's image in the mixture, with the next standard deviation
_SHARE_SPREAD = 0.25
_FEWEST_TO_JUDGE = 10  # held-out samples
_LEAST_SKILL = 0.1  # the share of a constant image's squared error on them that the result must remove
_BY_CHANCE = 1.5  # over the root of their number: the share that it might remove by luck
_TOO_FEW = "Too few samples could be held out to choose the smoothing, so it is a guess: check the result."


class Choice(NamedTuple):
    """What the held-out samples have decided. A checkpoint holds it in this order."""

    weight: float  # of total variation
    error: float  # of its image, as a root mean square
    penalty: float  # of plug-and-play's last round
    share: float  # of its image in the result
    noise: float
    held_error: float  # the root mean square by which the held-out samples were missed
    constant_error: float  # the same for the best constant image
    held: float  # how many they were
    stages: float  # that total variation may still take


def _real_dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.vdot(a, b).real)


def _share(missed: np.ndarray, other: np.ndarray) -> float:
    """Of the other predictor in the best mixture, by least squares; nearer to the usual one if that is uncertain."""
    gap = missed - other
    size = _real_dot(gap, gap) or 1
    share = _real_dot(missed, gap) / size
    variance = float(np.sum((((missed - share * gap) * gap.conj()).real / size) ** 2))
    share += (_USUAL_SHARE - share) * variance / (variance + _SHARE_SPREAD**2)
    return min(share, 1.0) if share >= _LEAST_SHARE else 0.0


class CrossValidation:
    """`priors` is the schedule, which makes its own start; `adopt` is given what the checkpoint holds."""

    def __init__(self, plan: Plan, checkpoint: Checkpoint) -> None:
        self.plan, self.checkpoint = plan, checkpoint
        self.choice: Choice | None = None
        self._stored_gain: float | None = None
        self._deadline = 0.0  # in the job's passes
        self._start: Splitting | None = None  # the fit to all samples, as far as choosing has taken it

    def adopt(self, stored: Stored) -> Stored:
        self._stored_gain = float(stored["gain"])
        self.choice = Choice(*stored["choice"].tolist()) if "choice" in stored else None
        return stored

    def _probe(self, data: DataTerm, state: State) -> None:
        spectrum = spectrum_of(data.backend, data.misfit, state.x)
        data.model, gain = data.model._replace(spectrum=spectrum), float(spectrum.gain)
        data.job.count_passes(0 if state.resumed else PASSES)
        # The fingerprint cannot see inside a user's functions, but the probes can.
        if self._stored_gain is not None and not math.isclose(gain, self._stored_gain, rel_tol=1e-4):
            raise self.checkpoint.refusal("belongs to another problem, start or method")
        self.checkpoint.notes["gain"], self._stored_gain = gain, None

    def priors(self, data: DataTerm, state: State) -> Iterator[Prior]:
        for prior in self._priors(data, state):
            yield prior
            del prior
            data.job.reached(min(data.job.passes / _MOST_PASSES, 1.0))

    def _priors(self, data: DataTerm, state: State) -> Iterator[Prior]:
        self._probe(data, state)
        if self.choice is None:
            yield from self._choose(data, state)
            # Gross outliers show in the first fit, but have spoilt its choice.
            if self.choice is not None and data.drop_outliers(state.x):
                self._probe(data, state)
                yield from self._choose(data, state)
            state.settings, state.round = Settings(), 0
        if (choice := self.choice) is None:
            data.job.warnings += [_TOO_FEW] * (data.count < min(_FEWEST_TO_JUDGE, data.model.A.shape[1]))
            return
        self.checkpoint.notes["choice"] = np.array(choice)
        self._report(data, choice)
        yield self._last_fit(data, choice)
        if choice.share and state.round < _ROUNDS:
            state.patched = to_host(state.x) if state.patched is None else state.patched
            yield GivenRounds(data, self.plan, _ROUNDS, _LEVEL * choice.error, choice.penalty)
            state.x, state.patched = choice.share * state.x + (1 - choice.share) * data.job.place(state.patched), None

    def _last_fit(self, data: DataTerm, choice: Choice) -> Prior:
        start, self._start = self._start, None
        stages, settled = int(choice.stages), _SETTLED * choice.error
        return ExactVariation(
            data, choice.weight, start, iterations=_STAGE_ITERATIONS, stages=stages, settled=settled, resumable=True
        )

    def _report(self, data: DataTerm, choice: Choice) -> None:
        if not data.model.given:  # the noise may be as large as the held-out error, so a smaller misfit is no doubt
            data.model = data.model._replace(noise=Noise(choice.noise, max(choice.noise, choice.held_error)))
        least_skill = max(_LEAST_SKILL, _BY_CHANCE / math.sqrt(max(choice.held, 1)))
        if choice.held < _FEWEST_TO_JUDGE:
            data.job.warnings.append(_TOO_FEW)
        elif choice.held_error**2 > (1 - least_skill) * choice.constant_error**2:
            data.job.warnings.append(
                "The image predicts samples that were held out hardly better than a constant image does, so it may be "
                f"flat or show only noise; {data.model.tuning.advice}."
            )

    def _choose(self, data: DataTerm, state: State) -> Iterator[Prior]:
        """Sets `choice`, or leaves it None if a constant image explains the data."""
        job, model, self.choice = data.job, data.model, None
        self._deadline = job.passes - PASSES + _MOST_PASSES
        assert model.spectrum is not None
        gain, (flat, unexplained) = float(model.spectrum.gain), _start_constant(data, state)
        if (spread := data.root_mean_of(unexplained)) <= (0 if model.given else data.least_noise()):
            return
        held, inversion = held_out(data, flat, state.x), inversion_of(data, state.x)
        constant_error, count = root_mean_square(at_held(held, unexplained)), int(held.sum())
        del flat, unexplained

        rest = DataTerm(job, model._replace(samples=data.samples.without(held)), data.dtype)
        known = model.noise.level if model.given else None if inversion is None else inversion.noise
        first = spread * math.sqrt(gain)
        weight, trial = yield from ladder(rest, state, held, first, known, by_rule=inversion is not None)
        whole = yield from fitted(state, ExactVariation(data, weight, trial, iterations=_FIRST_ITERATIONS))
        missed, image = at_held(held, trial.residual), trial.image
        del trial
        # The jackknife: how far the held-out samples move the image tells its error.
        moved = float(norm(data.backend, whole.image - image)) / math.sqrt(model.A.shape[1])
        error = moved * math.sqrt(rest.count / max(count, 1))
        # The product of a sample's residuals before and after it is fitted is about its noise's variance.
        noise = math.sqrt(max(_real_dot(missed, at_held(held, whole.residual)), 0) / max(count, 1))
        if inversion is not None:
            noise, error = inversion.noise, min(error, _OF_INVERSION * inversion.error)
        noise = max(noise, data.root_mean_of(whole.residual))

        penalty, share = 0.0, 0.0
        if self.plan.prior == "patches" and error:
            level = _LEVEL * error
            penalty, other = yield from self._penalty(rest, state, image, held, weight / gain / level, level, missed)
            share = _share(missed, other) if self.plan.is_open else 1.0
            missed = missed + share * (other - missed)
        left = self._deadline - job.passes - bool(share) * GivenRounds.passes(_ROUNDS)
        stages, held_error = max(left // _STAGE_ITERATIONS, 1), root_mean_square(missed)
        self.choice = Choice(weight, error, penalty, share, noise, held_error, constant_error, count, stages)
        state.x, self._start = whole.image, whole

    def _penalty(
        self, rest: DataTerm, state: State, start: Array, held: np.ndarray, unit: float, level: float, rival: np.ndarray
    ) -> Generator[Prior, None, tuple[float, np.ndarray]]:
        """The one with which plug-and-play predicts the held-out samples best, and their residuals.

        `rival` has total variation's residuals.
        """
        found: list[tuple[float, np.ndarray]] = []
        for penalty in unit * _FIRST_PENALTY * _PENALTY_STEP ** np.arange(_PENALTIES):
            state.x, state.round = start, 0  # a warm start would favour the later penalties
            yield GivenRounds(rest, self.plan, _TRIAL_ROUNDS, level, float(penalty), resumable=False)
            missed = at_held(held, rest.misfit.chunks.y - rest.misfit.predicted(state.x))
            rest.job.count_passes(0.5)
            if found and root_mean_square(missed) >= (1 - _LEAST_GAIN) * root_mean_square(found[-1][1]):
                break
            found.append((float(penalty), missed))
            if self.plan.is_open and root_mean_square(missed) > _HOPELESS * root_mean_square(rival):
                break
            if rest.job.passes + GivenRounds.passes(_TRIAL_ROUNDS + _ROUNDS) + _STAGE_ITERATIONS > self._deadline:
                break
        return found[-1]


def _start_constant(data: DataTerm, state: State) -> tuple[Array, Array]:
    """Makes the state's image the constant that fits best. Returns A times an image of ones, and the residual."""
    backend, chunk, spectrum, ones = data.backend, data.misfit.chunks, data.model.spectrum, 1 + 0 * state.x
    assert spectrum is not None
    flat = data.misfit.predicted(ones)
    data.job.count_passes(0.5)
    unit = math.sqrt(float(spectrum.gain))
    seen = chunk.times_weights(flat / unit)
    size = float(dot(backend, seen, flat / unit))
    mean = 0.0
    if size > 1e3 * backend.eps(ones.dtype) ** 2 * data.model.A.shape[1]:  # else A does not see the mean
        products = backend.cast(backend.conj(seen) * chunk.y, ones.dtype)
        mean = backend.xp.sum(products) / (size * unit)
    state.x = mean * ones
    return flat, chunk.y - mean * flat
