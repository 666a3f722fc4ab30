"""Least squares plus exact total variation at a given weight, by ADMM at one pass an iteration.

Both terms are split off, and each has a multiplier. The data's makes a small weight, as for data with little noise,
converge as fast as a large one, which L-BFGS on Huber's function does not. The linear system of an iteration is not
solved: it is minimised over one preconditioned direction and the last step.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.selector import move
from feasibly.core.vectors import dot, norm
from feasibly.imaging.checkpoint import restored
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.misfit import Misfit
from feasibly.imaging.model import Spectrum
from feasibly.imaging.piecewise import bound_to_pieces
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.variation_terms import AugmentedLagrangian
from feasibly.imaging.state import State
from feasibly.operators.dct import filtered_by_dct
from feasibly.operators.gradient import differences, differences_adjoint
from feasibly.sets.base import Family

# These set only the speed. They were chosen on variants 0 to 7 of bench/forward_models.py.
_DAMPING = 0.75  # of a step: a whole one can diverge
_THRESHOLD = 2.4  # the slopes' penalty is the weight over so many mean slopes
_THRESHOLD_IN_1D = 20.0
_MOST_PENALTY = 50.0
_OF_DATA = 6.0  # the data's penalty over the slopes', while that is small
_MOST_RISE = 1.1  # of the objective in a stage after the first, beyond which the iteration is taken to diverge
_OF_SETS = 0.2  # a known set's penalty over the slopes'


class Splitting(NamedTuple):
    """An image, and the multipliers over the weight, which serve as well for another weight."""

    image: Array
    residual: Array  # y - A x, also where samples are left out
    of_data: Array
    of_slopes: Array
    of_sets: tuple[Array, ...]


class _Step(NamedTuple):
    image: Array
    seen: Array  # A times it
    slopes: Array


class _Penalties(NamedTuple):
    rows: Array  # for each sample
    slopes: Array
    sets: Array


def _best_mix(backend: Backend, gram: tuple[Array, Array, Array], gains: tuple[Array, Array]) -> tuple[Array, Array]:
    """The factors of two directions that minimise a quadratic. The second is passed over if it adds nothing."""
    (aa, ab, bb), (a, b) = gram, gains
    along = backend.ratio(ab, aa)
    apart = bb - along * ab
    second = backend.xp.where(apart > 1e-5 * bb, backend.ratio(b - along * a, apart), 0.0)
    return backend.ratio(a, aa) - along * second, second


def _with_new_multipliers(
    misfit: Misfit, known: tuple[Family, ...], gain: Array, penalties: _Penalties, weight: Array, now: Splitting
) -> Splitting:
    backend, chunk, x = misfit._backend, misfit.chunks, now.image
    of_slopes = now.of_slopes + (penalties.slopes / weight) * differences(backend, x, tuple(range(x.ndim)))
    steepness = backend.xp.sqrt(backend.xp.sum(backend.squares(of_slopes), axis=0))
    of_data = chunk.times_weights(now.of_data + penalties.rows * now.residual / (gain * weight)) / (1 + penalties.rows)
    scale = weight / penalties.sets
    terms = (AugmentedLagrangian(family, scale * one) for family, one in zip(known, now.of_sets, strict=True))
    of_sets = tuple(term.after(x).multiplier / scale for term in terms)
    return now._replace(of_data=of_data, of_slopes=of_slopes / backend.xp.maximum(steepness, 1.0), of_sets=of_sets)


def _iterate(
    misfit: Misfit, known: tuple[Family, ...], spectrum: Spectrum, scalars: Array, old: Splitting, former: _Step
) -> tuple[Splitting, _Step]:
    """`scalars` has the weight and the slopes' penalty, for A over the root of its gain."""
    backend, weight, penalty, x = misfit._backend, scalars[0], scalars[1], old.image
    axes, on_data = tuple(range(x.ndim)), _OF_DATA * penalty / (1 + _OF_DATA * penalty)
    penalties = _Penalties(misfit.chunks.times_weights(on_data * spectrum.row_weights), penalty, _OF_SETS * penalty)
    new = _with_new_multipliers(misfit, known, spectrum.gain, penalties, weight, old)

    force = misfit.back(2 * new.of_data - old.of_data, x)
    force = force - differences_adjoint(backend, 2 * new.of_slopes - old.of_slopes, axes)
    for after, before in zip(new.of_sets, old.of_sets, strict=True):
        force = force - (2 * after - before)
    force, on_image = weight * force, len(known) * penalties.sets
    way = filtered_by_dct(backend, force, 1 / (on_data * spectrum.power + penalty * spectrum.laplacian + on_image))
    trial = _Step(way, misfit.predicted(way), differences(backend, way, axes))

    def curvature(a: _Step, b: _Step) -> Array:
        total = dot(backend, a.seen / spectrum.gain, penalties.rows * b.seen)
        total = total + penalty * dot(backend, a.slopes, b.slopes)
        return total + on_image * dot(backend, a.image, b.image) if known else total

    gram = curvature(trial, trial), curvature(trial, former), curvature(former, former)
    a, b = _best_mix(backend, gram, (dot(backend, force, way), dot(backend, force, former.image)))
    parts = zip(trial, former, strict=True)
    step = _Step(*(backend.times(_DAMPING * a, one) + backend.times(_DAMPING * b, other) for one, other in parts))
    return new._replace(image=x + step.image, residual=old.residual - step.seen), step


