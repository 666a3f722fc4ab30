"""The prior of small total variation: one L-BFGS run, whose weights settle as it goes.

It asks for the impossible, an exact fit and no variation, and takes the compromise. That is cheaper than finding out
by failure where the two sets stop meeting.
"""

import math
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.core.vectors import dot, norm
from feasibly.engine.loop import start_state
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.model import Smoothing
from feasibly.imaging.outliers import drop_outliers
from feasibly.imaging.priors.curvature import Response
from feasibly.imaging.priors.variation_terms import AugmentedLagrangian, Roughness
from feasibly.imaging.priors.variation_weights import MOST_STAGES, Settings, after_stage, smoothing_for
from feasibly.methods.base import Method, State
from feasibly.methods.in_metric import InMetric
from feasibly.methods.quasi_newton import Compromise
from feasibly.sets.base import Family
from feasibly.sets.problem import Problem

_STAGE_STEPS = 3
_LEAST_DAMPING = 0.002  # of a trial step: if that fails too, rounding is all that is left
_OUTLIER_STAGE = 6  # outliers are looked for before the image has been bent to them, and again at the end
_DEPTH, _DEPTH_IN_METRIC = 5, 3
_STALE = 2.0  # the factor by which a pixel's curvature may leave the one that the metric was made for


def _step(problem: Problem, method: Method, state: State) -> State:
    return method._step(problem, state, problem.backend.full((), 1, problem.backend.index))


