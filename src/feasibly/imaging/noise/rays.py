"""The noise of line integrals: its variance is the inverse of the counts behind each, where photons dominate.

The counts are the open beam's times exp(-y). The beam's profile and the share of photon noise are read from the
sinogram itself, so a scan that comes logged is weighted as well as one that comes as counts.
"""

import numpy as np

from feasibly.imaging.noise.model import Noise
from feasibly.imaging.noise.rows import median_of_sorted, row_noise, scatter

_STRIPS = 8  # of neighbouring bins, across the detector
_LEVELS = 3  # groups of similar attenuation in each strip
_LEAST_GROUP = 40  # samples
_MOST_VIEWS = 96
_DEEPEST = 12.0  # a range of line integrals beyond this is in other units than nature's
_GRID_ERROR = 0.01  # of the height of a view
_LEAST_RANGE = 1.8  # variances within this ratio are taken to be equal
_MOST_RANGE = 1000.0  # the ratio at which they are clipped


def _terms(levels: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(np.ones(()), levels, places, places**2), axis=-1)


def _law(details: np.ndarray, levels: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """The factors of `_terms` that give the logarithm of the variance, if it plainly follows them."""
    from scipy.optimize import lsq_linear

    groups, logs, known = [], [], np.isfinite(details)
    for strip in np.array_split(np.arange(len(places)), _STRIPS):
        detail, level = (part[:, strip][known[:, strip]] for part in (details, levels))
        for group in np.array_split(np.argsort(level), max(min(_LEVELS, len(level) // _LEAST_GROUP), 1)):
            if len(group) >= _LEAST_GROUP and (size := scatter(detail[group])):
                groups.append((median_of_sorted(level[group]), places[strip].mean()))
                logs.append(2 * np.log(size))
    if len(logs) < _STRIPS:
        return None
    chance, spread = 10 * len(logs) / np.count_nonzero(known), np.var(logs)  # the first is the variance of one of them
    if spread <= 2.5 * chance:
        return None
    # An object's texture looks like noise too. It neither follows this law nor grows toward the detector's ends.
    table, steepest = _terms(*np.array(groups).T), 1.0 if np.ptp(levels) < _DEEPEST else 1e-12
    fit = lsq_linear(table, logs, ([-np.inf, 0, -np.inf, 0], [np.inf, steepest, np.inf, np.inf]), "bvls")
    is_plain = np.mean(fit.fun**2) < 1.5 * chance + 0.35 * spread
    return fit.x if is_plain and np.ptp(table @ fit.x) > np.log(_LEAST_RANGE) else None


def ray_noise(y: np.ndarray, filled: np.ndarray, *, striped: bool) -> Noise:
    """Of a sinogram with NaN, of which `filled` has none. Stripes are no noise."""
    from scipy.ndimage import uniform_filter1d

    live = np.flatnonzero(~np.isnan(y).all(axis=1))
    some = live[:: 1 + len(live) // _MOST_VIEWS]
    rows = y[some]
    if striped and len(live) > 1:
        rows = (rows - filled[live].mean(axis=0)) / np.sqrt(1 - 1 / len(live))
    level = row_noise(rows)
    even = Noise(level, level)
    if not level or y.shape[1] < 6 * _STRIPS:
        return even
    levels, places = uniform_filter1d(filled, 3), np.linspace(-1, 1, y.shape[1])
    law = _law(np.diff(rows, 2) / np.sqrt(6), levels[some, 1:-1], places[1:-1])
    if law is None:
        return even
    variances = np.exp(law[1] * levels + (_terms(np.zeros(()), places) @ law).astype(y.dtype))
    least = np.quantile(variances[some], 0.05)
    variances = np.clip(variances, least, _MOST_RANGE * least)
    level = float(np.sqrt(variances[live]).mean())  # what the weighted misfit comes to
    # Pixels cannot follow an edge exactly, so even a bright ray is not to be trusted without end.
    variances += (_GRID_ERROR * np.median(np.ptp(levels[some], axis=1))) ** 2
    low, high = np.quantile(variances[some], [0.01, 0.99])
    # The prior has one weight everywhere, and its best weight follows the noise, not the noise's square. Weights
    # that go as the root of the counts lower the error; the counts themselves raise it.
    uneven = np.sqrt(variances)
    return Noise(level, level, uneven / uneven[live].mean()) if high > _LEAST_RANGE**2 * low else even
