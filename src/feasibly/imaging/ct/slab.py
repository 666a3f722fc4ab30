"""Neighbouring slices as one problem, with total variation in three dimensions and weights that are settled already."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.core.nodes import attach
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.job import Job
from feasibly.imaging.model import ForwardModel, Smoothing, Tuning
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.outliers import drop_outliers
from feasibly.imaging.priors.curvature import Response
from feasibly.imaging.priors.total_variation import Refinement
from feasibly.imaging.priors.variation_weights import Settings
from feasibly.imaging.samples import Samples
from feasibly.operators.base import Operator


class Slicewise(Operator):
    """An operator for each slice, as for a tilted axis."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts, (views, bins) = tuple(parts), parts[0].output_shape
        self.input_shape, self.output_shape = (len(parts), *parts[0].input_shape), (views, len(parts), bins)

    def _bind(self, backend: Backend, real: Any) -> Operator:
        return attach(backend, self, real, parts=tuple(part._bound(backend, real) for part in self.parts))

    def _forward(self, x: Array) -> Array:
        return self._backend.xp.stack([part._forward(x[k, ...]) for k, part in enumerate(self.parts)], axis=1)

    def _adjoint(self, y: Array) -> Array:
        return self._backend.xp.stack([part._adjoint(y[:, k, :]) for k, part in enumerate(self.parts)])

    def _norm_squared(self, real: Any) -> Array:
        return self.parts[0]._norm_squared(real)


def joined_rows(models: Sequence[ForwardModel], level: float) -> tuple[Samples, Noise, Any]:
    """Their samples, noise and offsets. A row with more noise than the `level` counts for less, as a dim ray does."""
    shape, real = models[0].samples.values.shape, models[0].samples.values.dtype

    def stacked(parts: Sequence[Any], usual: Any) -> np.ndarray | None:
        if all(part is None for part in parts):
            return None
        return np.stack([np.broadcast_to(usual if part is None else part, shape) for part in parts], axis=1)

    def relative_variance(noise: Noise) -> Any:
        louder = real.type(max(noise.level / (level or np.inf), 1))
        return (louder if louder > 1 else None) if noise.relative_variance is None else louder * noise.relative_variance

    values = np.stack([model.samples.values for model in models], axis=1)
    offsets = tuple(model.offsets for model in models)
    return (
        Samples(values, stacked([model.samples.missing for model in models], usual=False)),
        Noise(level, level, stacked([relative_variance(model.noise) for model in models], real.type(1))),
        offsets if any(offsets) else None,
    )


def most_careful(models: Sequence[ForwardModel]) -> Tuning:
    """The tuning that suits all of them."""
    tuning = min((model.tuning for model in models), key=lambda own: own.settled)
    return tuning._replace(in_metric=all(model.tuning.in_metric for model in models))


class SlabRefinement(Refinement):
    """Each of the `slices` keeps its own faults and outliers. `A` has the rays of all."""

    def __init__(
        self, job: Job, A: Operator, slices: Sequence[Fitting], smoothing: Smoothing, x: Array, settings: Settings
    ) -> None:
        self.job, self.A, self.slices, self.smoothing = job, A, slices, smoothing
        super().__init__(self._fitting(), x, settings)

    def _fitting(self) -> Fitting:
        models = [part.model for part in self.slices]
        samples, noise, offsets = joined_rows(models, self.smoothing.noise)
        model = models[0]._replace(A=self.A, samples=samples, noise=noise, offsets=offsets, axes=(0, 1, 2), given=False)
        model = model._replace(tuning=most_careful(models), smoothing=self.smoothing)
        return Fitting(self.job, model, self.slices[0].dtype)

    def _response(self) -> Response:
        return Response(max(self.slices, key=lambda part: part.count))

    def _drops_outliers(self) -> bool:
        if found := sum(drop_outliers(part, self.x[k, ...]) for k, part in enumerate(self.slices)):
            self.work = self._fitting()
        return bool(found)
