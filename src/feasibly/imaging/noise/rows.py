"""White noise from differences between neighbours."""

import math

import numpy as np

_MEDIAN_TO_SIGMA = 1.4826  # for the size of a normal variable


def scatter(values: np.ndarray) -> float:
    """The standard deviation about 0, from the median size. NaN is left out."""
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.size:
        return 0.0
    sizes.sort()  # on so few numbers as a row has, this takes a fraction of the time of np.median
    return float(_MEDIAN_TO_SIGMA * ((sizes[sizes.size // 2] + sizes[(sizes.size - 1) // 2]) / 2))


def row_noise(rows: np.ndarray) -> float:
    """The standard deviation in data whose rows are unlike each other, such as a sinogram. NaN is left out."""
    second = np.diff(rows.astype(np.float64), 2, axis=-1) if rows.shape[-1] > 2 else np.zeros(0)
    return scatter(second) / math.sqrt(6)


def finest_noise(planes: np.ndarray) -> float:
    """The root mean square of the finest detail, which white noise does not exceed, however uneven it is."""
    detail = np.diff(np.diff(planes, 2, axis=-1), 2, axis=-2)
    return float(np.sqrt(np.mean(np.square(detail), dtype=np.float64))) / 6 if detail.size else 0.0
