"""Lone pixels that are no faults. A sensor's lie at random, and are sharper than anything else in the picture."""

import numpy as np

from feasibly.imaging.outliers import passing
from feasibly.imaging.samples import some_of

_COMMON_STEPS = 0.997  # the quantile of the steps between neighbours that the picture's own reach
_OVER_STEPS = 1.1
_ALIKE = 0.4  # of a pixel's height above its neighbours
_FARTHEST = 64  # pixels between the marks of a pattern
_NEAR = 8  # pixels: most offsets within this are as common as chance makes them
_MOST_COMPARED = 2000  # marks, whose offsets from each other are counted
_LEAST_PAIRS = 6  # at one offset, and so many standard deviations above chance
_MOST_OFFSETS = 4  # of a pattern
_MOST_PATTERNS = 5


def _in_a_pattern(lone: np.ndarray) -> np.ndarray:
    """Those of a plane that have another at an offset which is far more common than chance would make it."""
    from scipy.spatial import KDTree

    places, found = np.argwhere(lone), np.zeros_like(lone)
    if len(places) <= _LEAST_PAIRS:
        return found
    some, width = places[:_MOST_COMPARED], 2 * _FARTHEST + 1
    first, second = KDTree(some).query_pairs(_FARTHEST, np.inf, output_type="ndarray").T
    counts = np.bincount((some[second] - some[first]) @ [width, 1] + _FARTHEST, minlength=_NEAR * width)
    chance = np.quantile(counts[: _NEAR * width].reshape(_NEAR, width)[:, _FARTHEST - _NEAR : _FARTHEST + _NEAR], 0.7)
    framed = np.pad(lone, _FARTHEST)
    for key in np.argsort(-counts)[:_MOST_OFFSETS]:
        if counts[key] >= chance + _LEAST_PAIRS * (1 + chance**0.5):
            offset = np.array([key // width, key % width - _FARTHEST])
            found[*places.T] |= framed[*(places + _FARTHEST + offset).T] | framed[*(places + _FARTHEST - offset).T]
    return found


def regular(lone: np.ndarray) -> np.ndarray:
    """Of the lone pixels, those that are in a pattern. The last two axes are rows and columns."""
    return np.reshape([_in_a_pattern(plane) for plane in lone.reshape(-1, *lone.shape[-2:])], lone.shape)


def _in_any_pattern(image: np.ndarray, lone: np.ndarray) -> np.ndarray:
    """If those are most of them, so are the others of their brightness, such as the ends of dotted lines."""
    found = np.zeros_like(lone)
    for _ in range(_MOST_PATTERNS):
        if not (more := regular(lone & ~found)).any():
            break
        found |= more
    if 2 * np.count_nonzero(found) <= np.count_nonzero(lone):
        return found
    low, high = image[found].min(), image[found].max()
    return lone & (image >= low - (high - low) / 2) & (image <= high + (high - low) / 2)


def marks(image: np.ndarray, lone: np.ndarray) -> np.ndarray:
    """Of the pixels that stand out from all their neighbours, those that belong to the picture."""
    if not lone.any():
        return lone
    steps = some_of(np.abs(np.diff(np.where(lone, np.nan, image))), 2**16)
    usual = _OVER_STEPS * np.quantile(np.append(steps, 0), _COMMON_STEPS)

    def is_like_the_rest(squares: np.ndarray) -> np.ndarray:
        """It is no sharper than a drawing's strokes, or is repeated two pixels away as in a sensor's mosaic."""
        distances = np.abs(squares - squares[:, 2:3, 2:3])
        distances[:, 2, 2] = np.inf
        height = np.nanmin(distances[:, 1:4, 1:4], axis=(1, 2))
        further = np.fmin.reduce(distances[:, (0, 2, 2, 4), (2, 0, 4, 2)], axis=1)
        return (height < usual) | (further < _ALIKE * height)

    return passing(lone, image, is_like_the_rest) | _in_any_pattern(image, lone)
