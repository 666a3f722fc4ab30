"""The axis from the sinusoid of the views' centres of mass. The views must hold the whole object."""

import math

import numpy as np

from feasibly.imaging.ct.alignment.evidence import Estimate, Evidence, pooled
from feasibly.imaging.ct.preprocessing.profiles import end_levels

LEAST_VIEWS = 5


def _shadows(views: np.ndarray, noise: float) -> np.ndarray:
    """The bins in and near each view's shadow. Noise far out in the air would have high leverage on the centroid."""
    from scipy.ndimage import maximum_filter, uniform_filter1d

    width = 3 + views.shape[1] // 100 * 2
    smooth = np.abs(uniform_filter1d(views, width))
    dark = smooth > max(3 * noise / math.sqrt(width), 0.003 * smooth.max())
    strong = smooth > max(6 * noise / math.sqrt(width), 0.01 * smooth.max())
    near = maximum_filter(strong, (1, 4 * width + 1))
    return maximum_filter(strong | (dark & near), (1, width + 2))


def _once(evidence: Evidence, center: float, *, tight: bool) -> Estimate | None:
    views, distances = evidence.parallel(center)
    noise = math.sqrt(evidence.noise**2 + evidence.rings)
    gaps, views = np.isnan(views), np.nan_to_num(views)
    inside = _shadows(views, noise)
    whole = ~(gaps & inside.any(axis=0)).any(axis=1)
    if evidence.truncated:
        whole &= np.abs(end_levels(views)).max(axis=0) < 3 * noise + 0.005 * views.max()
        whole &= views.sum(axis=1) > 0.9 * views.sum(axis=1).max()
    if not whole.any():
        return None
    masses = (views * inside).sum(axis=1)
    whole &= np.abs(masses - np.median(masses[whole])) <= 0.25 * np.median(masses[whole])
    shaded, inside = inside.sum(axis=1).mean(), inside if tight else ~gaps
    mass = (views * inside)[whole] * np.gradient(distances)
    totals, angles, inside = mass.sum(axis=1), evidence.orbit.angles[whole], inside[whole]
    if len(totals) < max(LEAST_VIEWS, evidence.truncated * len(views) / 2) or not totals.min() > 0:
        return None
    centroids = mass @ distances / totals
    table = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    if np.linalg.cond(table) > 1e4:
        return None
    inverse = np.linalg.pinv(table)
    shares, misses = inverse[0], centroids - table @ (inverse @ centroids)

    def smooth_variance(values: np.ndarray) -> float:
        return max(values[1:] @ values[:-1] - 1.5 * (values @ values) / math.sqrt(len(values)), 0.0) / len(values)

    # Misses that follow each other, and a mass that changes, are faults that more views do not average away.
    width = math.sqrt(abs(np.mean(mass @ distances**2 / totals - centroids**2)))
    drift = smooth_variance(misses) / 4 + smooth_variance(totals / totals.mean() - 1) * width**2 / 32
    variance = (shares @ shares) * (misses @ misses / (len(misses) - 3) + len(misses) * drift)
    levers = (shares / totals) @ (inside * (distances - centroids[:, None]))
    # The air's slope is known only from the bins that the object leaves free.
    free = max(evidence.bins - shaded, 4)
    slope = (evidence.rings + evidence.noise**2 / len(views)) / free / (evidence.bins / 2) ** 2
    variance += evidence.rings * (levers @ levers) + 2 * slope * (levers @ distances) ** 2
    # A view that seems whole may yet have lost a little.
    return Estimate(center + float(shares @ centroids), math.sqrt(variance) * (2 if evidence.truncated else 1))


def from_centroids(evidence: Evidence) -> Estimate | None:
    """From the shadows alone, and from whole views, which miss no faint part of the object. Both should agree."""
    center = (evidence.bins - 1) / 2
    for _ in range(0 if evidence.orbit.fan is None else 2):
        estimate = _once(evidence, center, tight=True)
        if estimate is None or not 0 < estimate.center < evidence.bins:
            return None
        center = estimate.center
    both = [_once(evidence, center, tight=tight) for tight in (True, False)]
    return pooled(list(filter(None, both))) if both[0] else None
