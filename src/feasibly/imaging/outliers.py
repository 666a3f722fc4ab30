"""Outlier rejection: leaving out the samples with very large residuals."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.imaging.chunks import Outliers
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.misfit import Chunk
from feasibly.imaging.samples import some_of

_MOST = 0.02  # of all samples: more misses than that are the model's fault
_BAD_LINE = 0.3  # the share of its samples from which a whole row or column is given up
_AT_A_TIME = 2**16  # suspects whose surroundings are gathered

#: The number of each of this rank's chunks, and by how much each of its samples is missed.
Misses = Iterable[tuple[int, np.ndarray]]


def surroundings(array: np.ndarray, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """The 5 x 5 entries around each place, in the last two axes. Those beyond the borders are NaN."""
    steps, (*outer, rows, columns) = np.arange(-2, 3), (index[:, None, None] for index in places)
    (height, width), rows, columns = array.shape[-2:], rows + steps[:, None], columns + steps
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    return np.where(inside, array[(*outer, rows % height, columns % width)], np.nan)


def passing(suspects: np.ndarray, array: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The suspects whose `surroundings` pass the test."""
    flat, found = np.flatnonzero(suspects), np.zeros(suspects.shape, bool)
    for start in range(0, len(flat), _AT_A_TIME):
        places = np.unravel_index(flat[start : start + _AT_A_TIME], suspects.shape)
        found[places] = test(surroundings(array, places))
    return found


def confirmed(suspects: np.ndarray, array: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The same, and the rest of any row or column that is largely bad."""
    found = passing(suspects, array, test)
    down, across = (found.mean(axis, keepdims=True) > _BAD_LINE for axis in (-2, -1))
    return found | down | across if min(found.shape[-2:]) >= 16 else found


def is_worst(squares: np.ndarray) -> np.ndarray:
    """Whether a residual is over half the largest near it. A fit bent toward an outlier misses its neighbours too."""
    return squares[:, 2, 2] > np.nanmax(squares, axis=(1, 2)) / 2


def stands_out(squares: np.ndarray) -> np.ndarray:
    return is_worst(squares) & (squares[:, 2, 2] > 6 * np.nanmedian(squares, axis=(1, 2)))


def _misses(backend: Backend, chunk: Chunk, predicted: Array, photon: float) -> tuple[Array, tuple[()]]:
    xp = backend.xp
    misses = xp.abs(chunk.without_offsets(backend, chunk.residual(backend, predicted)))
    if photon:  # a few photons more are not as rare as a normal distribution would make them
        misses = xp.maximum(misses - 4 * photon, 0.0)
    misses = misses if chunk.weights is None else misses * xp.sqrt(chunk.weights)
    return misses if chunk.saturated is None else xp.where(chunk.saturated, 0.0, misses), ()


def misses_of(data: DataTerm, x: Array) -> Misses:
    """The absolute residuals, scaled to the noise's mean variance, and 0 for what is left out already."""
    misfit = data.misfit
    return data.chunks.on_host(misfit.each(_misses, misfit.predicted(x), float(data.model.noise.photon))[0])


def _suspects(data: DataTerm, misses: np.ndarray, sigma: float) -> np.ndarray | None:
    """The misses that are far above the noise and the typical one, if there are some and they are few."""
    some = np.sort(some_of(misses, 2**16))
    typical = float(np.sqrt(np.mean(some[: math.ceil(len(some) * (1 - _MOST / 2))] ** 2)))
    suspects = misses > max(6 * sigma, 12 * typical, data.model.tuning.least_outlier * data.chunks.contrast)
    return suspects if 0 < np.count_nonzero(suspects) <= _MOST * misses.size else None


class LoneOutliers:
    """Samples that are missed by far more than the noise, and than their neighbours on the data's last two axes."""

    def drop(self, data: DataTerm, x: Array) -> bool:
        if not (sigma := max(data.model.noise.level, data.least_noise())):
            return False
        outliers = self.find(data, x, sigma, misses_of(data, x))
        data.chunks.leave_out(outliers)
        return outliers.any()

    def find(self, data: DataTerm, x: Array, sigma: float, chunks: Misses) -> Outliers:
        found = [Outliers().places]
        for number, misses in chunks:
            if (suspects := _suspects(data, misses, sigma)) is not None:
                places = np.flatnonzero(self.confirm(data, x, suspects, misses))
                found.append(np.stack([np.full_like(places, number), places]))
        return Outliers(np.hstack(data.chunks.of_all(np.hstack(found))))

    def confirm(self, data: DataTerm, x: Array, suspects: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """Which samples of a chunk are bad."""
        return confirmed(suspects, misses, stands_out)

    def doubts(self, data: DataTerm) -> list[str]:
        return []
