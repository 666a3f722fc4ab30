"""The prior of small total variation: one L-BFGS run, whose weights settle as it goes. docs/imaging.md has the rule.

It asks for the impossible, an exact fit and no variation, and takes the compromise. That is cheaper than finding out
by failure where the two sets stop meeting.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import to_host
from feasibly.core.vectors import dot, norm
from feasibly.engine.loop import start_state
from feasibly.imaging.fitting import Fitting
from feasibly.imaging.outliers import drop_outliers
from feasibly.methods.base import Method, State
from feasibly.methods.quasi_newton import Compromise, Memory
from feasibly.sets.base import Family
from feasibly.sets.problem import Problem
from feasibly.sets.share import Figures, Share
from feasibly.sets.variation import huber_share

_STAGE_STEPS = 3
_MOST_STAGES = 200
_WARM_UP_STAGES = 8  # at most; they end sooner once the variation changes by less than the next share
_WARM = 0.15
_WARM_UP_KNEE = 1.5  # a wide quadratic zone, as the variation is still far from its size
_LEAST_SMOOTHING = 0.01  # of the weight: a given noise level that this does not reach is out of reach
_LEAST_DAMPING = 0.002  # of a trial step: if that fails too, rounding is all that is left
_RISE = 1.3  # of the noise level in a stage, at most, unless the misfit is far above it
_OUTLIER_STAGE = 6  # outliers are looked for before the image has been bent to them, and again at the end
_METHOD = Compromise(depth=5)


class Settings(NamedTuple):
    """What one stage hands to the next, besides the method's state. A checkpoint holds them in this order."""

    noise: float
    smoothing: float = 1.0  # lowers the weight of smoothness, to reach a noise level that was given
    variation: float = 0.0
    warming_up: bool = True
    stages: int = 0
    done: bool = False


class _Roughness(Family):
    """The slopes' term: their squares up to the knee, and their lengths beyond it."""

    _exact = False

    def __init__(self, backend: Backend, axes: Shape, knee: Array, factor: Array) -> None:
        self._backend, self.axes, self.knee, self.factor = backend, axes, knee, factor

    def _share(self, x: Array, weights: Array) -> Share:
        backend, (d, total) = self._backend, huber_share(self._backend, x, self.axes, self.knee, self.factor)

        def measure() -> Figures:
            s = backend.widen(self.factor) * backend.read(total)
            return Figures(s, backend.xp.sqrt(s))

        return Share(d, measure)


def _step(problem: Problem, method: Method, state: State) -> State:
    return method._step(problem, state, problem.backend.full((), 1, problem.backend.index))


def _reweighted(problem: Problem, method: Compromise, state: State, former: Family) -> State:
    """The state under a new last term. The other terms' part of the pass stands, and so does the curvature."""
    backend, (old, new) = problem.backend, (term._share(state.x, None) for term in (former, problem.families[-1]))
    d = state.at.d + (new.d - old.d)
    at = state.at._replace(d=d, s=state.at.s + (new.s - old.s), dd=backend.read(dot(backend, d, d)))
    vectors, model = method._rebased(problem, state._replace(at=at)).memory
    # A search for a shorter step may take more trials than one stage has.
    return state._replace(at=at, memory=Memory(vectors, model._replace(damping=state.memory.model.damping)))


