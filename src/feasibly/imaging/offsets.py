"""Errors that a whole view or a whole bin shares, as unknowns beside the image.

For any image the best offsets have a formula, so they are eliminated: the misfit is that of the residual less its
offsets (variable projection). The kinds are eliminated in turn, each from what the others leave, which keeps the map
from a residual to its weighted remainder symmetric and positive.
"""

from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.selector import move

_BROADEST = 6.5  # bins: the Gaussian that splits the bins' errors. Their broad part is too like an object to be told


class Offsets(NamedTuple):
    flicker: float  # the variance of a view's level, over the noise's
    fades: bool  # whether the level may also rise evenly from the first view to the last, by any amount
    slopes: bool  # whether all views may rise evenly from the first bin to the last
    stripes: np.ndarray | None  # for each bin, the share of its mean residual that may be put down to its gain


class _Levels(NamedTuple):
    shares: Array  # (views, 1): the part of a view's weighted sum that is its offset
    trends: Array  # (trends, views, bins): each less the levels that it would be taken for, and of unit length

    def of(self, xp: Any, weighted: Array) -> Array:
        offsets = self.shares * xp.sum(weighted, axis=1, keepdims=True)
        for k in range(self.trends.shape[0]):
            offsets = offsets + self.trends[k, ...] * xp.sum(self.trends[k, ...] * weighted)
        return offsets


class _Stripes(NamedTuple):
    """A banded matrix, from the bins' weighted sums to their offsets."""

    columns: Array
    entries: Array


class Elimination(NamedTuple):
    levels: _Levels | None
    stripes: _Stripes | None

    def offsets_in(self, backend: Backend, residual: Array, weights: Array | None) -> Array:
        xp = backend.xp

        def weighted(values: Array) -> Array:
            return xp.broadcast_to(values, residual.shape) if weights is None else weights * values

        def levels(values: Array) -> Array:
            return 0.0 if self.levels is None else self.levels.of(xp, weighted(values))

        offsets = levels(residual)
        if self.stripes is None:
            return offsets
        sums = xp.sum(weighted(residual - offsets), axis=0)
        stripes = xp.sum(self.stripes.entries * backend.gather(sums, self.stripes.columns), axis=1)
        return offsets + (stripes - levels(stripes))


def _levels(backend: Backend, offsets: Offsets, weights: np.ndarray, real: Any) -> _Levels:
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
    return _Levels(move(backend, shares, real), move(backend, patterns, real))


def _stripes(backend: Backend, shares: np.ndarray, weights: np.ndarray, real: Any) -> _Stripes:
    reach, totals = round(3 * _BROADEST), weights.sum(0, np.float64)
    blur = np.exp(-0.5 * (np.arange(-reach, reach + 1) / _BROADEST) ** 2)
    fine = np.eye(len(blur))[reach] - blur / blur.sum()
    kernel = np.convolve(fine, fine) / np.abs(np.fft.rfft(fine, 1024)).max() ** 2
    columns = np.lib.stride_tricks.sliding_window_view(
        np.pad(np.arange(len(shares)), 2 * reach, "symmetric"), len(kernel)
    )
    scales = np.sqrt(shares / np.where(totals > 0, totals, np.inf))
    return _Stripes(
        move(backend, columns.astype(np.int32)), move(backend, scales[:, None] * kernel * scales[columns], real)
    )


def elimination(backend: Backend, offsets: Offsets, weights: np.ndarray, real: Any) -> Elimination:
    return Elimination(
        _levels(backend, offsets, weights, real) if offsets.flicker or offsets.fades or offsets.slopes else None,
        None if offsets.stripes is None else _stripes(backend, offsets.stripes, weights, real),
    )
