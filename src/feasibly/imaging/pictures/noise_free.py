"""Samples that carry no noise: padding, masks, clipped paper, and salt and pepper.

Noise makes equal samples rare. Where many are equal, something other than the scene's light has set them. The images
are (channels, planes, rows, columns), with NaN for gaps.
"""

from typing import Any, NamedTuple

import numpy as np

from feasibly.imaging.outliers import surroundings
from feasibly.imaging.pictures.marks import regular
from feasibly.imaging.samples import level_step, some_of

_PATCHES = ((4, 4), (1, 24), (24, 1))  # of equal samples, which noise of half a level makes once in 500 at most
_MOST_VALUES = 4  # that are looked at, the commonest first
_RAGGED = 0.1  # the share of the samples near a clipped area that have its value too
_REACH = 3  # pixels: what is this near to a flat area lies along it
_LEAST_INNER = 0.15  # the share of the other samples that a picture with noise has further away
_LEAST_IMPULSES = 0.002  # of the samples: fewer are found one by one
_CORRELATED = 0.06  # of neighbours, from which they are no impulses
_MOST_COMPARED = 1000  # with their neighbours
_PILE = 8  # times the number of samples at the next level


class NoiseFree(NamedTuple):
    """What the equal samples of a picture are. It holds for all its tiles."""

    painted: tuple[float, ...] = ()  # the values of flat areas that were laid over the scene, as padding is
    impulses: tuple[float, ...] = ()  # those of salt and pepper
    is_drawn: bool = False  # whether all detail lies along flat areas, as on clean paper: they are the scene then

    def left_out(self, image: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The image with NaN for what is painted and for impulses; and what is painted, with NaN for the rest."""
        if not (self.painted or self.impulses):
            return image, None
        painted, impulses = np.zeros((2, *image.shape), bool)
        for value in self.painted:  # the corners of a round mask are too narrow for a patch
            painted |= (image == value) & _near(flat & (image == value), _REACH)
        for value in self.impulses:
            impulses |= (image == value) & ~flat & ~painted
        if np.all(painted | impulses | np.isnan(image)):  # a tile that shows no scene
            return image, None
        return np.where(painted | impulses, np.nan, image), np.where(painted, image, np.nan) if painted.any() else None


def with_margins(painted: np.ndarray | None, margins: Any) -> Any:
    """For the unknowns, whose margins are never painted."""
    return None if painted is None else np.pad(painted, margins, constant_values=np.nan)


def below_paint(lower: Any, painted: np.ndarray | None, margins: Any) -> Any:
    """A lower limit that lets the result keep what is painted. The margins are those of a plane."""
    if painted is None or lower is None or np.max(lower) <= np.nanmin(painted):
        return lower
    return np.fmin(lower, with_margins(painted, [(0, 0), (0, 0), *margins]))


def _runs(mask: np.ndarray, length: int, axis: int) -> np.ndarray:
    """Where a run of so many true entries begins. The axis shrinks by one less than that."""
    mask, reached = np.moveaxis(mask, axis, -1), 1
    while reached < length:
        shift = min(reached, length - reached)
        mask, reached = mask[..., :-shift] & mask[..., shift:], reached + shift
    return np.moveaxis(mask, -1, axis)


def _spread(starts: np.ndarray, height: int, width: int) -> np.ndarray:
    """The samples that are in a patch which begins at any of the starts."""
    clear = np.pad(~starts, [(0, 0), (0, 0), (height - 1,) * 2, (width - 1,) * 2], constant_values=True)
    return ~_runs(_runs(clear, height, 2), width, 3)


def _near(mask: np.ndarray, reach: int) -> np.ndarray:
    return _spread(mask, 2 * reach + 1, 2 * reach + 1)[..., reach:-reach, reach:-reach]


def flat_areas(image: np.ndarray) -> np.ndarray:
    """The samples that are in a patch of equal ones."""
    across, down = image[..., 1:] == image[..., :-1], image[:, :, 1:] == image[:, :, :-1]
    flat = np.zeros(image.shape, bool)
    for height, width in _PATCHES:
        if height > image.shape[2] or width > image.shape[3]:
            continue
        sides = [_runs(_runs(across, width - 1, 3), height, 2)] if width > 1 else []
        sides += [_runs(_runs(down, height - 1, 2), width, 3)] if height > 1 else []
        if (starts := sides[0] & sides[-1]).any():
            flat |= _spread(starts, height, width)
    return flat


def _is_laid_over(image: np.ndarray, flat: np.ndarray, value: float, step: float) -> bool:
    """A clipped area has a ragged rim, and the scene's own has a gentle one."""
    area = flat & (image == value)
    is_frame = area[:, :, [0, -1]].all(axis=3).any() or area[..., [0, -1]].all(axis=2).any()
    if not (is_frame or _runs(_runs(area, 2, 2), 2, 3).any()):  # a line across the scene is a sensor's fault
        return False
    if np.count_nonzero((image == value) & (rim := _near(area, 2) & ~flat)) >= _RAGGED * np.count_nonzero(rim):
        return False
    jumps, slopes = [], []
    for order in ((0, 1, 2, 3), (0, 1, 3, 2)):
        for way in (1, -1):
            values, inside, free = (part.transpose(order)[..., ::way] for part in (image, area, ~flat))
            at = inside[..., :-2] & free[..., 1:-1] & free[..., 2:]
            jumps.append(np.abs(values[..., 1:-1][at] - value))
            slopes.append(np.abs(values[..., 2:][at] - values[..., 1:-1][at]))
    sizes = np.stack([np.concatenate(jumps), np.concatenate(slopes)])
    if not (sizes := sizes[:, ~np.isnan(sizes).any(axis=0)]).size:
        return False
    jump, slope = np.median(sizes, axis=1)
    return bool(jump > max(slope / 2, 1.5 * step))


def _is_random(pile: np.ndarray, among: int) -> bool:
    """Clipping follows the scene, so that a clipped sample has others beside it, or at a lattice's period."""
    count = np.count_nonzero(pile)
    pairs = np.count_nonzero(pile[..., 1:] & pile[..., :-1]) + np.count_nonzero(pile[:, :, 1:] & pile[:, :, :-1])
    correlation = (pairs / (2 * count) - count / among) / (1 - count / among)
    return bool(abs(correlation) < _CORRELATED and np.count_nonzero(regular(pile)) < count / 2)


def _from_nearest(others: np.ndarray, pile: np.ndarray, value: float) -> float:
    """The median distance of a pile's value from that of the most alike sample around."""
    places = tuple(index[:: 1 + len(index) // _MOST_COMPARED] for index in np.nonzero(pile))
    distances = some_of(np.fmin.reduce(np.abs(surroundings(others, places)[:, 1:4, 1:4] - value), axis=(1, 2)))
    return float(np.median(distances)) if distances.size else 0.0


def _impulses(image: np.ndarray, flat: np.ndarray) -> tuple[float, ...]:
    """The lowest and the highest value, if samples pile up there at random, far from their neighbours."""
    free, piles = np.where(flat, np.nan, image) if flat.any() else image, {}
    levels, counts = np.unique(some_of(free), return_counts=True)
    for end, inner in ((0, 1), (-1, -2)) if len(levels) > 3 else ():
        if counts[end] > max(_LEAST_IMPULSES * counts.sum(), _PILE * counts[inner]):
            pile = free == levels[end]
            if _is_random(pile, int(np.count_nonzero(~np.isnan(free)))):
                piles[float(levels[end])] = pile
    if not piles:
        return ()
    others = np.where(np.any([*piles.values()], axis=0), np.nan, free)
    if not (steps := some_of(np.abs(np.diff(others)))).size:
        return ()
    # Pepper on a dark scene is near its neighbours, but comes with the salt.
    are_far = any(_from_nearest(others, pile, value) > 3 * np.quantile(steps, 0.4) for value, pile in piles.items())
    return tuple(piles) if are_far else ()


def noise_free(image: np.ndarray, flat: np.ndarray) -> NoiseFree:
    impulses = _impulses(image, flat)
    if not flat.any():
        return NoiseFree(impulses=impulses)
    rest = ~flat & ~np.isnan(image)
    if np.count_nonzero(rest & ~_near(flat, _REACH)) <= _LEAST_INNER * np.count_nonzero(rest):
        return NoiseFree(impulses=impulses, is_drawn=True)
    (values, counts), step = np.unique(some_of(image[flat]), return_counts=True), level_step(image)
    commonest = values[np.argsort(-counts)[:_MOST_VALUES]].tolist()
    return NoiseFree(tuple(value for value in commonest if _is_laid_over(image, flat, value, step)), impulses)
