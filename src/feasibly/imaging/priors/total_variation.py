"""Weighted least squares plus Huber total variation, minimised by one L-BFGS run whose weights settle as it goes.

That is cheaper than finding out by failure at which radii the data's set and a total-variation ball stop meeting.
"""

import math
from typing import Any, NamedTuple

from feasibly.backends.arrays import Array
from feasibly.core.vectors import dot, norm
from feasibly.engine.loop import start_state
from feasibly.imaging.checkpoint import restored
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.model import Smoothing
from feasibly.imaging.piecewise import bound_to_pieces
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.curvature import Response
from feasibly.imaging.priors.variation_terms import AugmentedLagrangian, HuberVariation
from feasibly.imaging.priors.variation_weights import MOST_STAGES, after_stage, smoothing_for
from feasibly.imaging.state import State, Stored
from feasibly.methods.base import Method, MethodState
from feasibly.methods.preconditioned import Preconditioned
from feasibly.methods.quasi_newton import Compromise
from feasibly.sets.base import Family
from feasibly.sets.problem import Problem

_STAGE_STEPS = 3
_LEAST_DAMPING = 0.002  # of a trial step: if that fails too, rounding is all that is left
_OUTLIER_STAGE = 6  # outliers are looked for before the image has been bent to them, and again at the end
# Steps that L-BFGS remembers. Checkpoints hold arrays of these sizes.
_DEPTH = 5
_PRECONDITIONED_DEPTH = 3
_STALE = 2.0  # the factor by which a pixel's curvature may leave the one that the preconditioner was made for


class _PlainMemory(NamedTuple):
    plain: MethodState


class _PreconditionedMemory(NamedTuple):
    preconditioned: MethodState
    multipliers: tuple[Array, ...]  # one for each known set


def _step(problem: Problem, method: Method, lbfgs: MethodState) -> MethodState:
    return method._step(problem, lbfgs, problem.backend.full((), 1, problem.backend.index))


def _reweighted(
    problem: Problem, method: Compromise, lbfgs: MethodState, formers: tuple[Family | None, ...]
) -> MethodState:
    """The state once these terms are replaced. The others' part of the pass stands, and so does the curvature."""
    backend, d, s = problem.backend, lbfgs.at.d, lbfgs.at.s
    for former, term, weight in zip(formers, problem.families, problem.weights, strict=True):
        if former is not None:
            old, new = former._share(lbfgs.x, weight), term._share(lbfgs.x, weight)
            new.d -= old.d
            new.d += d
            d, s = new.d, s + (new.s - old.s)
    at = lbfgs.at._replace(d=d, s=s, dd=backend.read(dot(backend, d, d)))
    memory = method._rebased(problem, lbfgs._replace(at=at)).memory
    # A search for a shorter step may take more trials than one stage has.
    model = memory.model._replace(damping=lbfgs.memory.model.damping)
    return lbfgs._replace(at=at, memory=memory._replace(model=model))