def _reweighted(problem: Problem, method: Compromise, state: State, formers: tuple[Family | None, ...]) -> State:
    """The state once these terms are replaced. The others' part of the pass stands, and so does the curvature."""
    backend, d, s = problem.backend, state.at.d, state.at.s
    for former, term, weight in zip(formers, problem.families, problem.weights, strict=True):
        if former is not None:
            old, new = former._share(state.x, weight), term._share(state.x, weight)
            new.d -= old.d
            new.d += d
            d, s = new.d, s + (new.s - old.s)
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
    method: Any = None

    def __init__(self, work: Fitting, x: Array, settings: Settings, *, hidden: bool = False) -> None:
        self.work, self.backend, self.hidden = work, work.backend, hidden
        self.x, self.response = x, self._response()
        # A set of the user's keeps its full weight, against which the metric would not hold.
        self.in_metric = work.model.tuning.in_metric and (hidden or not work.job.sets)
        noise, warming_up = max(settings.noise, self._least_noise()), settings.warming_up and not work.model.smoothing
        self.settings = settings._replace(noise=noise, variation=work.variation(x), warming_up=warming_up)

    def _least_noise(self) -> float:
        smoothing = self.work.model.smoothing
        return self.work.least_noise(self.x) if smoothing is None else smoothing.noise

    def _response(self) -> Response:
        return Response(self.work)

    def _drops_outliers(self) -> bool:
        return drop_outliers(self.work, self.x)

    def smoothing_now(self) -> Smoothing:
        return smoothing_for(self.work, self.response, self.settings)

    def _roughness(self) -> Roughness:
        model, (_, huber_threshold, weight) = self.work.model, self.smoothing_now()
        factor = weight / (float(self.work.fit.gain) * huber_threshold)
        real = self.backend.real_dtype(self.x.dtype)
        return Roughness(
            self.backend, model.axes, *(self.backend.full((), value, real) for value in (huber_threshold, factor))
        )

    def _multiplier(self, weight: float) -> Array:
        """What makes the limits pull as hard as before with this weight."""
        if not isinstance(self.method, InMetric):
            return self.backend.xp.zeros_like(self.x)
        held: Any = self.problem.families[1]
        return held.after(self.x).multiplier * (float(self.problem.weights[1]) / weight)

    def begin(self, saved: dict[str, np.ndarray] | None = None) -> None:
        """Set up the pass at x, with no curvature unless it was saved."""
        work, backend, x = self.work, self.backend, self.x
        known: list[Any] = [family._bind(backend, tuple(x.shape), x.dtype) for family in work.known(hidden=self.hidden)]
        roughness, method, weight = self._roughness(), Compromise(depth=_DEPTH), 1.0
        # From a blank start, one plain stage shows the weight that the metric is to be made for.
        if self.in_metric and (self.settings.stages or not self.settings.warming_up):
            slope_weight = (
                self.settings.slope_weight if saved and self.settings.slope_weight else float(roughness.factor)
            )
            method = InMetric(
                self.response.metric(backend, tuple(x.shape), x.dtype, slope_weight), depth=_DEPTH_IN_METRIC
            )
            self.settings, weight = (
                self.settings._replace(slope_weight=slope_weight),
                self.response.limits_weight(slope_weight),
            )
            known = [AugmentedLagrangian(family, self._multiplier(weight)) for family in known]
        self.state = None  # type: ignore[assignment]  # its vectors go before the new ones are made
        families, weights = [work.fit, *known, roughness], [1.0, *[weight] * len(known), 1.0]
        problem = Problem(backend, x, families, [backend.full((), own) for own in weights], None)
        self.method, self.problem = method._prepare(problem, families, x)
        self.state = backend.jit(start_state)(self.problem, self.method, x, backend.zeros(()))
        restored = None if saved is None else work.job.restored(self.memory, saved)
        if restored is None:
            work.job.count_passes(1)
        elif isinstance(method, InMetric):
            self.state, held = (
                restored[0],
                (AugmentedLagrangian(one.family, own) for one, own in zip(known, restored[1], strict=True)),
            )
            self.problem = self.problem._replace(families=(work.fit, *held, roughness))
        else:
            self.state = restored

    def end(self) -> None:
        """Let go of all but x, until the run is begun again."""
        self.state = self.problem = self.method = None  # type: ignore[assignment]

    @property
    def memory(self) -> Any:
        """What a checkpoint needs to go on exactly."""
        multipliers = tuple(
            family.multiplier for family in self.problem.families if isinstance(family, AugmentedLagrangian)
        )
        return (self.state, multipliers) if isinstance(self.method, InMetric) else self.state

    def stage(self) -> None:
        work, backend, before, moves = self.work, self.backend, self.x, 0
        for _ in range(_STAGE_STEPS):
            former_s, self.state = float(self.state.at.s), backend.jit(_step)(self.problem, self.method, self.state)
            at = self.state.at._replace(d=None)
            if not math.isfinite(float(at.s)):
                raise ValueError(
                    "the fit overflowed: check any set of your own, and scale the data down or use float64"
                )
            self.x, moves = self.state.x, moves + (float(at.s) != former_s)
            if not work.job.step(self.x, 1, at.distance, at.proximity / self.problem.total, hidden=self.hidden):
                break
        misfit = float(at.distances[0]) * math.sqrt(float(work.fit.gain) / max(work.count, 1))
        # A step that was taken back says nothing of how far there is to go, until the trials have become tiny.
        stuck = float(self.state.memory.model.damping) < _LEAST_DAMPING or not float(at.dd)
        change = float(norm(backend, self.x - before)) / moves if moves > 1 else 0.0 if stuck else math.inf
        del before
        self.settings, share = after_stage(work, self.settings, self.x, change, misfit)
        if not self.hidden:
            work.job.log_stage(misfit, self.settings.variation)
            work.job.reached(share)
        is_due = self.settings.done or self.settings.stages == _OUTLIER_STAGE
        if is_due and not self.hidden and self.settings.stages < MOST_STAGES and self._drops_outliers():
            self.settings = self.settings._replace(done=False, noise=self._least_noise())
            self.begin()
        elif not self.settings.done:
            self._reweight()

    def _reweight(self) -> None:
        roughness, (fit, *known, former) = self._roughness(), self.problem.families
        if self.in_metric:
            now, then = (self.response.own + own for own in (float(roughness.factor), self.settings.slope_weight))
            if not (isinstance(self.method, InMetric) and then / _STALE < now < then * _STALE):
                return self.begin()
        held = [family if isinstance(family, AugmentedLagrangian) else None for family in known]
        terms = [family if own is None else own.after(self.x) for family, own in zip(known, held, strict=True)]
        formers = None, *held, former if self.work.model.smoothing is None else None
        self.problem = self.problem._replace(families=(fit, *terms, roughness))
        self.state = self.backend.jit(_reweighted)(self.problem, self.method, self.state, formers)
