"""The range that a picture's own data suggests: from its sky up, or from 0."""

import math
from typing import Any

import numpy as np

from feasibly.imaging.limits import Limits
from feasibly.imaging.noise.model import Noise

_CELL = 8  # pixels along the side of a square whose mean is compared with the sky
_MOST_CELLS = 2**14  # that a sky is fitted to
_SKY_SHARE = 0.4  # of the cells, at least, show nothing else


def is_unsigned(image: np.ndarray, level: float, whole: bool | None = None) -> bool:
    """Whether the data suggests that the scene is not negative. A dark tile follows the `whole`."""
    is_bright = image.mean() > 2 * level if whole is None else whole
    return bool((image.min() >= -6 * level and is_bright) or (image.min() >= 0 and whole is not False))


def natural_limits(
    image: np.ndarray, noise: Noise, top: float | None, margins: Any, *, scattered: bool, unsigned: bool
) -> Limits:
    """For (channels, planes, rows, columns): from the sky up, or else from 0 up if it is `unsigned`."""
    lowest = 0.0 if unsigned else -math.inf
    relative_variance = np.ones((len(image), 1, 1, 1)) if noise.relative_variance is None else noise.relative_variance
    skies = [_sky(channel, noise, uneven, scattered) for channel, uneven in zip(image, relative_variance, strict=True)]
    if all(sky is None for sky in skies):
        return Limits(lowest if unsigned else None, None, top)
    lower = np.maximum(np.broadcast_arrays(*(np.full((1, 1), lowest) if sky is None else sky for sky in skies)), lowest)
    if lower.shape[1:] != (1, 1):
        lower = np.pad(lower, [(0, 0), *margins], "edge")
    return Limits(lower[:, None].astype(image.dtype), None, top, is_sky=True)


def _cells(planes: np.ndarray, side: int) -> np.ndarray:
    rows, columns = (size // side for size in planes.shape[1:])
    return planes[:, : rows * side, : columns * side].reshape(-1, rows, side, columns, side).mean(axis=(2, 4))


def _sky(planes: np.ndarray, noise: Noise, relative_variance: np.ndarray, scattered: bool) -> np.ndarray | None:
    """A level or a quadratic surface that much of the picture lies on and none lies below.

    It is lowered by what the noise could hide, unless the rest is known to be `scattered` points of light.
    """
    if min(planes.shape[1:]) < 4 * _CELL or not noise.level:
        return None
    means, sigma = _cells(planes, _CELL), noise.effective * math.sqrt(np.median(relative_variance[:, ::_CELL, ::_CELL]))
    error = sigma / _CELL

    def terms(shape: tuple[int, ...], side: int) -> list[np.ndarray]:
        v, u = np.ix_(
            *((np.arange(n) + 0.5) * side / whole - 0.5 for n, whole in zip(shape, planes.shape[1:], strict=True))
        )
        return [np.ones((1, 1)), u, v, u * u, u * v, v * v]

    some = slice(None, None, 1 + means.size // _MOST_CELLS * 2)
    table = np.stack(
        [np.broadcast_to(term, means.shape).ravel()[some] for term in terms(means.shape[1:], _CELL)], axis=1
    )
    values = means.ravel()[some]
    on_sky = values <= np.median(values)
    for _ in range(8):
        factors = np.linalg.lstsq(table[on_sky], values[on_sky])[0]
        above = values - table @ factors
        on_sky = above < max(2.5 * error, np.median(np.abs(above[on_sky])))
    if np.mean(np.abs(above) < 3 * error) < _SKY_SHARE:
        return None
    if np.ptp(table @ factors) < 2 * error:
        factors = np.array([values[on_sky].mean()])

    def surface(shape: tuple[int, ...], side: int) -> Any:
        return sum(factor * term for factor, term in zip(factors, terms(shape, side), strict=False))

    for side, cells in ((_CELL, means), (2, _cells(planes, 2))):
        if np.min(cells - surface(cells.shape[1:], side)) < -6 * sigma / side:
            return None
    return surface(planes.shape[1:], 1) - (error / 2 if scattered else 3 * sigma)
