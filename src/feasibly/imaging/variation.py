"""The prior of small total variation: one L-BFGS run, whose weights settle as it goes. docs/imaging.md has the rule.

It asks for the impossible, an exact fit and no variation, and takes the compromise. That is cheaper than finding out
by failure where the two sets stop meeting.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.core.vectors import dot, norm
from feasibly.engine.loop import start_state
from feasibly.imaging.curvature import Response
from feasibly.imaging.fitting import Fitting
from feasibly.imaging.model import Smoothing
from feasibly.imaging.outliers import drop_outliers
from feasibly.imaging.terms import Held, Roughness
from feasibly.methods.base import Method, State
from feasibly.methods.in_metric import InMetric
from feasibly.methods.quasi_newton import Compromise
from feasibly.sets.base import Family
from feasibly.sets.problem import Problem

_STAGE_STEPS = 3
_MOST_STAGES = 200
_WARM_UP_STAGES = 8  # at most; they end sooner once the variation changes by less than the next share
_WARM = 0.15
_WARM_UP_KNEE = 1.5  # a wide quadratic zone, as the variation is still far from its size
_LEAST_SMOOTHING = 0.01  # of the weight: a given noise level that this does not reach is out of reach
_LEAST_DAMPING = 0.002  # of a trial step: if that fails too, rounding is all that is left
_RISE = 1.3  # of the noise level in a stage, at most, unless the misfit is far above it
_OUTLIER_STAGE = 6  # outliers are looked for before the image has been bent to them, and again at the end
_DEPTH, _DEPTH_IN_METRIC = 5, 3
_STALE = 3.0  # the factor by which the slopes' weight may leave that of the metric


class Settings(NamedTuple):
    """What one stage hands to the next, besides the method's state. A checkpoint holds them in this order."""

    noise: float
    smoothing: float = 1.0  # lowers the weight of smoothness, to reach a noise level that was given
    variation: float = 0.0
    warming_up: bool = True
    stages: int = 0
    done: bool = False
    stiffness: float = 0.0  # the slopes' weight that the metric was made for


def _step(problem: Problem, method: Method, state: State) -> State:
    return method._step(problem, state, problem.backend.full((), 1, problem.backend.index))


def _reweighted(problem: Problem, method: Compromise, state: State, formers: tuple[Family | None, ...]) -> State:
    """The state once these terms are replaced. The others' part of the pass stands, and so does the curvature."""
    backend, d, s = problem.backend, state.at.d, state.at.s
    for former, term, weight in zip(formers, problem.families, problem.weights, strict=True):
        if former is not None:
            old, new = former._share(state.x, weight), term._share(state.x, weight)
            d, s = d + (new.d - old.d), s + (new.s - old.s)
    at = state.at._replace(d=d, s=s, dd=backend.read(dot(backend, d, d)))
    memory = method._rebased(problem, state._replace(at=at)).memory
    # A search for a shorter step may take more trials than one stage has.
    return state._replace(
        at=at, memory=memory._replace(model=memory.model._replace(damping=state.memory.model.damping))
    )


