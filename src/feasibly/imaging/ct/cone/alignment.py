"""The detector's roll and the direction of rotation, from coarse FISTA reconstructions of trial alignments.

Fan-beam estimates of single rows see too little of a roll: a rolled row also climbs through the object, and the shadow
of a ball looks the same at any roll. So the views are turned and shifted by Gauss-Newton steps until a volume explains
them best. As in `ct.alignment.trial`, each volume takes the same steps from zero, and the misfit is weighted by the
ramp filter.
"""

import math

import numpy as np

from feasibly.backends.numpy_backend import NUMPY
from feasibly.imaging.ct.alignment.trial import fista, grouped, largest_gain
from feasibly.imaging.ct.geometry import reach
from feasibly.imaging.ct.preprocessing.cleaning import Cleaned
from feasibly.imaging.ct.preprocessing.profiles import fill_gaps, live_views
from feasibly.imaging.ct.survey import Axis
from feasibly.imaging.ct.volume import Volume
from feasibly.operators import ConeBeam
from feasibly.operators.base import Operator

_FEWEST, _MOST = 28, 128  # cells across the detector
_BINS_A_CELL = 6  # between those limits
_LEAST_GRID = 8  # cells each way, without which nothing is tried
_BLUR = 0.55  # in cells
_NUDGE = 0.15  # cells by which a trial moves the axis, in the middle or at the ends
_FINEST = 0.02  # cells: a smaller correction is within the error of such coarse volumes
_FARTHEST = 0.5  # cells: the rows are not so wrong about the axis, so a larger shift has gone astray
_LEAST_TILT = 0.3  # bins at the ends, below which following a roll blurs more than it sharpens
_CLEARLY_BETTER = 0.7  # as a ratio of misfits
_ROUNDS = 4
_BACKWARDS = (
    "The views fit better if the object turned the other way: try the opposite angles, such as 0:-360 for 0:360."
)


