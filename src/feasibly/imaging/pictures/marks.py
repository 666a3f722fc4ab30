"""Regular marks, such as the dots of a dotted line. A sensor's faults lie at random."""

import numpy as np

_FARTHEST = 64  # pixels between the marks of a pattern
_NEAR = 8  # pixels: most offsets within this are as common as chance makes them
_MOST_COMPARED = 2000  # marks, whose offsets from each other are counted
_LEAST_PAIRS = 6  # at one offset, and so many standard deviations above chance
_MOST_OFFSETS = 4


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