class Refinement:
    """The run, to be begun before its stages. `hidden` keeps it from the user's sets and callback."""

    state: State
    problem: Problem
    method: Any

    def __init__(self, work: Fitting, x: Array, settings: Settings, *, hidden: bool = False) -> None:
        self.work, self.backend, self.hidden = work, work.backend, hidden
        self.x, self.response, self.floor = x, self._response(), work.least_noise(x)
        # A set of the user's keeps its full weight, against which the metric would not hold.
        self.in_metric = work.model.tuning.in_metric and (hidden or not work.job.sets)
        self.settings = settings._replace(noise=max(settings.noise, self.floor), variation=work.variation(x))
        if work.model.smoothing is not None:
            self.settings = self.settings._replace(noise=work.model.smoothing.noise, warming_up=False)

    def _response(self) -> Response:
        return Response(self.work, self.work.model.A.input_shape)

    def _drops_outliers(self) -> bool:
        return drop_outliers(self.work, self.x)

    def _weight(self, slope: float) -> float:
        """The multiplier w with w TV = strength * noise^2 * (the degrees of freedom left by smoothing with w)."""
        (passed, roughness), model, variation = self.response.spectra, self.work.model, self.settings.variation
        price, unknowns = model.tuning.strength * self.settings.noise**2, model.A.shape[1]
        low, high = 0.0, price * unknowns / variation
        for _ in range(16):
            weight = math.sqrt(low * high) if low else high / 16
            shares = passed / np.maximum(passed + weight / slope * roughness, 1e-300)
            freedom = min(unknowns * float(shares.mean()), self.work.count)
            low, high = (weight, high) if weight * variation < price * freedom else (low, weight)
        return high

    def smoothing_now(self) -> Smoothing:
        model, settings = self.work.model, self.settings
        if model.smoothing is not None:
            return model.smoothing
        if not (settings.variation > 0 and settings.noise > 0):
            return Smoothing(settings.noise, 1.0, 0.0)
        slope = settings.variation / math.prod(self.x.shape[axis] for axis in model.axes)
        knee = slope * (_WARM_UP_KNEE if settings.warming_up else model.tuning.knee)
        return Smoothing(settings.noise, knee, settings.smoothing * self._weight(slope))

    def _roughness(self) -> Roughness:
        model, (_, knee, weight) = self.work.model, self.smoothing_now()
        factor = weight / (float(self.work.fit.gain) * knee)
        real = self.backend.real_dtype(self.x.dtype)
        return Roughness(self.backend, model.axes, *(self.backend.full((), value, real) for value in (knee, factor)))

    def begin(self, saved: dict[str, np.ndarray] | None = None) -> None:
        """Set up the pass at x, with no curvature unless it was saved."""
        work, backend, x = self.work, self.backend, self.x
        known: list[Any] = [family._bind(backend, tuple(x.shape), x.dtype) for family in work.known(hidden=self.hidden)]
        roughness, method, weight = self._roughness(), Compromise(depth=_DEPTH), 1.0
        # From a blank start, one plain stage shows the weight that the metric is to be made for.
        if self.in_metric and (self.settings.stages or not self.settings.warming_up):
            stiffness = self.settings.stiffness if saved and self.settings.stiffness else float(roughness.factor)
            method = InMetric(self.response.metric(backend, tuple(x.shape), x.dtype, stiffness), depth=_DEPTH_IN_METRIC)
            self.settings, weight = self.settings._replace(stiffness=stiffness), self.response.limits_weight(stiffness)
            known = [Held(family, backend.xp.zeros_like(x)) for family in known]
        families, weights = [work.fit, *known, roughness], [1.0, *[weight] * len(known), 1.0]
        problem = Problem(backend, x, families, [backend.full((), own) for own in weights], None)
        self.method, self.problem = method._prepare(problem, families, x)
        self.state = backend.jit(start_state)(self.problem, self.method, x, backend.zeros(()))
        restored = None if saved is None else work.job.restored(self.memory, saved)
        if restored is None:
            work.job.count_passes(1)
        elif isinstance(method, InMetric):
            self.state, held = restored[0], (Held(one.family, own) for one, own in zip(known, restored[1], strict=True))
            self.problem = self.problem._replace(families=(work.fit, *held, roughness))
        else:
            self.state = restored

    @property
    def memory(self) -> Any:
        """What a checkpoint needs to go on exactly."""
        excesses = tuple(family.excess for family in self.problem.families if isinstance(family, Held))
        return (self.state, excesses) if isinstance(self.method, InMetric) else self.state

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
        if is_due and not self.hidden and self.settings.stages < _MOST_STAGES and self._drops_outliers():
            noise = self.floor if work.model.smoothing is None else self.settings.noise
            self.settings = self.settings._replace(done=False, noise=noise)
            self.begin()
        elif not self.settings.done:
            self._reweight(state)

    def _reweight(self, state: State) -> None:
        roughness, (fit, *known, former) = self._roughness(), self.problem.families
        is_fixed = self.work.model.smoothing is not None
        if self.in_metric:
            now, then = map(self.response.limits_weight, (float(roughness.factor), self.settings.stiffness))
            if not (isinstance(self.method, InMetric) and then / _STALE < now < then * _STALE):
                return self.begin()
        terms = [family.after(self.x) if isinstance(family, Held) else family for family in known]
        formers = (
            None,
            *(family if isinstance(family, Held) else None for family in known),
            None if is_fixed else former,
        )
        self.problem = self.problem._replace(families=(fit, *terms, roughness))
        self.state = self.backend.jit(_reweighted)(self.problem, self.method, state, formers)

    def _next_settings(self, change: float, misfit: float) -> Settings:
        work, backend, x, given = self.work, self.backend, self.x, self.work.model.given
        noise, smoothing, variation, warming_up, stages, _, stiffness = self.settings
        # A flat image has no contrast, and is judged by the noise.
        contrast = max(
            float(norm(backend, x - backend.xp.mean(x))), noise * math.sqrt(work.count / float(work.fit.gain))
        )
        goal = work.model.tuning.settled * contrast
        settled = not warming_up and change <= goal
        settled &= stages + 1 >= work.model.tuning.least_stages
        if not self.hidden:  # steps shrink about as fast as the stages are counted
            work.job.reached(
                (stages + 1) / (stages + 3 + (stages + 1) * max(min(change / (goal or 1), 8) - 1, 0) ** 0.7)
            )
        if work.model.smoothing is not None:
            pass
        elif not (given or warming_up):
            # Early misfits are large for want of iterations, so the level follows them only by degrees.
            shown = misfit * self.floor / max(self.floor, work.model.noise.level, 1e-300)
            noise = max(self.floor, min(math.sqrt(noise * shown), max(_RISE * noise, shown / 4)))
        elif given and settled and misfit > noise and smoothing > _LEAST_SMOOTHING:
            smoothing, settled = smoothing / 2, False
        after = work.variation(x)
        warming_up = warming_up and abs(after - variation) > _WARM * after and stages + 1 < _WARM_UP_STAGES
        return Settings(noise, smoothing, after, warming_up, stages + 1, settled or stages >= _MOST_STAGES, stiffness)
