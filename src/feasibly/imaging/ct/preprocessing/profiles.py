"""Views as profiles along the detector: filling their gaps, coarsening them, and measuring them."""

import numpy as np


def fill_gaps(sinogram: np.ndarray) -> np.ndarray:
    """NaN replaced by interpolation along each view. A view of nothing but NaN becomes 0."""
    filled, bins = np.nan_to_num(sinogram), np.arange(sinogram.shape[1])
    for view in np.flatnonzero(np.isnan(sinogram).any(axis=1) & live_views(sinogram)):
        good = ~np.isnan(sinogram[view])
        filled[view] = np.interp(bins, bins[good], sinogram[view, good])
    return filled


def live_views(sinogram: np.ndarray) -> np.ndarray:
    """Which views have a sample that is not NaN."""
    return ~np.isnan(sinogram).all(axis=1)


def cell_means(views: np.ndarray, count: int) -> np.ndarray:
    """The means of `count` runs of bins, whose lengths differ by one at most."""
    edges = np.linspace(0, views.shape[-1], min(count, views.shape[-1]) + 1).round().astype(int)
    return np.add.reduceat(views, edges[:-1], axis=-1, dtype=np.float64) / np.diff(edges)


def height(views: np.ndarray) -> float:
    """How far a typical view rises from its lowest to its highest part."""
    return float(np.median(np.ptp(cell_means(views, 32), axis=1)))


def covered_ends(sinogram: np.ndarray) -> np.ndarray:
    """For each end of the detector, whether the object reaches past it in some views."""
    return np.quantile(end_levels(sinogram), 0.9, axis=1) > 0.1 * np.quantile(sinogram, 0.99)


def end_levels(sinogram: np.ndarray) -> np.ndarray:
    """The mean of the outermost bins at each end, as (2, views)."""
    width = max(1, sinogram.shape[1] // 64)
    return np.array([sinogram[:, :width].mean(axis=1), sinogram[:, -width:].mean(axis=1)])
