"""The shapes of the named point spread functions, centred in arrays of odd size and not yet normalised."""

import functools
import math

import numpy as np

# Weights below this share of the largest are rounding errors.
_NEGLIGIBLE = 1e-9


def gaussian(sigmas: list[float]) -> np.ndarray:
    """Sample a Gaussian out to four standard deviations, which differ from axis to axis. One of 0 does not blur."""

    def profile(sigma: float) -> np.ndarray:
        reach = int(4 * sigma + 0.5)
        return np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)

    return functools.reduce(np.multiply.outer, map(profile, sigmas))


def disk(radius: float) -> np.ndarray:
    """Return the exact area of each pixel that lies inside a circle."""
    reach = math.ceil(radius - 0.5)
    edges = np.clip(np.arange(-reach - 0.5, reach + 1), -radius, radius) / radius
    x, y = np.abs(edges)[None, :], np.abs(edges)[:, None]

    def under_arc(t: np.ndarray) -> np.ndarray:
        return (t * np.sqrt(1 - t**2) + np.arcsin(t)) / 2

    # The unit disk's area in the rectangle from the centre to a corner (x, y): a box, then a piece of arc.
    box = np.minimum(x, np.sqrt(1 - y**2))
    to_corner = (box * y + under_arc(x) - under_arc(box)) * np.outer(np.sign(edges), np.sign(edges))
    areas = np.diff(np.diff(to_corner, axis=0), axis=1)
    return np.where(areas > _NEGLIGIBLE * areas.max(), areas, 0)


def motion(length: float, degrees: float) -> np.ndarray:
    """Return the exact share of a centred line that lies in each pixel."""
    angle = math.radians(degrees % 180)
    # Rows count downwards and y points up.
    span = length * np.array([-math.sin(angle), math.cos(angle)])
    reach = np.maximum(np.ceil(np.abs(span) / 2 - 0.5 - _NEGLIGIBLE), 0).astype(int)
    crossings = [(np.arange(-n, n) + 0.5) / extent for n, extent in zip(reach, span, strict=True)]
    cuts = np.sort(np.concatenate([[-0.5, 0.5], *crossings]))
    middles = (cuts[:-1] + cuts[1:]) / 2
    rows, columns = (np.rint(np.outer(middles, span)).astype(int).clip(-reach, reach) + reach).T
    shares = np.zeros(2 * reach + 1)
    np.add.at(shares, (rows, columns), np.diff(cuts))
    return np.where(shares > _NEGLIGIBLE * shares.max(), shares, 0)
