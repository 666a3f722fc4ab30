"""Detecting bad views, stuck bins and zingers. What only a fit can expose is left to `imaging.outliers`."""

import numpy as np

from feasibly.imaging.ct.preprocessing.profiles import cell_means, height
from feasibly.imaging.noise.rows import row_noise

_NEIGHBOURS = 4  # views on each side that a view is compared with


def bad_views(views: np.ndarray) -> np.ndarray:
    """Of views without NaN in order of angle: those taken with no beam or no object, or with a part of the beam.

    A view that has only changed its level is none of these. Nor is one that differs only by zingers, or only without
    its narrow peaks, as thin plates seen edge-on do.
    """
    if min(views.shape) < 6:
        return np.zeros(len(views), bool)
    left, middle, right = views[:, :-2], views[:, 1:-1], views[:, 2:]
    rough = np.median(np.abs(left - 2 * middle + right), axis=1)
    blunt = np.clip(middle, np.minimum(left, right), np.maximum(left, right))
    odd = _odd_views(blunt, rough)
    return odd & _odd_views(middle, rough) if odd.any() else odd


def _odd_views(views: np.ndarray, rough: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter

    cells = cell_means(views, 8)
    levels, shapes = cells.mean(axis=1), cells - cells.mean(axis=1, keepdims=True)
    # What rings and a sloping background add to every view is no sign of an object.
    ramp = np.linspace(-1, 1, cells.shape[1])
    relief = np.std(shapes - np.outer(shapes @ ramp / (ramp @ ramp), ramp), axis=1)
    usual, calm = np.quantile(relief, 0.6), np.quantile(rough, 0.4)
    noisy = (rough > 6 * calm) & (rough > 0.2 * height(views))
    flat = (relief < 0.25 * usual) | (np.ptp(cells, axis=1) < 0.25 * np.quantile(np.ptp(cells, axis=1), 0.6))
    good = np.flatnonzero(~(flat | noisy))
    if len(good) < 3:
        return np.zeros(len(views), bool)
    expected = median_filter(levels[good], 2 * _NEIGHBOURS + 1, mode="mirror")
    jitter = np.median(np.abs(np.diff(levels[good])))
    jumps = np.abs(levels - np.interp(np.arange(len(views)), good, expected)) > usual / 2 + 3 * jitter + calm
    # An object's relief may fade with the angle, but it does not vanish from one view to the next.
    beside = np.interp(np.arange(len(views)), good, relief[good])
    vanished = (beside > 0.5 * usual + 2 * calm) & (relief < 0.15 * beside + calm / 2)
    bad = (flat | noisy) & (jumps | vanished)

    # The coarse shape changes slowly with the angle, so a view must not be far from two neighbours that agree.
    kept = np.flatnonzero(~bad)
    step, skip = (np.std(shapes[kept[lag:]] - shapes[kept[:-lag]], axis=1) for lag in (1, 2))
    around = median_filter(step, 2 * _NEIGHBOURS + 1, mode="mirror")[1:]
    bad[kept[1:-1]] = np.minimum(step[1:], step[:-1]) > 4 * np.maximum(skip, around) + 0.15 * usual + 2 * calm
    return bad


def stuck_bins(views: np.ndarray) -> np.ndarray:
    """Bins that stay the same while those on both sides follow the object."""
    change = np.std(views, axis=0, dtype=np.float64)
    padded = np.pad(change, 2, mode="edge")
    beside = np.minimum(np.maximum(padded[:-4], padded[1:-3]), np.maximum(padded[3:-1], padded[4:]))
    return (change < 0.02 * beside) & (beside > 0.01 * height(views)) & (len(views) >= 8)


def spikes(views: np.ndarray) -> np.ndarray:
    """Samples, alone or in pairs, far below all others near them in the view: too deep for so narrow a hole.

    Zingers add counts, and so lower a line integral. A wire raises it, and is spared.
    """
    bins = views.shape[1]
    if bins < 16:
        return np.zeros(views.shape, bool)
    # Beyond the ends stands the median of the last three bins, as a mirror would pair a spike with itself.
    left, right = (np.median(end, axis=1, keepdims=True).repeat(3, axis=1) for end in (views[:, :3], views[:, -3:]))
    padded = np.concatenate([left, views, right], axis=1)
    a, b, c, d, e, f = (padded[:, 3 + shift : 3 + shift + bins] for shift in (-3, -2, -1, 1, 2, 3))
    lowest = np.minimum(np.minimum(b, e), np.maximum(c, d))
    beside = np.maximum(np.maximum(b, e), np.maximum(c, d))
    spread = np.maximum(np.maximum(a, f), beside) - lowest
    # A hole one bin wide takes little from a line integral. Where photons are few, the neighbours differ too.
    least = 6 * row_noise(views[:: 1 + len(views) // 64]) + (0.02 + 4 / bins) * height(views)
    lowest = np.minimum(lowest, np.minimum(a, f))
    # A gap between two grains is narrow too, but has steep sides and is no brighter than the air.
    air = np.maximum(np.maximum(c, d), views).min(axis=1, keepdims=True)
    return (lowest - views > least + 3 * spread) | (air - views > least + np.minimum(spread, height(views) / 4))
