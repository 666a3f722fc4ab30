"""Estimating the background: what the detector reads where the rays miss the object.

That would be 0 if the flat field held for every view. Here it is a level for each view, a slope that may drift
through the scan, and a curvature. All are fitted to the air at the detector's ends, and kept as far as noise allows.
"""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.ct.preprocessing.profiles import cell_means, end_levels, height
from feasibly.imaging.noise.rows import row_noise, scatter

_CELLS = 96  # across the detector, of which the outer quarters may be air
_LEAST_RUN = 2  # cells
_SURE = 4.0  # standard errors
_HARMLESS = 0.006  # of a view's height: an error of the air below it is left alone
_SEEN = 0.6  # the share of the views in which an end must see air


class Air(NamedTuple):
    levels: np.ndarray  # for each view
    slopes: np.ndarray  # for each view, from the middle to an end
    curvature: float
    doubt: float  # the variance of a view's level, if they differ
    noise: float  # of the air in one bin
    shadow: float  # how far the object rises above the air; below 0 if it sinks

    def reading(self, bins: int) -> np.ndarray:
        places = (np.arange(bins) + 0.5) * 2 / bins - 1
        return self.levels[:, None] + self.slopes[:, None] * places + self.curvature * places**2


class _Fit(NamedTuple):
    factors: np.ndarray  # of the shapes
    errors: np.ndarray  # of the factors, for a noise of 1
    air: np.ndarray  # which cells