def splitting_at(data: DataTerm, x: Array) -> Splitting:
    """With no multipliers yet."""
    backend, zeros = data.backend, data.backend.xp.zeros_like
    residual = data.misfit.chunks.residual(backend, data.misfit.predicted(x))
    data.job.count_passes(0.5)
    slopes = differences(backend, x, tuple(range(x.ndim)))
    return Splitting(x, residual, zeros(residual), zeros(slopes), tuple(zeros(x) for _ in data.known()))


class ExactVariation(Prior):
    """Minimises half the misfit's sum of squares plus `weight` times the total variation, along all axes.

    It goes on from `start`, or else from the state's image. A step is a stage of so many `iterations`. It is done
    after so many `stages`, or once a stage has changed the pixels by less than `settled`, as a root mean square.
    """

    splitting: Splitting

    def __init__(
        self,
        data: DataTerm,
        weight: float,
        start: Splitting | None = None,
        *,
        iterations: int,
        stages: int = 1,
        settled: float = 0.0,
        resumable: bool = False,
    ) -> None:
        self.data, self.weight, self.start = data, weight, start
        self.iterations, self.stages, self.settled, self.resumable = iterations, stages, settled, resumable

    def done(self, state: State) -> bool:
        return bool(state.settings.done)

    def init(self, state: State) -> None:
        fresh, self.start = self.start or splitting_at(self.data, state.x), None
        self.splitting = restored(fresh, state.take_memory()) or fresh
        self._known = tuple(bound_to_pieces(self.data.backend, family, state.x) for family in self.data.known())

    @property
    def memory(self) -> Splitting:
        return self.splitting

    def _figures(self, splitting: Splitting) -> tuple[float, float, float]:
        """The misfit, the variation and the objective."""
        misfit, variation = self.data.root_mean_of(splitting.residual), self.data.variation(splitting.image)
        return misfit, variation, self.data.count * misfit**2 / 2 + self.weight * variation

    def step(self, state: State) -> None:
        data, backend, spectrum, before = self.data, self.data.backend, self.data.model.spectrum, self.splitting
        assert spectrum is not None
        stages, pixels, weight = int(state.settings.stages), data.model.A.shape[1], self.weight / float(spectrum.gain)
        _, variation, objective = self._figures(before)
        threshold = (_THRESHOLD if before.image.ndim > 1 else _THRESHOLD_IN_1D) * variation / pixels
        scalars = move(backend, np.array([weight, weight / max(threshold, weight / _MOST_PENALTY)]), before.image.dtype)
        step = _Step(*map(backend.xp.zeros_like, (before.image, before.residual, before.of_slopes)))
        iterate = functools.partial(backend.jit(_iterate), data.misfit, self._known, spectrum, scalars)
        for _ in range(self.iterations):
            self.splitting, step = iterate(self.splitting, step)
            state.x = self.splitting.image
            data.job.moved(state.x, step.image, 1)
            if data.job.stopped:
                return
        misfit, variation, after = self._figures(self.splitting)
        if not math.isfinite(after):
            raise ValueError("the fit overflowed: check A and any set of your own, and scale the data or use float64")
        # A set's pull may raise the objective. Otherwise that is the inexact steps' doing, and the stage is taken back.
        if stages and not self._known and after > _MOST_RISE * objective:
            self.splitting, state.x = before, before.image
        else:
            data.job.log_stage(misfit, variation)
        change = float(norm(backend, state.x - before.image)) / math.sqrt(pixels)
        done = stages + 1 >= self.stages or change <= self.settled
        state.settings = state.settings._replace(stages=stages + 1, done=done)