def _blurring(places: np.ndarray, wanted: np.ndarray, width: float) -> np.ndarray:
    weights = np.exp(-0.5 * ((wanted[:, None] - places) / (_BLUR * width)) ** 2) + 1e-30
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _coarse_views(scan: Volume, used: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Blurred, as the factors of a spline with two knots a cell; and their angles. None if most rows have gaps."""
    from scipy.ndimage import spline_filter1d

    order, rows = used[scan.orbit.of(used).in_order()], len(scan.rows)
    first = scan.orbit.angles[order[0]]
    angles, some = first + (scan.orbit.angles[order] - first) % (2 * np.pi), range(0, rows, max(int(width / 2), 1))
    mix = grouped(angles, 3 * width / max(rows, scan.bins))
    across = _blurring(np.arange(scan.bins), np.arange(0, scan.bins, width / 2), width).T
    read = ((row, scan.read(row)[order]) for row in some)
    lines = {row: mix @ (fill_gaps(y) @ across) for row, y in read if live_views(y).all()}
    if len(lines) <= len(some) / 2:
        return None
    views = _blurring(np.array(list(lines)), np.arange(0, rows, width / 2), width) @ np.stack(list(lines.values()), 1)
    views /= np.abs(views).max() or 1
    for axis in (1, 2):
        views = spline_filter1d(views, axis=axis, mode="nearest")
    return views, mix @ angles


def _ramp(count: int, views: int, *, truncated: bool) -> np.ndarray:
    """The ramp filter as a matrix. It ignores a view's offset, and also its slope if there is no air to fix that."""
    from scipy.fft import dct

    waves, frequencies = dct(np.eye(count), axis=0, norm="ortho"), np.arange(count) / count
    gains = np.minimum(frequencies * max(np.pi * count / views, 1), 1) * np.exp(-2 * frequencies**2)
    gains[: 1 + truncated] = 0
    return (waves.T * gains @ waves).astype(np.float32)


class Alignment:
    """`mean` is that of some rows. Lengths are in cells, and count from the ray that meets the axis squarely."""

    def __init__(self, scan: Volume, level: float, mean: Cleaned) -> None:
        assert scan.orbit.fan is not None
        rows, bins, (center, tilt, _) = len(scan.rows), scan.bins, scan.axis
        self.scan, self.level, self.axis = scan, level, scan.axis
        self.width = width = max(max(rows, bins) / min(max(max(rows, bins) // _BINS_A_CELL, _FEWEST), _MOST), 1)
        self.origin = np.array([level, center + tilt * (level - (rows - 1) / 2)]) / width
        down = np.arange(1.5, (rows - 1) / width - 1.4) - self.origin[0]
        across = np.arange(1.5, (bins - 1) / width - 1.4) - self.origin[1]
        # Rays without a conjugate would favour an axis that leaves more rays unpaired.
        if mean.is_truncated and len(across):
            across = across[np.abs(across) <= min(-across[0], across[-1]) + 0.5]
        used = np.flatnonzero(live_views(mean.y))
        is_enough = min(len(down), len(across), len(used)) >= _LEAST_GRID
        self.coarse = _coarse_views(scan, used, width) if is_enough else None
        if self.coarse is None:
            return
        self.grid, self.arm, self.source = (down, across), rows / width / 2, scan.orbit.fan[1] / width
        radius = reach(bins, center) / width * (1.4 if mean.is_truncated else 1)
        self.side = min(2 * math.ceil(radius), int(1.4 * self.source) - 1)
        self.ramp = _ramp(len(across), len(self.coarse[1]), truncated=mean.is_truncated)
        self.A, self.moves = self._beam(self.coarse[1]), np.zeros(2)
        self.gain = largest_gain(self.A, self._weighted)

    def _beam(self, angles: np.ndarray) -> Operator:
        (down, across), share = self.grid, self.side / 2 / self.source
        low, high = down[0] - abs(down[0]) * share - 1, down[-1] + abs(down[-1]) * share + 1
        detector = {"rows": len(down), "bins": len(across), "level": -down[0], "center": -across[0]}
        shape = math.ceil(high - low) + 1, self.side, self.side
        beam = ConeBeam(shape, angles, cone=(self.source, self.source), plane=-low, **detector)
        return beam._bound(NUMPY, np.dtype(np.float32))

    def _weighted(self, residual: np.ndarray) -> np.ndarray:
        return residual @ self.ramp

    def _residual(self, moves: np.ndarray, A: Operator | None = None) -> np.ndarray:
        """With the axis moved so far, as a whole and at its ends."""
        from scipy.ndimage import map_coordinates

        assert self.coarse is not None
        roll, (down, across), A = math.atan(self.axis.tilt + moves[1] / self.arm), np.ix_(*self.grid), A or self.A
        turned = (down + 1j * across) * np.exp(1j * roll) + complex(*self.origin) + 1j * moves[0]
        places = 2 * np.array([turned.real, turned.imag])
        y = np.stack(
            [map_coordinates(view, places, np.float32, mode="nearest", prefilter=False) for view in self.coarse[0]]
        )
        return y - A._forward(fista(A, y, self._weighted, self.gain, positive=not self.scan.signed))

    def _best(self, ways: np.ndarray) -> np.ndarray:
        """The moves that explain the views best, among mixtures of these; or none, if the search does not settle."""
        moves = np.zeros(2)
        for _ in range(_ROUNDS):
            slopes = [self._residual(moves + way) - self._residual(moves - way) for way in _NUDGE * ways]
            both = *slopes, self._residual(moves)
            products = np.array([[np.vdot(self._weighted(a), b) for b in both] for a in slopes], float)
            step = -2 * _NUDGE * np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e-4)[0] @ ways
            moves += np.clip(step, -1, 1)
            if abs(moves[0]) > _FARTHEST:
                break
            if np.abs(step).max() < 4 * _FINEST:
                return moves * (np.abs(moves).max() > _FINEST)
        return 0 * moves

    def corrected(self, *, rolls: bool) -> Axis:
        """The scan's axis, moved if that clearly lowers the misfit of the coarse volumes."""
        if self.coarse is None:
            return self.axis
        self.moves, rows = self._best(np.eye(2)[: 1 + rolls]), len(self.scan.rows)
        tilt = self.axis.tilt + self.moves[1] / self.arm
        tilt *= not rolls or abs(tilt) * rows / 2 > _LEAST_TILT
        center = (self.origin[1] + self.moves[0]) * self.width + tilt * ((rows - 1) / 2 - self.level)
        return self.axis._replace(center=float(center), tilt=float(tilt))

    def doubts(self) -> tuple[str, ...]:
        """With the wrong direction a volume is mirrored and blurred, and yet may pass its check."""
        if self.coarse is None:
            return ()
        residuals = (self._residual(self.moves, A) for A in (self.A, self._beam(-self.coarse[1])))
        given, opposite = (np.vdot(residual, self._weighted(residual)) for residual in residuals)
        return (_BACKWARDS,) if opposite < _CLEARLY_BETTER * given else ()
