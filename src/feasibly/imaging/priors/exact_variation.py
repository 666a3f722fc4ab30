"""Least squares plus exact total variation at a given weight, by ADMM at one pass an iteration.

Both terms are split off, and each has a multiplier. The data's makes a small weight, as for data with little noise,
converge as fast as a large one, which L-BFGS on Huber's function does not. The linear system of an iteration is not
solved: it is minimised over one preconditioned direction and the last step.
"""

from typing import NamedTuple

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.core.vectors import dot, norm
from feasibly.imaging.checkpoint import restored
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.misfit import Misfit
from feasibly.imaging.model import Spectrum
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.variation_terms import AugmentedLagrangian
from feasibly.imaging.state import State
from feasibly.operators.dct import filtered_by_dct
from feasibly.operators.gradient import differences, differences_adjoint
from feasibly.sets.base import Family

# These set only the speed. They were chosen on variants 0 to 3 of bench/forward_models.py.
_DAMPING = 0.75  # of a step: a whole one can diverge
_THRESHOLD = 1.5  # the slopes' penalty is the weight over so many mean slopes
_THRESHOLD_IN_1D = 4.0
_MOST_PENALTY = 50.0
_OF_DATA = 6.0  # the data's penalty over the slopes', while that is small
_WIDENING = (1, 4)  # of the threshold, stage by stage: flat regions and edges settle fastest at different ones
_OF_SETS = 0.5  # a known set's penalty over the slopes'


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


class _Scalars(NamedTuple):
    """In the image's precision, and in units that make the spectrum's gain 1."""

    weight: Array
    penalty: Array  # the slopes'


def _steepness(backend: Backend, slopes: Array) -> Array:
    return backend.xp.sqrt(backend.xp.sum(backend.squares(slopes), axis=0))


def _best_mix(backend: Backend, gram: tuple[Array, Array, Array], gains: tuple[Array, Array]) -> tuple[Array, Array]:
    """The factors of two directions that minimise a quadratic. The second is passed over if it adds nothing."""
    (aa, ab, bb), (a, b) = gram, gains
    along = backend.ratio(ab, aa)
    apart = bb - along * ab
    second = backend.xp.where(apart > 1e-5 * bb, backend.ratio(b - along * a, apart), 0.0)
    return backend.ratio(a, aa) - along * second, second


def _iterate(
    misfit: Misfit, known: tuple[Family, ...], spectrum: Spectrum, scalars: _Scalars, now: Splitting, former: _Step
) -> tuple[Splitting, _Step]:
    backend, (weight, penalty), x = misfit._backend, scalars, now.image
    axes: Shape = tuple(range(x.ndim))
    on_data = _OF_DATA * penalty / (1 + _OF_DATA * penalty)
    on_rows, on_sets = misfit.chunks.times_weights(on_data * spectrum.row_weights), _OF_SETS * penalty

    slopes = differences(backend, x, axes)
    of_slopes = now.of_slopes + (penalty / weight) * slopes
    of_slopes = of_slopes / backend.xp.maximum(_steepness(backend, of_slopes), 1.0)
    of_data = misfit.chunks.times_weights(now.of_data + on_rows * now.residual / (spectrum.gain * weight))
    of_data = of_data / (1 + on_rows)
    force = misfit.back(2 * of_data - now.of_data, x) - differences_adjoint(
        backend, 2 * of_slopes - now.of_slopes, axes
    )
    terms = (
        AugmentedLagrangian(family, one * (weight / on_sets)) for family, one in zip(known, now.of_sets, strict=True)
    )
    of_sets = tuple(term.after(x).multiplier * (on_sets / weight) for term in terms)
    for new, old in zip(of_sets, now.of_sets, strict=True):
        force = force - (2 * new - old)
    force = weight * force

    curvature = on_data * spectrum.power + penalty * spectrum.laplacian + len(known) * on_sets
    way = filtered_by_dct(backend, force, 1 / curvature)
    new_way = _Step(way, misfit.predicted(way), differences(backend, way, axes))

    def product(a: _Step, b: _Step) -> Array:
        total = dot(backend, a.seen / spectrum.gain, on_rows * b.seen) + penalty * dot(backend, a.slopes, b.slopes)
        return total + len(known) * on_sets * dot(backend, a.image, b.image) if known else total

    gram = product(new_way, new_way), product(new_way, former), product(former, former)
    a, b = (
        _DAMPING * one
        for one in _best_mix(backend, gram, (dot(backend, force, way), dot(backend, force, former.image)))
    )
    step = _Step(*(backend.times(a, one) + backend.times(b, other) for one, other in zip(new_way, former, strict=True)))
    return Splitting(x + step.image, now.residual - step.seen, of_data, of_slopes, of_sets), step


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
        self._known = tuple(
            family._bind(self.data.backend, tuple(state.x.shape), state.x.dtype) for family in self.data.known()
        )

    @property
    def memory(self) -> Splitting:
        return self.splitting

    def step(self, state: State) -> None:
        data, backend, spectrum, before = self.data, self.data.backend, self.data.model.spectrum, self.splitting.image
        assert spectrum is not None
        stages, pixels, weight = int(state.settings.stages), data.model.A.shape[1], self.weight / float(spectrum.gain)
        threshold = (_THRESHOLD if before.ndim > 1 else _THRESHOLD_IN_1D) * data.variation(before) / pixels
        threshold *= _WIDENING[(self.stages - 1 - stages) % len(_WIDENING)]
        numbers = weight, weight / max(threshold, weight / _MOST_PENALTY)
        scalars = _Scalars(*(backend.full((), number, backend.real_dtype(before.dtype)) for number in numbers))
        step = _Step(*map(backend.xp.zeros_like, (before, self.splitting.residual, self.splitting.of_slopes)))
        for _ in range(self.iterations):
            self.splitting, step = backend.jit(_iterate)(
                data.misfit, self._known, spectrum, scalars, self.splitting, step
            )
            state.x = self.splitting.image
            data.job.moved(state.x, step.image, 1)
            if data.job.stopped:
                break
        change = float(norm(backend, state.x - before)) / pixels**0.5
        state.settings = state.settings._replace(
            stages=stages + 1, done=stages + 1 >= self.stages or change < self.settled
        )
        data.job.log_stage(data.root_mean_of(self.splitting.residual), data.variation(state.x))
