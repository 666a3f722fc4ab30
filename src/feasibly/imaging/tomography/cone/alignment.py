"""The detector's roll, from coarse volumes for trial alignments.

Rows that are taken for fans see too little of it: a rolled row also climbs through the object, and the shadow of a ball
looks the same at any roll. So the views are turned and shifted until a volume explains them best, by Gauss and Newton's
method. As in `trial.py`, each volume takes the same steps from nothing, and the misfit is weighted by the ramp filter.
"""

import math

import numpy as np

from feasibly.backends.numpy_backend import NUMPY
from feasibly.imaging.tomography.geometry import reach
from feasibly.imaging.tomography.profiles import fill_gaps, live_views
from feasibly.imaging.tomography.survey import Axis
from feasibly.imaging.tomography.trial import descended, grouped, largest_gain
from feasibly.imaging.tomography.volume import Volume
from feasibly.operators import ConeBeam

_FEWEST, _MOST, _BINS_A_CELL = 28, 128, 6  # cells across the detector
_BLUR = 0.55  # in cells
_NUDGE = 0.15  # cells by which a trial moves the axis, in the middle or at the ends
_FINEST = 0.02  # cells: a smaller correction is within the error of such coarse volumes
_LEAST_LEAN = 0.1  # bins at the ends, below which following a roll blurs more than it sharpens
_ROUNDS = 4


def _blurring(places: np.ndarray, wanted: np.ndarray, width: float) -> np.ndarray:
    weights = np.exp(-0.5 * ((wanted[:, None] - places) / (_BLUR * width)) ** 2) + 1e-30
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


class _Trials:
    """The views are kept blurred, at two samples a cell. A trial moves the axis by so many cells."""

    def __init__(self, scan: Volume, level: float, used: np.ndarray, *, truncated: bool) -> None:
        from scipy.ndimage import spline_filter1d

        assert scan.orbit.fan is not None
        rows, bins, (center, self.lean, _) = len(scan.rows), scan.bins, scan.axis
        cells = min(max(max(rows, bins) // _BINS_A_CELL, _FEWEST), _MOST)
        self.width = width = max(max(rows, bins) / cells, 1)
        order = used[scan.orbit.of(used).in_order()]
        angles = scan.orbit.angles[order[0]] + (scan.orbit.angles[order] - scan.orbit.angles[order[0]]) % (2 * np.pi)
        mix, across = grouped(angles, 3 / cells), _blurring(np.arange(bins), np.arange(0, bins, width / 2), width).T
        read = ((row, scan.read(row)[order]) for row in range(0, rows, max(int(width / 2), 1)))
        lines = {row: mix @ (fill_gaps(y) @ across) for row, y in read if live_views(y).all()}
        self.is_possible = len(lines) > 8 and min(rows, bins) > 8 * width
        if not self.is_possible:
            return
        down = _blurring(np.array(list(lines)), np.arange(0, rows, width / 2), width)
        views = down @ np.stack(list(lines.values()), axis=1)
        self.views = spline_filter1d(
            spline_filter1d(views / (np.abs(views).max() or 1), axis=1, mode="nearest"), mode="nearest"
        )
        self.origin = np.array([level, center + self.lean * (level - (rows - 1) / 2)]) / width
        inner = [
            np.arange(1.5, (size - 1) / width - 1.4) - at for size, at in zip((rows, bins), self.origin, strict=True)
        ]
        self.grid, self.arm, source = np.ix_(*inner), rows / width / 2, scan.orbit.fan[1] / width
        side = min(2 * math.ceil(reach(bins, center) / width * (1.4 if truncated else 1)), int(1.4 * source) - 1)
        low, high = (
            end * (1 + np.sign(end) * way * side / 2 / source) + way
            for end, way in ((inner[0][0], -1), (inner[0][-1], 1))
        )
        self.A = ConeBeam(
            (math.ceil(high - low) + 1, side, side),
            mix @ angles + 0.3,
            cone=(source, source),
            rows=len(inner[0]),
            bins=len(inner[1]),
            level=-inner[0][0],
            center=-inner[1][0],
            plane=-low,
        )._bound(NUMPY, np.dtype(np.float32))
        self.filter, self.positive = self._filter(len(inner[1]), len(mix), truncated), not scan.signed
        self.gain = largest_gain(self.A, self._weighted)

    @staticmethod
    def _filter(count: int, views: int, truncated: bool) -> np.ndarray:
        from scipy.fft import dct

        waves, frequencies = dct(np.eye(count), axis=0, norm="ortho"), np.arange(count) / count
        gains = np.minimum(frequencies * max(np.pi * count / views, 1), 1) * np.exp(-2 * frequencies**2)
        gains[: 1 + truncated] = 0
        return (waves.T * gains @ waves).astype(np.float32)

    def _weighted(self, residual: np.ndarray) -> np.ndarray:
        return residual @ self.filter

    def residual(self, moves: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        roll, (down, across) = math.atan(self.lean + moves[1] / self.arm), self.grid
        turned = np.array(
            [down * math.cos(roll) - across * math.sin(roll), across * math.cos(roll) + down * math.sin(roll)]
        )
        places = 2 * (turned + (self.origin + np.array([0, moves[0]]))[:, None, None])
        y = np.stack(
            [map_coordinates(view, places, np.float32, mode="nearest", prefilter=False) for view in self.views]
        )
        return y - self.A._forward(descended(self.A, y, self._weighted, self.gain, positive=self.positive))

    def best(self, ways: np.ndarray) -> np.ndarray:
        """The moves that explain the views best, among the mixtures of these."""
        moves = np.zeros(2)
        for _ in range(_ROUNDS):
            slopes = [self.residual(moves + way) - self.residual(moves - way) for way in _NUDGE * ways]
            both = *slopes, self.residual(moves)
            products = np.array([[np.vdot(self._weighted(a), b) for b in both] for a in slopes], float)
            step = -2 * _NUDGE * np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e-4)[0] @ ways
            moves += np.clip(step, -1, 1)
            if np.abs(step).max() < 4 * _FINEST:
                break
        return moves


def aligned(scan: Volume, level: float, used: np.ndarray, *, truncated: bool, rolls: bool) -> Axis:
    """The scan's axis, corrected if the coarse volumes plainly ask for it. `used` has the sound views' numbers."""
    trials = _Trials(scan, level, used, truncated=truncated)
    if not trials.is_possible:
        return scan.axis
    moves = trials.best(np.eye(2)[: 1 + rolls])
    shift, lean = moves * [trials.width, 1 / trials.arm] * (np.abs(moves).max() > _FINEST)
    lean += scan.axis.lean
    lean *= not rolls or abs(lean) * len(scan.rows) / 2 > _LEAST_LEAN
    center = trials.origin[1] * trials.width + shift + lean * ((len(scan.rows) - 1) / 2 - level)
    return scan.axis._replace(center=float(center), lean=float(lean))
