"""A closed-form estimate of the axis, from centroids or opposite views, without a check.

A version-1 checkpoint may know its problem by this guess, so it must not change by a bit.
"""

import numpy as np

from feasibly.imaging.ct.preprocessing.profiles import covered_ends, end_levels

# Below this span of angles, a shift of the axis looks like a shift of the object.
_LEAST_SPAN = np.radians(120)


def first_guess(sinogram: np.ndarray, angles: np.ndarray, *, fan: bool) -> float:
    """The axis from a sinogram without NaN, or the detector's middle where the scan cannot tell."""
    middle = (sinogram.shape[1] - 1) / 2
    lit = sinogram.any(axis=1)
    order = np.argsort(angles[lit] % (2 * np.pi))
    views, turns = sinogram[lit][order].astype(np.float64), angles[lit][order] % (2 * np.pi)
    if len(views) < 3:
        return middle
    gaps = np.diff(turns, append=turns[0] + 2 * np.pi)
    span, step = 2 * np.pi - gaps.max(), float(np.median(gaps[gaps > 1e-9]))
    if span > 2 * np.pi - max(3 * step, 0.1) and (fan or covered_ends(views).any()):
        # Over a whole turn, each ray has a conjugate on the other side of the axis.
        return (
            _mirror_point(*[np.average(views, axis=0, weights=gaps + np.roll(gaps, 1))[None]] * 2)
            if fan
            else _from_opposites(views, turns)
        )
    if span < _LEAST_SPAN:
        return middle
    if not covered_ends(views).any():
        return _from_centroids(views, turns, fan)
    return _from_opposites(views, turns) if span > np.pi - 2.5 * step and not fan else middle


def _from_centroids(views: np.ndarray, turns: np.ndarray, fan: bool) -> float:
    """The centre of mass circles the axis. A fan's perspective adds a second harmonic."""
    bins = np.arange(views.shape[1])
    left, right = end_levels(views)
    mass = views - np.median(left + right) / 2
    # Noise far out in the air has high leverage, so only the shadow and as much again on each side count.
    shadow = mass.max(axis=0) > 0.05 * mass.max()
    if not shadow.any() or not np.all((mass * shadow).sum(axis=1) > 0):
        return (views.shape[1] - 1) / 2
    first, last = bins[shadow][[0, -1]]
    mass = mass * (np.abs(bins - (first + last) / 2) <= 1.5 * (last - first + 1))
    waves = [wave(k * turns) for k in range(1, 2 + fan) for wave in (np.cos, np.sin)]
    return float(np.linalg.lstsq(np.column_stack([np.ones_like(turns), *waves]), mass @ bins / mass.sum(axis=1))[0][0])


def _from_opposites(views: np.ndarray, turns: np.ndarray) -> float:
    """Views half a turn apart are mirror images. If none are, extrapolate from the nearest two pairs."""
    misses = (turns[None, :] - turns[:, None]) % (2 * np.pi) - np.pi
    partners = np.abs(misses).argmin(axis=1)
    least = np.abs(misses).min(axis=1)
    close = least <= least.min() + 1e-4
    if least.min() < 1e-3 or close.sum() > 4:
        return _mirror_point(views[close], views[partners[close]])
    first = int(least.argmin())
    near, far = np.argsort(np.abs(misses[first]))[:2]
    a, b = (_mirror_point(views[[first]], views[[other]]) for other in (near, far))
    apart = misses[first, far] - misses[first, near]
    return a - (b - a) * misses[first, near] / apart if abs(apart) > 1e-9 else a


def _mirror_point(first: np.ndarray, second: np.ndarray) -> float:
    """The c at which the slopes of first(c + u) and second(c - u) agree best, over a sixth of the bins or more."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import fftconvolve

    first, second = (gaussian_filter1d(views, 1.5, order=1, mode="nearest") for views in (first, second))
    ones, bins = np.ones_like(first), first.shape[1]
    cross = fftconvolve(first, second, axes=1).sum(axis=0)
    a = fftconvolve(first**2, ones, axes=1).sum(axis=0)
    b = fftconvolve(ones, second**2, axes=1).sum(axis=0)
    score = (-2 * cross / (a + b + 1e-3 * (a + b).max() + 1e-300))[bins // 6 : 2 * bins - 1 - bins // 6]
    best = int(np.clip(score.argmax(), 1, len(score) - 2))
    before, peak, after = score[best - 1 : best + 2]
    bend = before - 2 * peak + after
    return float(bins // 6 + best + ((before - after) / (2 * bend) if bend < 0 else 0)) / 2
