"""Coarse FISTA reconstructions for trial axes, and the misfit of each.

Every trial starts from nothing and takes the same steps, so that its misfit is a smooth function of the axis, and no
axis is favoured by where the search has been. The steps are FISTA's (Beck and Teboulle, 2009). The misfit is weighted
by the ramp filter, which makes a few steps enough and hides what varies slowly along the detector.
"""

import math
from collections.abc import Callable

import numpy as np

from feasibly.backends.selector import backend_named
from feasibly.imaging.ct.alignment.evidence import Estimate, Evidence
from feasibly.imaging.ct.geometry import Orbit, reach
from feasibly.operators.base import Operator

Weighting = Callable[[np.ndarray], np.ndarray]

_BLUR = 0.55  # in cells: the width of the Gaussian that makes them from bins
_STEPS = 18
_OUTSIDE = 1.4  # the image's width over the field of view's, if the object is wider than that
_STILLEST = 0.85  # any more, and the steps would not settle what is round about the axis
_ASKEW = 0.3  # radians by which the image is turned, as views along its rows would favour some axes


def grouped(angles: np.ndarray, width: float) -> np.ndarray:
    """A matrix that averages the views within each stretch of angles of this width."""
    _, groups = np.unique(np.floor((angles - angles[0]) / width + 1e-6), return_inverse=True)
    members = groups == np.arange(groups.max() + 1)[:, None]
    return (members / members.sum(axis=1, keepdims=True)).astype(np.float32)


def largest_gain(A: Operator, weighted: Weighting) -> float:
    """A bound on the largest eigenvalue of the weighted misfit's Hessian, by power iteration."""
    probe = np.random.default_rng(0).standard_normal(A.input_shape, np.float32)
    for _ in range(6):
        probe = np.asarray(A._adjoint(weighted(np.asarray(A._forward(probe / (np.linalg.norm(probe) or 1))))))
    return 1.25 * float(np.linalg.norm(probe)) or 1.0


def fista(A: Operator, y: np.ndarray, weighted: Weighting, gain: float, *, positive: bool) -> np.ndarray:
    x: np.ndarray = np.zeros(A.input_shape, np.float32)
    ahead = x
    for count in range(_STEPS):
        moved = ahead + np.asarray(A._adjoint(weighted(y - A._forward(ahead) if count else y) / gain))
        moved = np.maximum(moved, 0) if positive else moved
        x, ahead = moved, moved + count / (count + 3) * (moved - x)
    return x


class Trials:
    """The scan on a detector of fewer and wider cells, the first and last of which are left out. Axes are in bins."""

    def __init__(self, evidence: Evidence, cells: int) -> None:
        (views, orbit, *_), cells = evidence, min(cells, evidence.bins)
        self.evidence, self.width = evidence, evidence.bins / cells
        places = (np.arange(1, cells - 1) + 0.5) * self.width - 0.5
        spread = np.exp(-0.5 * ((np.arange(evidence.bins)[:, None] - places) / (_BLUR * self.width)) ** 2)
        spread, mix = (spread / spread.sum(axis=0)).astype(np.float32), grouped(orbit.angles, 3 / cells)
        self.orbit = Orbit(mix @ orbit.angles + _ASKEW, orbit.fan).binned(self.width)
        self.y = mix @ views @ spread
        scale = float(np.abs(self.y).max()) or 1.0
        self.y /= scale
        # The share of the mean view that is put down to rings.
        self.still = min(evidence.rings / (evidence.rings + evidence.noise**2 / len(views) or 1), _STILLEST)
        self.filter = self._filter(evidence.known @ spread > 0.3)
        self.total = self._size(self.y)
        variance = evidence.noise**2 * float(np.sum(mix**2)) + evidence.rings * (1 - self.still) * len(mix)
        self.noise = variance / scale**2 * float(np.sum(spread @ self.filter * spread))
        self._residuals: dict[tuple[float, int], np.ndarray] = {}
        self._gains: dict[int, float] = {}

    def _filter(self, known: np.ndarray) -> np.ndarray:
        from scipy.fft import dct

        count, steps = len(known), np.sort(self.orbit.gaps(np.pi))[:-1]
        waves, frequencies = dct(np.eye(count), axis=0, norm="ortho"), np.arange(count) / count
        # Past this frequency neighbouring views no longer overlap, and need no evening out.
        apart = min(steps.sum() / max(steps @ steps * count, 1e-9), 1.0) or 1.0
        gains = np.minimum(frequencies / apart, 1) * np.exp(-2 * frequencies**2)
        matrix = known * (waves.T * gains @ waves) * known[:, None]
        # Neither a view's level counts, nor its slope unless there is air to tell that by.
        for free in [np.ones(count), np.linspace(-1, 1, count)][: 1 + self.evidence.truncated]:
            pull = matrix @ free
            matrix -= np.outer(pull, pull) / max(free @ pull, 1e-9)
        return matrix.astype(np.float32)

    def _weighted(self, residual: np.ndarray) -> np.ndarray:
        return (residual - self.still * residual.mean(axis=0) if self.still else residual) @ self.filter

    def _size(self, residual: np.ndarray) -> float:
        return float(np.vdot(residual, self._weighted(residual)))

    def _side(self, center: float) -> int:
        width = 2 * reach(self.evidence.bins, center) / self.width * (_OUTSIDE if self.evidence.truncated else 1)
        return max(int(min(4 * math.ceil(width / 4) + 2, self.orbit.widest())), 1)

    def _residual(self, center: float, side: int) -> np.ndarray:
        if (center, side) in self._residuals:
            return self._residuals[center, side]
        y, rays = self.y, self.orbit.rays(side, self.y.shape[1], (center + 0.5) / self.width - 1.5)
        A = rays._bound(backend_named("numpy"), y.dtype)
        if side not in self._gains:
            self._gains[side] = largest_gain(A, self._weighted)
        x = fista(A, y, self._weighted, self._gains[side], positive=self.evidence.positive)
        return self._residuals.setdefault((center, side), y - A._forward(x))

    def misfits(self, center: float, shifts: tuple[float, ...] = (0,)) -> list[float]:
        """With the axis so many cells from `center`."""
        return [self._size(self._residual(center + shift * self.width, self._side(center))) for shift in shifts]

    def best_near(self, center: float) -> Estimate | None:
        """The minimum of the misfit, if there is one within a few cells."""
        side, step, at = self._side(center), self.width / 2, 0
        for _ in range(4):
            before, middle, after = (self._residual(center + (at + k) * step, side) for k in (-1, 0, 1))
            low, least, high = map(self._size, (before, middle, after))
            if least < min(low, high):
                bend = low - 2 * least + high
                shift, change = (low - high) / (2 * bend), (after - before) / 2
                # Each view pulls the axis its own way, and the scatter of those pulls gives the error.
                pulls = np.sum((middle + shift * change) * self._weighted(change), axis=1)
                error = 2 * math.sqrt(pulls @ pulls) / bend
                return Estimate(center + (at + shift) * step, step * error)
            at += 1 if high < low else -1
        return None
