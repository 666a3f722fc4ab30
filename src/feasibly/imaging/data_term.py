"""A model on a backend: what every prior asks of the data."""

import math
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.imaging.job import Job
from feasibly.imaging.misfit import Misfit
from feasibly.imaging.model import ForwardModel
from feasibly.sets.base import Family
from feasibly.sets.variation import slope_lengths


class Fitting:
    """The model changes as the work goes on: samples are found to be outliers, and at last the offsets are known."""

    #: The share of the unknowns and samples that have to do with the object. Empty slices must not raise the smoothing.
    filled = 1.0

    def __init__(self, job: Job, model: ForwardModel, dtype: Any) -> None:
        self.job, self.backend, self.model, self.dtype = job, job.backend, model, dtype
        self.contrast = model.samples.contrast() if model.tile is None else model.tile.contrast
        self.outliers = np.zeros(0, np.int64)
        self.largest = float(np.abs(model.samples.values).max())
        self.leave_out(self.outliers)

    def leave_out(self, indices: np.ndarray) -> None:
        """Drop the samples with these flat indices."""
        samples = self.model.samples
        if len(indices):
            self.outliers, mask = np.union1d(self.outliers, indices), np.zeros(samples.values.shape, bool)
            mask.flat[indices] = True
            self.model = self.model._replace(samples=samples.without(mask))
        self.fit, self.count = Misfit(self.backend, self.model, self.dtype), self.model.samples.trusted()

    def take_off_offsets(self, x: Array) -> bool:
        """Make the offsets that go with x a part of the data, if they matter. Returns whether they did."""
        if self.model.offsets is None:
            return False
        residual = self.fit.residual(x)
        left, samples = self.fit.without_offsets(residual), self.model.samples
        before, after = (float(self.backend.xp.sum(own * self.fit.each_weighted(own))) for own in (residual, left))
        if matter := after < (1.0 if self.model.corrections else 0.5) * before:
            samples = samples._replace(values=samples.values - to_host(residual - left))
        self.model = self.model._replace(samples=samples, offsets=None)
        self.fit = Misfit(self.backend, self.model, self.dtype)
        return matter

    def least_noise(self, x: Array) -> float:
        """The noise that matters, which is never below rounding unless the user says so."""
        if self.model.given:
            return self.model.noise.level
        rounding = 8 * self.backend.eps(x.dtype) * self.largest
        return max(self.model.noise.effective, rounding)

    def known(self, *, hidden: bool = False) -> list[Family]:
        """The sets that are not to be compromised on."""
        box = self.model.limits.box()
        return [*([] if box is None else [box]), *([] if hidden else self.job.sets)]

    def within_limits(self, x: Array) -> Array:
        box = self.model.limits.box()
        return x if box is None else box._bind(self.backend, tuple(x.shape), x.dtype)._nearest(x)

    def variation(self, x: Array) -> float:
        return float(self.backend.xp.sum(slope_lengths(self.backend, x, self.model.axes), dtype=self.backend.wide))

    def root_mean(self, squares: Array) -> float:
        """From a sum over the samples."""
        return math.sqrt(max(float(self.backend.read(squares)), 0.0) / max(self.count, 1))
