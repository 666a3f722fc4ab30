"""Errors that a whole view shares, as unknowns beside the image.

For any image the best offsets have a formula, so they are eliminated: the misfit is that of the residual less its
offsets (variable projection).
"""

from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.selector import move


class Offsets(NamedTuple):
    flicker: float  # the variance of a view's level, over the noise's
    fades: bool  # whether the level may also rise evenly from the first view to the last, by any amount
    slopes: bool  # whether all views may rise evenly from the first bin to the last


class Elimination(NamedTuple):
    shares: Array  # (views, 1): the part of a view's weighted sum that is its offset
    patterns: Array  # (trends, views, bins): each less the levels that it would be taken for, and of unit length

    def offsets_in(self, xp: Any, residual: Array, weights: Array | None) -> Array:
        weighted = residual if weights is None else weights * residual
        offsets = self.shares * xp.sum(weighted, axis=1, keepdims=True)
        for k in range(self.patterns.shape[0]):
            offsets = offsets + self.patterns[k, ...] * xp.sum(self.patterns[k, ...] * weighted)
        return offsets


def elimination(backend: Backend, offsets: Offsets, weights: np.ndarray, real: Any) -> Elimination:
    shares = offsets.flicker / (1 + offsets.flicker * weights.sum(1, np.float64, keepdims=True))

    def levelled(values: np.ndarray) -> np.ndarray:
        return values - shares * np.sum(weights * values, axis=1, keepdims=True)

    trends: list[np.ndarray] = []
    for ramp, is_free in zip(np.indices(weights.shape, float), (offsets.fades, offsets.slopes), strict=True):
        ramp -= ramp.mean()
        for other in trends:
            ramp -= other * np.sum(weights * levelled(other) * ramp)
        if is_free and (size := np.sum(weights * levelled(ramp) * ramp)) > 0:
            trends.append(ramp / np.sqrt(size))
    patterns = np.reshape([levelled(trend) for trend in trends], (-1, *weights.shape))
    return Elimination(move(backend, shares, real), move(backend, patterns, real))
