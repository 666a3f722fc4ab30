"""The cone beam's problem, in the form that the run of total variation takes."""

import functools
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import move, to_host
from feasibly.core.vectors import dot
from feasibly.imaging.ct.cone.bands import Band, Bands
from feasibly.imaging.ct.cone.survey import SHOWS, ConeScan
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.job import Job
from feasibly.imaging.outliers import stands_out, suspects_in, unfitting_views
from feasibly.imaging.partition.distributed.backend import Piecewise, Split
from feasibly.imaging.partition.distributed.pieces import Pieces
from feasibly.imaging.pictures.bad_pixels import confirmed
from feasibly.imaging.priors.curvature import Response
from feasibly.imaging.priors.total_variation import Refinement
from feasibly.operators.base import Operator
from feasibly.operators.filters import filtered
from feasibly.sets.base import Family
from feasibly.sets.share import Figures, Share

_STRENGTH, _HUBER_THRESHOLD, _SETTLED = 3.6, 0.4, 3.5e-3  # as in `Tuning`, for three dimensions
_ACROSS = 1.0  # what the slopes across slices are taken to add to every frequency; it is 0 to 4 in truth


def _pulls(backend: Backend, band: Band, predicted: Array, factor: Array) -> tuple[Array, Array]:
    residual, left = band.residuals(backend, predicted)
    pulls = band.weights * left
    return factor * pulls, dot(backend, residual, pulls)


def _misses(backend: Backend, band: Band, predicted: Array) -> Array:
    return backend.xp.abs(band.residuals(backend, predicted)[1]) * backend.xp.sqrt(band.weights)


class _Misfit(Family):
    """As `imaging.misfit.Misfit`, a band at a time."""

    _exact = False

    def __init__(self, backend: Split, bands: Bands, gain: float) -> None:
        self._backend, self.bands, self.gain = backend, bands, np.float64(gain)

    def _share(self, x: Pieces, weights: Array) -> Share:
        slicing, projector, pulls, squares = x.slicing, self.bands.projector, {}, []
        for index, predicted in projector.forward(x):
            own, square = slicing.run(_pulls, self.bands[index], predicted, x.dtype.type(weights / self.gain))
            pulls[index] = slicing.store.put(own)
            squares.append(slicing.read(square))
            del predicted
        total = slicing.total(squares) / self.gain
        return Share(projector.adjoint(pulls), lambda: Figures(np.float64(weights) * total, np.sqrt(total)))


def _each_plane(backend: Backend, planes: Array, factors: Array, sizes: Shape) -> Array:
    return backend.join_slabs(lambda _, own: filtered(backend, own, factors, sizes, None), planes)


class _Metric(Operator):
    def __init__(self, factors: Array, sizes: Shape) -> None:
        self.factors, self.sizes = factors, sizes

    def _forward(self, x: Pieces) -> Pieces:
        return x.map(lambda piece: x.slicing.run(_each_plane, piece, self.factors, self.sizes))


class _Response(Response):
    """That of a fan, for every slice. The metric does not mix slices, so it is the same however they are split."""

    @functools.cached_property
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        passed, roughness = super().spectra
        across = 4 * np.sin(np.pi * (np.arange(passed.size) * 0.618034 % 1) / 2) ** 2
        return passed, roughness + across

    def metric(self, backend: Any, shape: Shape, dtype: Any, slope_weight: float) -> Operator:
        factors, sizes = self.inverse_curvature(shape, slope_weight, np.array([_ACROSS]))
        return _Metric(move(backend.inner, factors.astype(dtype)), sizes)


class ConeFitting(Fitting):
    """Its model has the whole beam, and a typical row's samples. Its `outliers` are as `Bands.leave_out` takes them."""

    backend: Split

    def __init__(self, job: Job, scan: ConeScan, bands: Bands) -> None:
        self.job, self.backend, self.bands, self.dtype = job, Split(bands.slicing), bands, bands.slicing.dtype
        self.response = _Response(Fitting(Job(None, (), "numpy", None, False, None), scan.typical, self.dtype))
        tuning = scan.typical.tuning
        tuning = tuning._replace(
            strength=_STRENGTH, huber_threshold=_HUBER_THRESHOLD, settled=min(tuning.settled, _SETTLED)
        )
        self.model = scan.typical._replace(A=bands.projector.beam, axes=(0, 1, 2), tuning=tuning)
        self.contrast, self.largest, self.count = bands.contrast, max(row.largest for row in bands.rows), bands.trusted
        heights = np.array([row.height for row in bands.rows])
        self.filled = float(np.mean(heights >= SHOWS * heights.max()))
        self.fit: Any = _Misfit(self.backend, bands, self.response.gain)
        self.outliers, self.late_views = np.zeros((2, 0), np.int64), np.zeros(0, np.int64)

    def drop(self, views: np.ndarray, samples: np.ndarray) -> None:
        self.bands.leave_out(views, samples)
        self.late_views, self.outliers = np.union1d(self.late_views, views), np.hstack([self.outliers, samples])
        self.count = self.bands.trusted

    def known(self, *, hidden: bool = False) -> list[Family]:
        return [Piecewise(family) for family in super().known(hidden=hidden)]

    def within_limits(self, x: Pieces) -> Pieces:
        if (box := self.model.limits.box()) is None:
            return x
        return x.map(lambda own: box._bind(self.backend.inner, tuple(own.shape), own.dtype)._nearest(own))

    def variation(self, x: Pieces) -> float:
        return self.backend.variation(x)


class ConeRefinement(Refinement):
    work: ConeFitting

    def _response(self) -> Response:
        return self.work.response

    def _drops_outliers(self) -> bool:
        """Views are judged by all their rows together."""
        work, slicing = self.work, self.work.bands.slicing
        sigma, (views, _, bins) = max(work.model.noise.level, work.least_noise(self.x)), work.model.A.output_shape
        sums, found = np.zeros((2, views, bins), np.float32), [np.zeros((2, 0), np.int64)]
        for index, predicted in work.bands.projector.forward(self.x):
            misses = to_host(slicing.run(_misses, work.bands[index], predicted))
            sums += np.square(misses / (sigma or 1)).sum(axis=1), np.count_nonzero(misses, axis=1)
            if sigma and (suspects := suspects_in(work, misses, sigma)) is not None:
                places = np.flatnonzero(confirmed(suspects, misses, stands_out))
                found.append(np.stack([np.full_like(places, index), places]))
        squares, counts = slicing.added(sums)
        bad = np.flatnonzero(
            unfitting_views(work, sigma * np.sqrt(squares / np.maximum(counts, 1)), sigma, len(work.late_views))
        )
        samples = found[0] if len(bad) else np.hstack(slicing.of_all(np.hstack(found)))
        work.drop(bad, samples)
        return bool(len(bad) or samples.size)
