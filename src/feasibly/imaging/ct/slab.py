"""Neighbouring slices as one problem, with total variation in three dimensions and weights that are settled already."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.core.nodes import attach
from feasibly.imaging.chunks import in_one_chunk
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.model import ForwardModel, Smoothing, Tuning
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.samples import Samples
from feasibly.imaging.state import Stored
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
    """Their samples, noise and offsets. A row with more noise than the `level` is weighted down, as a dim ray is."""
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
    tuning = min((model.tuning for model in models), key=lambda candidate: candidate.settled)
    return tuning._replace(preconditioned=all(model.tuning.preconditioned for model in models))


class SliceOutliers:
    """Each slice of a slab finds its outliers by itself, with its own data term, which later judges it."""

    def __init__(self, slices: Sequence[DataTerm]) -> None:
        self.slices = slices

    def drop(self, data: DataTerm, x: Array) -> bool:
        if found := sum(part.drop_outliers(x[k, ...]) for k, part in enumerate(self.slices)):
            self.hand_to(data)
        return bool(found)

    def doubts(self, data: DataTerm) -> list[str]:
        return []

    def hand_to(self, data: DataTerm) -> None:
        """Leave the slices' outliers out of the slab too."""
        (slices, places), shape = self.stored()["outliers"], data.model.samples.values.shape
        views, bins = np.divmod(places, shape[2])
        data.chunks.leave_out(in_one_chunk(np.ravel_multi_index((views, slices, bins), shape)))

    def stored(self) -> Stored:
        """A row of slices, and a row of flat indices in their sinograms."""
        each = (part.chunks.stored()["outliers"] for part in self.slices)
        return {"outliers": np.hstack([[np.full_like(places, k), places] for k, places in enumerate(each)])}

    def restore(self, stored: Stored) -> None:
        slices, places = stored["outliers"]
        for k, part in enumerate(self.slices):
            part.chunks.leave_out(in_one_chunk(places[slices == k]))


def slab_term(job: Job, A: Operator, outliers: SliceOutliers, smoothing: Smoothing) -> DataTerm:
    """The data term of all the slices that the rule has, each with its own faults. `A` has the rays of all."""
    models = [part.model for part in outliers.slices]
    samples, noise, offsets = joined_rows(models, smoothing.noise)
    model = models[0]._replace(A=A, samples=samples, noise=noise, offsets=offsets, axes=(0, 1, 2), given=False)
    model = model._replace(tuning=most_careful(models), smoothing=smoothing, outlier_rule=outliers)
    data = DataTerm(job, model, outliers.slices[0].dtype)
    outliers.hand_to(data)
    return data
