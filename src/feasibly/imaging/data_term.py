"""A model on a backend: all that a prior or the check asks of the data."""

import math

from feasibly.backends.arrays import Array, DType
from feasibly.core.vectors import dot
from feasibly.imaging.chunks import Chunks, InMemory
from feasibly.imaging.job import Job
from feasibly.imaging.misfit import Misfit
from feasibly.imaging.model import ForwardModel
from feasibly.imaging.piecewise import each_piece, total_variation
from feasibly.imaging.samples import Samples
from feasibly.sets.base import Family


class DataTerm:
    """Weighted least squares with masks, offsets and outliers, for images of this dtype.

    The samples are the model's, unless other `chunks` are given.
    """

    def __init__(self, job: Job, model: ForwardModel, dtype: DType, chunks: Chunks | None = None) -> None:
        self.job, self.model, self.dtype = job, model, dtype
        self.chunks = InMemory(job.backend, model, dtype) if chunks is None else chunks
        self.backend = self.chunks.backend

    @property
    def misfit(self) -> Misfit:
        """It is a new one once outliers have been left out."""
        return self.chunks.misfit

    @property
    def samples(self) -> Samples:
        """With the outliers missing too, for samples in one chunk."""
        assert isinstance(self.chunks, InMemory)
        return self.chunks.samples

    @property
    def count(self) -> int:
        """Of the samples that are trusted."""
        return self.chunks.count

    @property
    def gain(self) -> float:
        """|A|^2."""
        return float(self.misfit.gain)

    def drop_outliers(self, x: Array) -> bool:
        """Leave out the samples that the model's rule finds x to miss by far. Returns whether there were any."""
        rule = self.model.outlier_rule
        return rule is not None and rule.drop(self, x)

    def least_noise(self) -> float:
        """The noise that matters, which is never below rounding unless the user says so."""
        if self.model.given:
            return self.model.noise.level
        return max(self.model.noise.effective, self.rounding())

    def rounding(self) -> float:
        """The error that the precision alone gives a sample."""
        return 8 * self.backend.eps(self.dtype) * self.chunks.largest

    def known(self, *, hidden: bool = False) -> list[Family]:
        """The sets that are not to be compromised on: the limits, and unless `hidden` the user's."""
        box, job = self.model.limits.box(), self.job
        return [*([] if box is None else [box]), *([] if hidden else job.window.onto_unknowns(job.sets))]

    def within_limits(self, x: Array) -> Array:
        return each_piece(self.backend, self.model.limits.clipped, x)

    def variation(self, x: Array) -> float:
        return total_variation(self.backend, x, self.model.axes)

    def root_mean_of(self, residual: Array) -> float:
        """The weighted root mean square, for samples in one chunk."""
        return self.root_mean(float(dot(self.backend, residual, self.misfit.chunks.times_weights(residual))))

    def root_mean(self, squares: float) -> float:
        """From a sum over the samples."""
        return math.sqrt(max(squares, 0.0) / max(self.count, 1))
