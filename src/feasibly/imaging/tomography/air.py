"""What the detector reads where the rays miss the object.

That would be 0 if the flat field held for every view. Here it is a level for each view, a slope that may drift
through the scan, and a curvature. All are fitted to the air at the detector's ends, and kept as far as noise allows.
"""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.noise.rows import row_noise, scatter
from feasibly.imaging.tomography.profiles import cell_means, height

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
    levels: np.ndarray
    factors: np.ndarray  # of the shapes
    errors: np.ndarray  # of the factors
    air: np.ndarray  # which cells


def _runs(near: np.ndarray, ends: tuple[bool, bool]) -> np.ndarray:
    """The cells that are joined to one of the ends by others that are `near`."""
    air, most = np.zeros(near.shape, bool), max(near.shape[1] // 4, _LEAST_RUN)
    for way in (way for way, used in zip((1, -1), ends, strict=True) if used):
        run = np.logical_and.accumulate(near[:, ::way][:, : most + 1], axis=1)
        # The last cell before the shadow may hold a little of it.
        air[:, ::way][:, :most] |= np.concatenate([run[:, 1:2], run[:, 1:2], run[:, 3:]], axis=1)
    return air


def _fit(cells: np.ndarray, shapes: np.ndarray, ends: tuple[bool, bool], noise: float, slack: float) -> _Fit | None:
    """Least squares over the air, which is in turn what the fit comes near to."""
    steps = np.abs(np.diff(cells, axis=1)) < 5 * noise + slack
    half, always = cells.shape[1] // 2, np.ones((len(cells), 1), bool)
    air = _runs(np.concatenate([always, steps[:, : half - 1], steps[:, half:], always], axis=1), ends)
    air[:, 2 * _LEAST_RUN : -2 * _LEAST_RUN] = False
    outermost = np.where(air[:, [0, -1]], cells[:, [0, -1]], np.nan)
    if all(ends) and air[:, [0, -1]].all(axis=1).any():  # where the object covers one end, that end is higher
        tilts = outermost[:, 1] - outermost[:, 0]
        tilts -= np.nanmedian(tilts)
        most = 3 * scatter(tilts) + 3 * noise + slack
        air[tilts > most, half:] = air[tilts < -most, :half] = False
    for _ in range(4):
        if not all(air[:, end].mean() >= _SEEN for end, used in zip((0, -1), ends, strict=True) if used):
            return None
        counts = np.maximum(air.sum(axis=1), 1)
        both = np.concatenate([shapes, cells[None]]) * air
        means = both.sum(axis=2) / counts
        table = ((both - means[..., None]) * air).reshape(len(both), -1)
        products = table @ table.T
        inverse = np.linalg.pinv(products[:-1, :-1], rcond=1e-10, hermitian=True)
        factors = inverse @ products[:-1, -1]
        levels, seen = means[-1] - factors @ means[:-1], air.any(axis=1)
        levels = np.interp(np.arange(len(cells)), np.flatnonzero(seen), levels[seen])
        fit = _Fit(levels, factors, np.sqrt(np.abs(np.diag(inverse))), air)
        misses = cells - levels[:, None] - np.tensordot(factors, shapes, 1)
        air = _runs(np.abs(misses) < 3.5 * noise + slack / 3, ends)
    return fit


def _air(views: np.ndarray, times: np.ndarray, ends: tuple[bool, bool], signed: bool) -> Air | None:
    cells, quarter = cell_means(views, _CELLS), views.shape[1] // 4
    outer = np.concatenate([views[:, :quarter]] * ends[0] + [views[:, -quarter:]] * ends[1])
    per_cell = views.shape[1] / cells.shape[1]
    noise, still = (
        row_noise(rows) / np.sqrt(per_cell) for rows in (outer[:: 1 + len(outer) // 64], outer.mean(axis=0))
    )
    places = np.broadcast_to((np.arange(cells.shape[1]) + 0.5) * 2 / cells.shape[1] - 1, cells.shape)
    drifts = np.stack([times**0, times, times**2 - 1 / 3])
    shapes = np.concatenate([drifts[..., None] * places, places[None] ** 2])[: 4 if all(ends) else 1]
    slack = _HARMLESS * height(views) + 1e-6 * float(np.abs(cells).max())
    if (fit := _fit(cells, shapes, ends, noise, slack)) is None:
        return None
    # Rings are the same in all views, so more views do not average them away.
    errors = (
        fit.errors * np.array([still * np.sqrt(len(views)), noise, noise, still * np.sqrt(len(views))])[: len(shapes)]
    )
    factors = np.where(np.abs(fit.factors) > _SURE * errors + slack, fit.factors, 0)
    counts, seen = fit.air.sum(axis=1), fit.air.any(axis=1)
    sums = ((cells - np.tensordot(factors, shapes, 1)) * fit.air).sum(axis=1)
    levels = np.interp(np.arange(len(cells)), np.flatnonzero(seen), sums[seen] / counts[seen])
    variance = noise**2 * np.mean(1 / counts[seen])
    lower = levels[levels <= np.median(levels)]
    # Where the object comes near the ends, a steady level that only ever rises is the object's doing.
    is_steady = scatter(lower - np.median(lower)) < np.sqrt(variance) + slack / 6
    if is_steady and not fit.air[:, [0, -1]].all() and np.ptp(levels) > 12 * np.sqrt(variance) + 3 * slack:
        return None
    factors, level = np.pad(factors, (0, 4 - len(factors))), float(levels.mean())
    flickers = levels.var() > variance * (1 + _SURE * np.sqrt(2 / len(levels))) + (slack / 2) ** 2
    level = level if abs(level) > _SURE * still / np.sqrt(counts[seen].mean()) + slack or factors.any() else 0.0
    levels = level + (levels - levels.mean()) * (1 - variance / levels.var() if flickers else 0)
    # The beam moves a whole view with its ends. An object that passes an end moves only that.
    means = cells.mean(axis=1)
    if flickers and np.std(np.diff(means - levels)) > np.std(np.diff(means)) + 2 * np.sqrt(variance):
        return None
    # A slab that covers the detector is thickest at the ends of a tilt series. A beam does not change like that.
    trend = np.linalg.lstsq(drifts.T, levels)[0]
    if trend[2] > max(0.1 * height(views), 2 * abs(trend[1]), 6 * np.std(levels - trend @ drifts)) + slack:
        return None
    doubt = (variance if seen.all() else levels.var()) if flickers else 0.0
    air = Air(levels, factors[:3] @ drifts, float(factors[3]), float(doubt), noise * per_cell**0.5, 0.0)

    below, above = np.quantile(cells - air.reading(cells.shape[1]), [0.005, 0.995]) * [-1, 1]
    size, floor = max(above, below), 4 * noise + slack + 0.3 * (abs(air.curvature) + np.abs(air.slopes).max())
    has_holes = below > floor + 0.1 * above
    # An object that covers the detector is highest in the middle, or has holes in it.
    is_domed = -air.curvature > (0.1 * size if level < size / 2 else 0.0)
    is_steep = np.abs(air.slopes).max() > 0.25 * max(size, abs(level)) and size > floor
    if is_domed or is_steep or (has_holes and level > 0.2 * size) or (has_holes and above > floor and not signed):
        return None
    return air._replace(shadow=float(above if above > below / 2 else -below) if size > floor else 0.0)


def find_air(views: np.ndarray, times: np.ndarray, *, signed: bool) -> Air | None:
    """From views without NaN, at `times` from -1 to 1. None if the object covers both ends of the detector.

    With `signed`, the object may have values of both signs.
    """
    if views.shape[1] < 16 or len(views) < 3:
        return None
    left, right = np.median(cell_means(views, _CELLS)[:, [0, -1]], axis=0)
    return _air(views, times, (True, True), signed) or _air(
        views, times, (bool(left < right), bool(left >= right)), signed
    )


def flicker(views: np.ndarray) -> float:
    """The variance of what both halves of a view share and its neighbours in angle do not."""
    if len(views) < 12 or views.shape[1] < 2:
        return 0.0
    left, right = np.diff(cell_means(views, 2), 2, axis=0).T
    shared, apart = scatter(left + right) ** 2, scatter(left - right) ** 2
    return (shared - apart) / 24 if shared > 4 * apart + (1e-3 * height(views)) ** 2 else 0.0
