"""Leaving out the samples that a fit misses by far."""

import math

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.least_squares import DataStep
from feasibly.imaging.pictures.bad_pixels import confirmed

_MOST = 0.02  # of all samples: more misses than that are the model's fault
_MOST_VIEWS = 0.1
# A star that the prior has flattened is met by a bold step toward the data. A fault keeps this share of its miss.
_BOLD, _KEPT = 1e-3, 0.2


def _misses(work: Fitting, x: Array) -> np.ndarray:
    """The residual's sizes where the noise has its mean variance, and 0 for what is left out already."""
    xp, fit, model = work.backend.xp, work.fit, work.model
    misses = xp.abs(fit.without_offsets(fit.residual(x)))
    if model.noise.photon:  # a few photons more are not as rare as a normal distribution would make them
        misses = xp.maximum(misses - 4 * model.noise.photon, 0.0)
    misses = to_host(misses if fit.weights is None else misses * xp.sqrt(fit.weights))
    return misses if model.samples.saturated is None else np.where(model.samples.saturated, 0, misses)


def _is_worst(squares: np.ndarray) -> np.ndarray:
    """A fit that is bent toward a fault misses its neighbours too, by less."""
    return squares[:, 2, 2] > np.nanmax(squares, axis=(1, 2)) / 2


def stands_out(squares: np.ndarray) -> np.ndarray:
    return _is_worst(squares) & (squares[:, 2, 2] > 6 * np.nanmedian(squares, axis=(1, 2)))


def unfitting_views(work: Fitting, misses: np.ndarray, sigma: float, dropped: int) -> np.ndarray:
    """The rows that are missed far more than the others, and not only in a few places. Some are `dropped` already."""
    counts = np.count_nonzero(misses, axis=1)
    sizes, used = np.quantile(misses, 0.8, axis=1), counts > 0
    if used.sum() < 1 / _MOST_VIEWS or misses.shape[1] < 2:
        return np.zeros(len(misses), bool)
    least = max(4 * np.median(sizes[used]), 3 * sigma, 1.5 * work.model.tuning.slack * work.contrast)
    # The prior takes most from a view along thin plates, but little beside that view's own detail.
    sizes *= sizes > 0.3 * np.quantile(np.abs(np.diff(work.model.samples.values)), 0.8, axis=1)
    bad = sizes > max(least, sizes.max() / 2)
    return bad & (np.count_nonzero(bad) + dropped <= _MOST_VIEWS * len(misses))


def late_views(work: Fitting) -> np.ndarray:
    """The numbers of the views that were found to be bad by the fit."""
    bins = work.model.samples.values.shape[-1]
    return np.flatnonzero(np.bincount(work.outliers // bins) == bins)


def listed(numbers: np.ndarray) -> str:
    return ", ".join(map(str, numbers[:8])) + (f" and {len(numbers) - 8} more" if len(numbers) > 8 else "")


def suspects_in(work: Fitting, misses: np.ndarray, sigma: float) -> np.ndarray | None:
    """The misses that are far above the noise and the typical one, if there are some and they are few."""
    some = np.sort(misses.ravel()[:: 1 + misses.size // 2**16 * 2])
    typical = float(np.sqrt(np.mean(some[: math.ceil(len(some) * (1 - _MOST / 2))] ** 2)))
    suspects = misses > max(6 * sigma, 12 * typical, 10 * work.model.tuning.slack * work.contrast)
    return suspects if 0 < np.count_nonzero(suspects) <= _MOST * misses.size else None


def drop_outliers(work: Fitting, x: Array) -> bool:
    """Leave out what x misses by far more than the noise and than the samples around. Returns whether there was any."""
    model, sigma = work.model, max(work.model.noise.level, work.least_noise(x))
    if not sigma:
        return False
    misses = _misses(work, x)
    if model.has_views and (views := unfitting_views(work, misses, sigma, len(late_views(work)))).any():
        work.leave_out(np.flatnonzero(np.broadcast_to(views[:, None], misses.shape)))
        return True
    if (suspects := suspects_in(work, misses, sigma)) is None:
        return False
    if model.psf is None and misses.ndim == 3:  # a spike reaches all coils
        suspects, misses = suspects.max(axis=0), misses.max(axis=0)
    found = confirmed(suspects, misses, _is_worst if model.blurs else stands_out)
    if model.blurs and found.any():
        step, passes = DataStep(work, x).toward(x, None, _BOLD, 6)
        work.job.count_passes(passes)
        found &= _misses(work, x + step) > _KEPT * misses
    if found.any():
        work.leave_out(np.flatnonzero(np.broadcast_to(found, model.samples.values.shape)))
    return bool(found.any())
