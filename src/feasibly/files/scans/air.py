"""What the air beside the object says about a sinogram that comes without flat fields.

The detector's ends see air, or at least less of the object than its middle does. That is the brightest part
of a sinogram of counts, and close to 0 in a logged one.
"""

import numpy as np

# A transmission of exp(-30) cannot be measured, so larger values are counts or are in other units.
_LARGEST_LINE_INTEGRAL = 30
_VIEWS_JUDGED = 256


def looks_like_counts(sinogram: np.ndarray) -> bool | None:
    """Tell counts or transmission (True) from line integrals (False). None means it could be either."""
    sinogram = _despeckled(sinogram)
    finite = sinogram[np.isfinite(sinogram)]
    if finite.size == 0:
        return False
    low, high = np.percentile(finite, [0.1, 99.9])
    if high <= 0 or low < -high / 2:
        return False
    typical = finite.clip(low, high).mean(dtype=np.float64)
    ends = [np.median(end) for end in _ends(sinogram)]
    dim, bright = min(ends), max(ends)
    large = high > _LARGEST_LINE_INTEGRAL
    near_one = 0.8 < high < 1.3

    if dim >= typical:
        return True
    if abs(dim) <= 0.05 * high:
        # With one end bright, the other is air in a logged scan or an opaque object in counts.
        opaque = large and bright >= typical
        return None if opaque or ((large or near_one) and _behind_slits(sinogram, high)) else False
    # From here on no end is near 0: these are counts, or the object is wider than the detector.
    if large:
        return True if bright >= typical or low > high / 2 else None
    return bool(near_one and (bright >= typical or low > 0.8 * high))


def air_level(sinogram: np.ndarray) -> float:
    """Estimate the count of the open beam, unbiased by noise and hot pixels. NaN if nothing is positive."""
    positive = _despeckled(np.where(sinogram > 0, sinogram, np.nan))
    if np.isnan(positive).all():
        return np.nan
    end = max(_ends(positive), key=np.median)
    level = np.median(end)
    noise = 1.4826 * np.median(np.abs(end - level))
    top = np.nanpercentile(positive, 99)
    end_sees_air = level + 3 * min(noise, 0.25 * level) >= 0.9 * top
    return float(level if end_sees_air else top)


def _behind_slits(sinogram: np.ndarray, high: float) -> bool:
    """Whether dark ends give way at once to full brightness, as in counts that are collimated or padded."""
    lit = (sinogram > 0.05 * high).mean(axis=0) > 0.5
    return bool(lit.sum() >= 16 and min(np.median(end) for end in _ends(sinogram[:, lit])) > 0.8 * high)


def _despeckled(sinogram: np.ndarray) -> np.ndarray:
    """Take the median of five neighbouring bins, so that hot pixels do not pass for the open beam."""
    views = sinogram[:: 1 + len(sinogram) // _VIEWS_JUDGED]
    padded = np.pad(views, ((0, 0), (2, 2)), constant_values=np.nan)
    # Sorting puts NaN last. This is `nanmedian` without its warnings.
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(padded, 5, axis=1))
    middle = (np.isfinite(windows).sum(axis=-1, keepdims=True) - 1) // 2
    return np.take_along_axis(windows, middle, axis=-1)[..., 0]


def _ends(sinogram: np.ndarray) -> list[np.ndarray]:
    """Return the finite samples at each end of the detector, skipping bins that have none."""
    live = sinogram[:, np.isfinite(sinogram).any(axis=0)]
    width = max(1, min(max(3, live.shape[1] // 32), live.shape[1] // 4))
    return [end[np.isfinite(end)] for end in (live[:, :width], live[:, -width:])]
