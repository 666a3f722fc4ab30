"""Where the samples of a data term lie, and which of them have been left out."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, DType
from feasibly.backends.base import Backend
from feasibly.backends.selector import move, to_host
from feasibly.imaging.misfit import Chunk, Misfit
from feasibly.imaging.model import ForwardModel
from feasibly.imaging.offsets import elimination
from feasibly.imaging.samples import Samples
from feasibly.imaging.state import Stored
from feasibly.operators.base import Operator, derived

# Squares of the data must neither overflow nor vanish: the root of the type's range, with room for sums.
_WIDEST_SINGLE = 1e13
_WIDEST_DOUBLE = 1e130


def checked_scale(backend: Backend, largest: float, dtype: DType) -> float:
    widest = _WIDEST_SINGLE if backend.is_single(dtype) else _WIDEST_DOUBLE
    if largest and not 1 / widest < largest < 100 * widest:
        raise ValueError(f"the data's scale, {largest:.3g}, is out of reach of {dtype}: bring it nearer to 1")
    return largest


class Outliers(NamedTuple):
    places: np.ndarray = np.zeros((2, 0), np.int64)  # a row of chunks' numbers, and a row of flat indices in them
    rows: np.ndarray = np.zeros(0, np.int64)  # indices on the data's first axis, of which every sample is bad

    def any(self) -> bool:
        return bool(self.places.size or self.rows.size)


class Chunks:
    """Samples that are visited a chunk at a time. If they are spread over ranks, all must make the same calls."""

    backend: Backend
    misfit: Misfit
    count: int  # of the samples that are trusted
    contrast: float  # their standard deviation
    largest: float  # in magnitude
    has_offsets: bool
    bad_rows: np.ndarray  # those that the fit has found
    is_linearised = False  # whether the misfit stands for a model that is not linear

    def linearise(self, x: Array) -> None:
        """Make the misfit exact at x. That of a linear model is so everywhere."""

    def on_host(self, values: Array) -> Iterator[tuple[int, np.ndarray]]:
        """For an array like the data: the number of each of this rank's chunks, and its part."""
        raise NotImplementedError

    def added(self, array: np.ndarray) -> np.ndarray:
        """The sum of all ranks' arrays."""
        return array

    def of_all(self, value: Any) -> list[Any]:
        """Every rank's value."""
        return [value]

    def leave_out(self, outliers: Outliers) -> None:
        raise NotImplementedError

    def stored(self) -> Stored:
        """The outliers, as a checkpoint holds them."""
        raise NotImplementedError

    def restore(self, stored: Stored) -> None:
        raise NotImplementedError

    def joined(self, misfit: Misfit) -> Chunk | None:
        """A misfit's chunks as one, or None if they are not to be in memory together."""
        raise NotImplementedError

    def unwhitened(self) -> Misfit | None:
        """The misfit in the data's own units, if `misfit` is not."""
        return None


class InMemory(Chunks):
    """A model's samples as one chunk. `outliers` has flat indices, and `samples` counts them as missing."""

    def __init__(self, backend: Backend, model: ForwardModel, dtype: DType) -> None:
        self.backend, self.model, self.dtype, self.samples = backend, model, dtype, model.samples
        self.largest = checked_scale(backend, float(np.abs(model.samples.values).max()), dtype)
        self.contrast = model.samples.contrast() if model.contrast is None else model.contrast
        self.has_offsets = model.offsets is not None
        self.outliers, self.bad_rows = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._place()

    def _place(self) -> None:
        self.misfit = self._misfit(*(self.model.whitened or (self.model.A, self.samples.values)))
        self.count = self.samples.trusted()

    def _misfit(self, A: Operator, y: np.ndarray) -> Misfit:
        backend, (_, missing, saturated), offsets = self.backend, self.samples, self.model.offsets
        real, variances = backend.real_dtype(self.dtype), self.model.noise.relative_variance
        weights = None if variances is None else 1 / variances
        if missing is not None:
            weights = np.where(missing, 0, np.float32(1) if weights is None else weights)
        each = np.broadcast_to(y.real.dtype.type(1) if weights is None else weights, y.shape)
        chunk = Chunk(
            move(backend, y, real),
            None if weights is None else move(backend, weights, real),
            None if saturated is None else move(backend, saturated),
            None if offsets is None else elimination(backend, offsets, each, real),
        )
        bound = A._bound(backend, self.dtype)
        gain = backend.widen(backend.read(derived(bound, real, rows=False)))
        return Misfit(backend, bound, chunk, backend.small.xp.where(gain > 0, gain, 1.0))

    def on_host(self, values: Array) -> Iterator[tuple[int, np.ndarray]]:
        return iter([(0, to_host(values))])

    def leave_out(self, outliers: Outliers) -> None:
        if not outliers.any():
            return
        mask = np.zeros(self.samples.values.shape, bool)
        mask[outliers.rows], mask.flat[outliers.places[1]], mask.flat[self.outliers] = True, True, True
        self.outliers, self.samples = np.flatnonzero(mask), self.samples.without(mask)
        self.bad_rows = np.flatnonzero(mask.reshape(len(mask), -1).all(axis=1))
        self._place()

    def trust(self, samples: Samples) -> None:
        """Go by these masks in place of its own."""
        self.samples = samples
        self._place()

    def stored(self) -> Stored:
        return {"outliers": self.outliers}

    def restore(self, stored: Stored) -> None:
        self.leave_out(in_one_chunk(stored.get("outliers", self.outliers)))

    def joined(self, misfit: Misfit) -> Chunk:
        return misfit.chunks

    def unwhitened(self) -> Misfit | None:
        return None if self.model.whitened is None else self._misfit(self.model.A, self.samples.values)


def in_one_chunk(indices: np.ndarray) -> Outliers:
    return Outliers(np.stack([np.zeros_like(indices), indices]))