def _spectra(work: Fitting, like: Array) -> tuple[np.ndarray, np.ndarray]:
    """The power that A and the gradient pass at a sample of frequencies, from A.H A at the image's centre."""
    shape, fit, axes = tuple(like.shape), work.fit, work.model.axes
    impulse = np.zeros(shape, np.float32)
    impulse[tuple(size // 2 for size in shape)] = 1
    response = fit.A._forward(work.backend.cast(work.job.place(impulse), like.dtype))
    # Which samples are missing matters where all rays or waves meet the centre, and not where only a few do.
    response = to_host(fit.back(fit.each_weighted(response) if work.model.psf is None else response, like))
    response = response[tuple(slice(None) if axis in axes else size // 2 for axis, size in enumerate(shape))]
    # A window of the response resolves the spectrum well enough, at a cost that does not grow with the image.
    half = int((2**16) ** (1 / response.ndim)) // 2
    window = response[tuple(slice(max(size // 2 - half, 0), size // 2 + half) for size in response.shape)]
    waves = np.meshgrid(*(4 * np.sin(np.pi * np.fft.fftfreq(size)) ** 2 for size in window.shape), indexing="ij")
    step = 7 if window.size > 2**14 else 1
    return np.abs(np.fft.fftn(window)).ravel()[::step], np.sum(waves, axis=0).ravel()[::step]


class Refinement:
    """The run, to be begun before its stages. `hidden` keeps it from the user's sets and callback."""

    state: State
    problem: Problem
    method: Any

    def __init__(self, work: Fitting, x: Array, settings: Settings, *, hidden: bool = False) -> None:
        self.work, self.backend, self.hidden = work, work.backend, hidden
        self.spectra, self.floor = _spectra(work, x), work.least_noise(x)
        self.settings = settings._replace(noise=max(settings.noise, self.floor), variation=work.variation(x))
        self.x = x

    def _weight(self, slope: float) -> float:
        """The multiplier w with w TV = strength * noise^2 * (the degrees of freedom left by smoothing with w)."""
        (passed, roughness), model, variation = self.spectra, self.work.model, self.settings.variation
        price, unknowns = model.tuning.strength * self.settings.noise**2, model.A.shape[1]
        low, high = 0.0, price * unknowns / variation
        for _ in range(16):
            weight = math.sqrt(low * high) if low else high / 16
            shares = passed / np.maximum(passed + weight / slope * roughness, 1e-300)
            freedom = min(unknowns * float(shares.mean()), self.work.count)
            low, high = (weight, high) if weight * variation < price * freedom else (low, weight)
        return high

    def _roughness(self) -> Family:
        model, settings, knee, factor = self.work.model, self.settings, 1.0, 0.0
        if settings.variation > 0 and settings.noise > 0:
            slope = settings.variation / math.prod(self.x.shape[axis] for axis in model.axes)
            knee = slope * (_WARM_UP_KNEE if settings.warming_up else model.tuning.knee)
            factor = settings.smoothing * self._weight(slope) / (float(self.work.fit.gain) * knee)
        real = self.backend.real_dtype(self.x.dtype)
        return _Roughness(self.backend, model.axes, *(self.backend.full((), value, real) for value in (knee, factor)))

    def begin(self, saved: dict[str, np.ndarray] | None = None) -> None:
        """Set up the pass at x, with no curvature unless it was saved."""
        work, backend, x = self.work, self.backend, self.x
        known = [family._bind(backend, tuple(x.shape), x.dtype) for family in work.known(hidden=self.hidden)]
        families = [work.fit, *known, self._roughness()]
        problem = Problem(backend, x, families, [backend.full((), 1.0) for _ in families], None)
        self.method, self.problem = _METHOD._prepare(problem, families, x)
        self.state = backend.jit(start_state)(self.problem, self.method, x, backend.zeros(()))
        restored = None if saved is None else work.job.restored(self.state, saved)
        if restored is None:
            work.job.count_passes(1)
        else:
            self.state = restored

    def stage(self) -> None:
        work, backend, before, state = self.work, self.backend, self.x, self.state
        moves = 0
        for _ in range(_STAGE_STEPS):
            former_s, state = float(state.at.s), backend.jit(_step)(self.problem, self.method, state)
            if not math.isfinite(float(state.at.s)):
                raise ValueError(
                    "the fit overflowed: check any set of your own, and scale the data down or use float64"
                )
            moves += float(state.at.s) != former_s
            self.x, proximity = state.x, state.at.proximity / self.problem.total
            if not work.job.step(state.x, 1, state.at.distance, proximity, hidden=self.hidden):
                break
        misfit = float(state.at.distances[0]) * math.sqrt(float(work.fit.gain) / max(work.count, 1))
        # A step that was taken back says nothing of how far there is to go, until the trials have become tiny.
        stuck = float(state.memory.model.damping) < _LEAST_DAMPING or not float(state.at.dd)
        change = float(norm(backend, self.x - before)) / moves if moves > 1 else 0.0 if stuck else math.inf
        self.settings = self._next_settings(change, misfit)
        if not self.hidden:
            work.job.log_stage(misfit, self.settings.variation)
        is_due = self.settings.done or self.settings.stages == _OUTLIER_STAGE
        if is_due and not self.hidden and self.settings.stages < _MOST_STAGES and drop_outliers(work, self.x):
            self.settings = self.settings._replace(done=False, noise=self.floor)
            self.begin()
        elif not self.settings.done:
            *others, former = self.problem.families
            self.problem = self.problem._replace(families=(*others, self._roughness()))
            self.state = backend.jit(_reweighted)(self.problem, self.method, state, former)

    def _next_settings(self, change: float, misfit: float) -> Settings:
        work, backend, x, given = self.work, self.backend, self.x, self.work.model.given
        noise, smoothing, variation, warming_up, stages, _ = self.settings
        # A flat image has no contrast, and is judged by the noise.
        contrast = max(
            float(norm(backend, x - backend.xp.mean(x))), noise * math.sqrt(work.count / float(work.fit.gain))
        )
        settled = not warming_up and change <= work.model.tuning.settled * contrast
        if not (given or warming_up):
            # Early misfits are large for want of iterations, so the level follows them only by degrees.
            shown = misfit * self.floor / max(self.floor, work.model.noise.level, 1e-300)
            noise = max(self.floor, min(math.sqrt(noise * shown), max(_RISE * noise, shown / 4)))
        elif given and settled and misfit > noise and smoothing > _LEAST_SMOOTHING:
            smoothing, settled = smoothing / 2, False
        after = work.variation(x)
        warming_up = warming_up and abs(after - variation) > _WARM * after and stages + 1 < _WARM_UP_STAGES
        return Settings(noise, smoothing, after, warming_up, stages + 1, settled or stages >= _MOST_STAGES)