def _runs(near: np.ndarray, ends: tuple[bool, bool]) -> np.ndarray:
    """The cells that are joined to one of the ends by others that are `near`."""
    air, most = np.zeros(near.shape, bool), max(near.shape[1] // 4, _LEAST_RUN)
    for way in (way for way, used in zip((1, -1), ends, strict=True) if used):
        run = np.logical_and.accumulate(near[:, ::way][:, : most + 1], axis=1)
        # The last cell before the shadow may hold a little of it.
        air[:, ::way][:, :most] |= np.concatenate([run[:, 1:2], run[:, 1:2], run[:, 3:]], axis=1)
    return air


class _Search:
    """For air at the chosen ends. The shapes are the slope with its two drifts, and the curvature."""

    def __init__(self, views: np.ndarray, times: np.ndarray, ends: tuple[bool, bool]) -> None:
        self.cells, self.ends, self.height = cell_means(views, _CELLS), ends, height(views)
        count, quarter = self.cells.shape[1], views.shape[1] // 4
        outer = np.concatenate([views[:, :quarter]] * ends[0] + [views[:, -quarter:]] * ends[1])
        self.bin_noise, gain = row_noise(outer[:: 1 + len(outer) // 64]), np.sqrt(count / views.shape[1])
        # Rings are the same in all views, so the mean view keeps more than its share of the noise.
        self.noise, self.still_noise = gain * self.bin_noise, gain * row_noise(outer.mean(axis=0))
        self.slack = _HARMLESS * self.height + 1e-6 * float(np.abs(self.cells).max())
        places = np.broadcast_to((np.arange(count) + 0.5) * 2 / count - 1, self.cells.shape)
        self.drifts = np.stack([times**0, times, times**2 - 1 / 3])
        self.shapes = np.concatenate([self.drifts[..., None] * places, places[None] ** 2])[: 4 if all(ends) else 1]

    def _flat_ends(self) -> np.ndarray:
        """The first idea of the air: the outermost cells, where they are level."""
        cells, half, always = self.cells, self.cells.shape[1] // 2, np.ones((len(self.cells), 1), bool)
        steps = np.abs(np.diff(cells, axis=1)) < 5 * self.noise + self.slack
        air = _runs(np.concatenate([always, steps[:, : half - 1], steps[:, half:], always], axis=1), self.ends)
        air[:, 2 * _LEAST_RUN : -2 * _LEAST_RUN] = False
        if (both := air[:, 0] & air[:, -1]).any():  # where the object covers one end, that end is higher
            tilts = np.where(both, cells[:, -1] - cells[:, 0], np.nan)
            tilts -= np.nanmedian(tilts)
            most = 3 * scatter(tilts) + 3 * self.noise + self.slack
            air[tilts > most, half:] = air[tilts < -most, :half] = False
        return air

    def _levels(self, factors: np.ndarray, air: np.ndarray) -> np.ndarray:
        """A view that sees no air takes its neighbours' level."""
        sums, seen = ((self.cells - np.tensordot(factors, self.shapes, 1)) * air).sum(axis=1), air.any(axis=1)
        return np.interp(np.arange(len(air)), np.flatnonzero(seen), sums[seen] / air.sum(axis=1)[seen])

    def _fit(self) -> _Fit | None:
        """Least squares, alternated with choosing as air the cells that lie near the fit."""
        air = self._flat_ends()
        for _ in range(4):
            if air[:, [0, -1]].mean(axis=0)[list(self.ends)].min() < _SEEN:
                return None
            both = np.concatenate([self.shapes, self.cells[None]]) * air
            means = both.sum(axis=2, keepdims=True) / np.maximum(air.sum(axis=1, keepdims=True), 1)
            table = ((both - means) * air).reshape(len(both), -1)
            products = table @ table.T
            inverse = np.linalg.pinv(products[:-1, :-1], rcond=1e-10, hermitian=True)
            fit = _Fit(inverse @ products[:-1, -1], np.sqrt(np.abs(np.diag(inverse))), air)
            misses = self.cells - self._levels(fit.factors, air)[:, None] - np.tensordot(fit.factors, self.shapes, 1)
            air = _runs(np.abs(misses) < 3.5 * self.noise + self.slack / 3, self.ends)
            if np.array_equal(air, fit.air):
                break
        return fit

    def _is_object(self, levels: np.ndarray, error: float, air: np.ndarray) -> bool:
        """Whether the changes of level are an object's, and not the beam's."""
        lower, means = levels[levels <= np.median(levels)], self.cells.mean(axis=1)
        # An object that comes near an end lifts a level that is otherwise steady, and does not lift the whole view.
        is_steady = scatter(lower - np.median(lower)) < error + self.slack / 6
        up, down = levels.max() - np.median(levels), np.median(levels) - levels.min()
        least = 2 * down + 6 * error + 2 * self.slack + 0.05 * abs(np.median(levels))
        is_lifted = is_steady and not air[:, [0, -1]].all() and up > least
        is_local = np.std(np.diff(means - levels)) > np.std(np.diff(means)) + 2 * error
        # A slab that covers the detector is thickest at both ends of a tilt series.
        _, rise, bend = trend = np.linalg.lstsq(self.drifts.T, levels)[0]
        is_slab = bend > max(0.1 * self.height, 2 * abs(rise), 6 * np.std(levels - trend @ self.drifts)) + self.slack
        return bool(is_lifted or is_local or is_slab)

    def _significant(self, fit: _Fit) -> Air | None:
        """The fit without the terms that are within the noise or too small to matter."""
        views, counts = len(self.cells), fit.air.sum(axis=1)[fit.air.any(axis=1)]
        still = self.still_noise * np.sqrt(views)
        errors = fit.errors * np.array([still, self.noise, self.noise, still])[: len(self.shapes)]
        factors = np.where(np.abs(fit.factors) > _SURE * errors + self.slack, fit.factors, 0)
        levels, variance = self._levels(factors, fit.air), self.noise**2 * float(np.mean(1 / counts))
        is_off = abs(levels.mean()) > _SURE * self.still_noise / np.sqrt(counts.mean()) + self.slack or factors.any()
        changes, doubt = 0 * levels, 0.0
        if levels.var() > variance * (1 + _SURE * np.sqrt(2 / views)) + (self.slack / 2) ** 2:
            if self._is_object(levels, variance**0.5, fit.air):
                return None
            changes = (levels - levels.mean()) * (1 - variance / levels.var())
            doubt = variance if len(counts) == views else float(levels.var())
        *slope, curvature = np.pad(factors, (0, 4 - len(factors)))
        return Air(is_off * levels.mean() + changes, slope @ self.drifts, float(curvature), doubt, self.bin_noise, 0.0)

    def air(self, signed: bool) -> Air | None:
        """None if what lies at the ends is rather an object, which is highest in the middle or has holes in it."""
        if (fit := self._fit()) is None or (air := self._significant(fit)) is None:
            return None
        below, above = np.quantile(self.cells - air.reading(self.cells.shape[1]), [0.005, 0.995]) * [-1, 1]
        level, steepest, size = air.levels.mean(), np.abs(air.slopes).max(), max(above, below)
        floor = 4 * self.noise + self.slack + 0.3 * (abs(air.curvature) + steepest)
        has_holes = below > floor + 0.1 * above and (level > 0.2 * size or (above > floor and not signed))
        is_domed = -air.curvature > (0.1 * size if level < size / 2 else 0.0)
        is_steep = steepest > 0.25 * max(size, abs(level)) and size > floor
        if has_holes or is_domed or is_steep:
            return None
        return air._replace(shadow=float(above if above > below / 2 else -below) if size > floor else 0.0)


def find_air(views: np.ndarray, times: np.ndarray, *, signed: bool) -> Air | None:
    """From views without NaN, at `times` from -1 to 1. None if the object covers both ends of the detector.

    With `signed`, the object may have values of both signs.
    """
    if views.shape[1] < 16 or len(views) < 3:
        return None
    is_left = bool(np.less(*np.median(end_levels(views), axis=1)))
    return _Search(views, times, (True, True)).air(signed) or _Search(views, times, (is_left, not is_left)).air(signed)


def flicker(views: np.ndarray) -> float:
    """The variance of the beam's flicker: the offset that both halves of a view share and its neighbours do not."""
    if len(views) < 12 or views.shape[1] < 2:
        return 0.0
    left, right = np.diff(cell_means(views, 2), 2, axis=0).T
    shared, apart = scatter(left + right) ** 2, scatter(left - right) ** 2
    return (shared - apart) / 24 if shared > 4 * apart + (1e-3 * height(views)) ** 2 else 0.0