class TotalVariation(Prior):
    """A step is a stage: a few iterations, after which the weights are set anew.

    `response` is the operator's, if it is not to be measured on the data term. `hidden` keeps the run from the user's
    sets and callback, and `stages` ends it after so many.
    """

    resumable = True
    response: Response
    _lbfgs: MethodState
    _problem: Problem
    _method: Any = None

    def __init__(
        self, data: DataTerm, response: Response | None = None, *, hidden: bool = False, stages: float = math.inf
    ) -> None:
        self.data, self.backend, self.hidden, self.stages = data, data.backend, hidden, stages
        self._given_response = response
        # A set of the user's keeps its full weight, against which the preconditioner would not hold.
        self._may_precondition = data.model.tuning.preconditioned and (hidden or not data.job.sets)

    def done(self, state: State) -> bool:
        return bool(state.settings.done or state.settings.stages >= self.stages)

    def init(self, state: State) -> None:
        self.response, settings = self._given_response or Response(self.data), state.settings
        state.settings = settings._replace(
            noise=max(settings.noise, self._least_noise()),
            variation=self.data.variation(state.x),
            warming_up=settings.warming_up and not self.data.model.smoothing,
        )
        self._begin(state, state.take_memory())

    @property
    def memory(self) -> _PlainMemory | _PreconditionedMemory:
        if not self._is_preconditioned:
            return _PlainMemory(self._lbfgs)
        return _PreconditionedMemory(self._lbfgs, tuple(family.multiplier for family in self._known))

    def smoothing(self, state: State) -> Smoothing:
        return smoothing_for(self.data, self.response, state.settings)

    @property
    def _is_preconditioned(self) -> bool:
        return isinstance(self._method, Preconditioned)

    @property
    def _known(self) -> list[Any]:
        """The terms between the misfit and the variation."""
        return list(self._problem.families[1:-1])

    def _least_noise(self) -> float:
        smoothing = self.data.model.smoothing
        return self.data.least_noise() if smoothing is None else smoothing.noise

    def _variation_term(self, state: State) -> HuberVariation:
        backend, (_, threshold, weight) = self.backend, self.smoothing(state)
        factor, real = weight / (self.data.gain * threshold), backend.real_dtype(state.x.dtype)
        return HuberVariation(
            backend, self.data.model.axes, backend.full((), threshold, real), backend.full((), factor, real)
        )

    def _multiplier(self, x: Array, weight: float) -> Array:
        """What makes the limits pull as hard as before with this weight."""
        if not self._is_preconditioned:
            return self.backend.xp.zeros_like(x)
        return self._known[0].after(x).multiplier * (float(self._problem.weights[1]) / weight)

    def _begin(self, state: State, stored: Stored) -> None:
        """Set up the pass at the state's image, with no curvature unless it was stored."""
        data, backend, x, settings = self.data, self.backend, state.x, state.settings
        known = [bound_to_pieces(backend, family, x) for family in data.known(hidden=self.hidden)]
        variation, method, weight = self._variation_term(state), Compromise(depth=_DEPTH), 1.0
        # From a blank start, one plain stage shows the weight that the preconditioner is to be made for.
        if self._may_precondition and (settings.stages or not settings.warming_up):
            slope_weight = (stored and settings.slope_weight) or float(variation.factor)
            preconditioner = self.response.preconditioner(backend, tuple(x.shape), x.dtype, slope_weight)
            method = Preconditioned(preconditioner, depth=_PRECONDITIONED_DEPTH)
            state.settings = settings._replace(slope_weight=slope_weight)
            weight = self.response.limits_weight(slope_weight)
            known = [AugmentedLagrangian(family, self._multiplier(x, weight)) for family in known]
        self.__dict__.pop("_lbfgs", None)  # its vectors go before the new ones are made
        terms, weights = [data.misfit, *known, variation], [1.0, *[weight] * len(known), 1.0]
        problem = Problem(backend, x, terms, [backend.full((), one) for one in weights], None)
        self._method, self._problem = method._prepare(problem, terms, x)
        self._lbfgs = backend.jit(start_state)(self._problem, self._method, x, backend.zeros(()))
        if (memory := restored(self.memory, stored)) is None:
            data.job.count_passes(1)
        elif isinstance(memory, _PlainMemory):
            self._lbfgs = memory.plain
        else:
            known = [term.with_multiplier(one) for term, one in zip(self._known, memory.multipliers, strict=True)]
            self._lbfgs = memory.preconditioned
            self._problem = self._problem._replace(families=(data.misfit, *known, variation))

    def step(self, state: State) -> None:
        data, backend, before, moves = self.data, self.backend, state.x, 0
        for _ in range(_STAGE_STEPS):
            former_s = float(self._lbfgs.at.s)
            self._lbfgs = backend.jit(_step)(self._problem, self._method, self._lbfgs)
            at = self._lbfgs.at._replace(d=backend.small.zeros(()))  # only its figures outlive the next step
            if not math.isfinite(float(at.s)):
                raise ValueError(
                    "the fit overflowed: check any set of your own, and scale the data down or use float64"
                )
            state.x, moves = self._lbfgs.x, moves + (float(at.s) != former_s)
            if not data.job.step(state.x, 1, at.distance, at.proximity / self._problem.total, hidden=self.hidden):
                break
        misfit = float(at.distances[0]) * math.sqrt(data.gain / max(data.count, 1))
        # A step that was taken back says nothing of how far there is to go, until the trials have become tiny.
        stuck = float(self._lbfgs.memory.model.damping) < _LEAST_DAMPING or not float(at.dd)
        change = float(norm(backend, state.x - before)) / moves if moves > 1 else 0.0 if stuck else math.inf
        del before
        state.settings, share = after_stage(data, state.settings, state.x, change, misfit)
        settings = state.settings
        if not self.hidden:
            data.job.log_stage(misfit, settings.variation)
            data.job.reached(share)
        is_due = (settings.done or settings.stages == _OUTLIER_STAGE) and settings.stages < MOST_STAGES
        if is_due and not self.hidden and data.drop_outliers(state.x):
            state.settings = settings._replace(done=False, noise=self._least_noise())
            self._begin(state, {})
        elif not settings.done:
            self._reweight(state)

    def _reweight(self, state: State) -> None:
        variation, (misfit, *known, former) = self._variation_term(state), self._problem.families
        if self._may_precondition:
            now, then = (self.response.diagonal + one for one in (float(variation.factor), state.settings.slope_weight))
            if not (self._is_preconditioned and then / _STALE < now < then * _STALE):
                return self._begin(state, {})
        updated = [family if isinstance(family, AugmentedLagrangian) else None for family in known]
        terms = [family if one is None else one.after(state.x) for family, one in zip(known, updated, strict=True)]
        formers = None, *updated, former if self.data.model.smoothing is None else None
        self._problem = self._problem._replace(families=(misfit, *terms, variation))
        self._lbfgs = self.backend.jit(_reweighted)(self._problem, self._method, self._lbfgs, formers)
