"""Ring artefacts: a bin whose gain differs from the flat field's makes a stripe in the sinogram.

A real tube around the axis makes stripes too, but the same on both sides of the axis. Errors that stand out and are not
mirrored are subtracted here. Of the faint ones that all bins have, only the variance is estimated, and the fit solves
for them as offsets. Those are damped where the mean view has a mirrored edge, since total variation would otherwise
explain a real tube as stripes.
"""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.ct.preprocessing.profiles import height
from feasibly.imaging.noise.rows import row_noise, scatter

_WIDEST = 3  # bins of one stripe
_REACH = 2.0  # bins that the smooth curve averages over where it is stiffest
_SHARE, _SHARE_AT_EDGES = 0.96, 0.55  # of a bin's mean residual; the rest keeps the image's round parts in place
_WORTHWHILE = 16.0  # times the variance of a bin's mean noise: the prior removes fainter rings along with the noise
_STRONG = 5.0  # times what the other bins show
_HARMLESS = 0.15  # of what one pixel adds to a line integral, in an object as wide as the detector


class Stripes(NamedTuple):
    variance: float  # of the error of an ordinary bin
    strong: np.ndarray  # the error of each bin that stands out, and 0 for the others
    edges: np.ndarray  # the bins at the edges of something round about the axis

    def shares(self, noise: float, views: int) -> np.ndarray | None:
        """How much of each bin's mean residual may be put down to its gain, if any."""
        is_worthwhile = self.variance > _WORTHWHILE * noise**2 / views
        return np.where(self.edges, _SHARE_AT_EDGES, _SHARE) if is_worthwhile else None


def no_stripes(bins: int) -> Stripes:
    return Stripes(0.0, np.zeros(bins), np.zeros(bins, bool))


def _bends(profile: np.ndarray) -> np.ndarray:
    return np.pad(np.abs(np.diff(profile, 2)), 1, mode="edge")


def _harmless(views: np.ndarray) -> float:
    return _HARMLESS * height(views) / views.shape[1]


def _mirrored(values: np.ndarray, center: float | None, beyond: float) -> np.ndarray:
    """For each bin, the largest of the three values around its mirror image, or `beyond` if it has none."""
    from scipy.ndimage import maximum_filter1d

    conjugates = np.rint(2 * (-1 if center is None else center) - np.arange(len(values))).astype(int)
    return np.where(
        (conjugates >= 0) & (conjugates < len(values)),
        maximum_filter1d(values, 3).take(conjugates, mode="clip"),
        beyond,
    )


def _common_variance(views: np.ndarray, center: float | None) -> float:
    """From the finest detail that the first and the second half of the views share."""
    first, second = (np.diff(half.mean(axis=0, dtype=np.float64), 4) for half in np.array_split(views, 2))
    shared, apart = scatter(first + second) ** 2, scatter(first - second) ** 2
    if shared < apart * (1 + 20 / np.sqrt(len(first))):
        return 0.0
    variance = (shared - apart) / (4 * 70)  # 70 is the sum of the squares of 1, -4, 6, -4, 1
    if center is not None:
        bins = np.arange(len(first))
        conjugates = np.rint(2 * (center - 2) - bins).astype(int)
        paired = (conjugates >= 0) & (conjugates < bins)
        if paired.sum() >= 16:
            sums = first + second
            variance = min(variance, 1.5 * scatter(sums[paired] - sums[conjugates[paired]]) ** 2 / (8 * 70))
    return variance


def _smooth(profile: np.ndarray, variance: float) -> np.ndarray:
    """A smoothing spline by iteratively reweighted least squares, which is less stiff where it has to bend."""
    from scipy.linalg import solveh_banded
    from scipy.ndimage import uniform_filter1d

    stiffness = np.full(len(profile) - 2, _REACH**4)
    for _ in range(6):
        above = np.pad(-2 * np.convolve(stiffness, [1, 1]), (1, 0))
        curve = solveh_banded([np.pad(stiffness, (2, 0)), above, 1 + np.convolve(stiffness, [1, 4, 1])], profile)
        stiffness = 1 / np.maximum(uniform_filter1d(np.diff(curve, 2) ** 2, 3) / variance, _REACH**-4)
    return curve


def strong_stripes(views: np.ndarray, center: float | None) -> np.ndarray:
    """The errors of the bins that stand out, from views without NaN. NaN for one whose error cannot be measured."""
    from scipy.ndimage import maximum_filter1d, median_filter

    bins = views.shape[1]
    if bins < 16 or len(views) < 4:
        return np.zeros(bins)
    # A stripe is in all parts of the scan, and a detail of the object in few.
    parts = np.stack([part.mean(axis=0, dtype=np.float64) for part in np.array_split(views, min(len(views), 7))])
    slopes = median_filter(np.diff(parts, prepend=parts[:, :1]), (1, 4 * _WIDEST + 1), mode="mirror")
    level = parts - np.cumsum(slopes, axis=1)
    details = level - median_filter(level, (1, 2 * _WIDEST + 1), mode="mirror")
    errors = np.median(details, axis=0)
    usual = row_noise(np.median(parts, axis=0))
    strong = np.abs(errors) > _STRONG * usual + 4 * np.median(np.abs(details - errors), axis=0) + 5 * _harmless(views)
    strong &= np.sort(details * np.sign(errors), axis=0)[len(parts) // 7] > np.abs(errors) / 2
    # Without its stripe a profile is smooth, and as high on one side as on the other. The tip of an edge is not so.
    bends = maximum_filter1d(_bends(np.median(parts, axis=0) - strong * errors), 2 * _WIDEST + 1)
    steps = np.convolve(np.pad(np.median(level, axis=0), 5, "edge"), np.repeat([1, 0, -1], [3, 5, 3]) / 3, "valid")
    is_clear = (bends < 0.25 * np.abs(errors) + 7 * usual) & (np.abs(steps) < 0.4 * np.abs(errors) + 2.5 * usual)
    conjugates = np.where(errors > 0, _mirrored(errors, center, np.nan), _mirrored(-errors, center, np.nan))
    is_lone = strong & (conjugates < np.abs(errors) / 4)
    taken = np.where(is_clear & (is_lone | (strong & np.isnan(conjugates))), errors, 0)
    # One that lies on an edge is given up only if nothing as sharp is on the other side of the axis.
    sharpness = maximum_filter1d(_bends(np.median(parts, axis=0) - taken), 3)
    return np.where(is_lone & ~is_clear & (_mirrored(sharpness, center, np.inf) < sharpness / 2), np.nan, taken)


def with_faint_stripes(strong: np.ndarray, views: np.ndarray, center: float | None) -> Stripes:
    """From views without NaN, zingers or the strong stripes."""
    from scipy.ndimage import maximum_filter1d

    variance = _common_variance(views, center) if views.shape[1] >= 16 and len(views) >= 4 else 0.0
    if variance <= _harmless(views) ** 2:
        return no_stripes(len(strong))._replace(strong=strong)
    bends = _bends(_smooth(views.mean(axis=0, dtype=np.float64), variance))
    bends = np.minimum(bends, _mirrored(bends, center, np.inf))
    return Stripes(variance, strong, maximum_filter1d(bends, 3) > 1.5 * np.sqrt(variance))
