"""White noise from differences between neighbours."""

import math

import numpy as np

_MEDIAN_TO_SIGMA = 1.4826  # for the size of a normal variable


def median_of_sorted(values: np.ndarray) -> float:
    """On so few numbers as a row has, sorting and this take a fraction of the time of np.median."""
    return (values[values.size // 2] + values[(values.size - 1) // 2]) / 2


def scatter(values: np.ndarray) -> float:
    """A robust standard deviation about 0, from the median absolute value. NaN is left out."""
    sizes = np.abs(values[np.isfinite(values)])
    sizes.sort()
    return float(_MEDIAN_TO_SIGMA * median_of_sorted(sizes)) if sizes.size else 0.0


def row_noise(rows: np.ndarray) -> float:
    """The standard deviation in data whose rows are unlike each other, such as a sinogram. NaN is left out."""
    second = np.diff(rows.astype(np.float64), 2, axis=-1) if rows.shape[-1] > 2 else np.zeros(0)
    return scatter(second) / math.sqrt(6)


def scattered_noise(planes: np.ndarray) -> float:
    """The same where most samples are NaN: each one is compared with the line between its two neighbours in a row.

    These are the pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz (1986). Scenes differ less along some axis.
    """
    levels = []
    for rows in (planes, planes.swapaxes(-1, -2)):
        known = np.flatnonzero(np.isfinite(rows))
        values, (row, place) = rows.ravel()[known].astype(np.float64), np.divmod(known, rows.shape[-1])
        if (inner := 1 + np.flatnonzero(row[:-2] == row[2:])).size:
            spans = place[inner + 1] - place[inner - 1]
            share = (place[inner] - place[inner - 1]) / spans
            misses = values[inner] - (1 - share) * values[inner - 1] - share * values[inner + 1]
            levels.append(scatter((misses / np.sqrt(1 + share**2 + (1 - share) ** 2))[spans <= np.median(spans)]))
    return min(levels, default=0.0)
