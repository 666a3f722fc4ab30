"""The open beam at each view, from flat fields that may have been taken at several times."""

from itertools import pairwise

import numpy as np

from .correction import open_beam
from .recording import Flats

_CELLS = 16  # across the detector, in which a change of the beam is told from noise
_LEAST_CHANGE = 0.005


def _changes(first: np.ndarray, second: np.ndarray) -> float:
    """The root mean square of the broad part of two beams' relative difference, beyond what their noise explains."""
    ratios = np.log(first / second)
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) < 2:
        return 0.0
    cells = [np.median(cell) for cell in np.array_split(ratios, min(_CELLS, len(ratios)))]
    chance = 2 * np.median(np.abs(np.diff(ratios))) ** 2 * len(cells) / len(ratios)
    return float(np.sqrt(max(np.mean(np.square(cells)) - 4 * chance, 0)))


def _split(beams: np.ndarray) -> int:
    """Where a run of flats passes from those before the scan to those after it, if one step stands out; or 0."""
    steps = np.array([_changes(*pair) for pair in pairwise(beams)])
    if not len(steps) or steps.max() < max(_LEAST_CHANGE, 3 * np.sort(steps)[:-1].max(initial=0)):
        return 0
    # A lone frame that differs from many is a bad frame.
    place = int(steps.argmax()) + 1
    return place if 4 * min(place, len(beams) - place) >= len(beams) else 0


class Beam:
    """One row decides for all which flats count, and whether the beam changed between them."""

    def __init__(self, flats: Flats, views: int, row: int, dark: np.ndarray | float) -> None:
        self._frames = flats.frames
        beams = np.array([open_beam(frame[None], dark) for frame in self._frames.row(row)])
        levels = np.nan_to_num(beams).mean(axis=1)
        self.is_lit = bool(levels.any())
        used = np.flatnonzero(levels >= 0.2 * np.quantile(levels, 0.9))  # the others had no beam
        if flats.times is None:
            times = (views - 1.0) * (np.arange(len(used)) >= _split(beams[used]))
        else:
            times = flats.times[used]
        moments = np.unique(times)
        self._groups = [used[times == moment] for moment in moments]
        means = self._means(row, dark)
        if max(_changes(means[0], mean) for mean in means) < _LEAST_CHANGE:
            self._groups, moments = [used], moments[:1]
        self._shares = np.column_stack([np.interp(np.arange(views), moments, unit) for unit in np.eye(len(moments))])

    def _means(self, row: int, dark: np.ndarray | float) -> np.ndarray:
        frames = self._frames.row(row)
        return np.array([open_beam(frames[group], dark) for group in self._groups])

    def mean(self, row: int, dark: np.ndarray | float) -> np.ndarray:
        return open_beam(self._frames.row(row), dark)

    def at(self, row: int, dark: np.ndarray | float) -> np.ndarray:
        """Each bin's response, for each view if it changes. NaN where a bin is dead."""
        means = self._means(row, dark)
        return means[0] if len(means) == 1 else self._shares @ means
