"""Offsets that a whole view or a whole bin shares, eliminated by variable projection.

For any image the best offsets have a closed form, so the misfit is that of the residual less its offsets. The kinds are
eliminated in turn, each from what the others leave, which keeps the map from a residual to its weighted remainder
symmetric and positive.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, ArrayOrFloat
from feasibly.backends.base import Backend
from feasibly.backends.selector import move

_BROADEST = 6.5  # bins: the Gaussian that splits the bins' errors. Their broad part is too like an object to be told


class Offsets(NamedTuple):
    flicker: float  # the variance of a view's level, over the noise's
    fades: bool  # whether the level may also rise evenly from the first view to the last, by any amount
    slopes: bool  # whether all views may rise evenly from the first bin to the last
    stripes: np.ndarray | None  # for each bin, the share of its mean residual that may be put down to its gain


_NONE = Offsets(0.0, fades=False, slopes=False, stripes=None)


class _Levels(NamedTuple):
    shares: Array  # (views, slices, 1): the part of a view's weighted sum that is its offset
    trends: Array  # (trends, views, slices, bins): each less the levels that it would be taken for, and of unit length

    def of(self, xp: Any, weighted: Array) -> Array:
        offsets = self.shares * xp.sum(weighted, axis=2, keepdims=True)
        for k in range(self.trends.shape[0]):
            offsets = offsets + self.trends[k, ...] * xp.sum(self.trends[k, ...] * weighted, axis=(0, 2), keepdims=True)
        return offsets


class _Stripes(NamedTuple):
    """A banded matrix for each slice, from the bins' weighted sums to their offsets."""

    columns: Array  # (bins, diagonals)
    entries: Array  # (bins, diagonals, slices)


class Elimination(NamedTuple):
    levels: _Levels | None
    stripes: _Stripes | None

    def offsets_in(self, backend: Backend, residual: Array, weights: Array | None) -> Array:
        """For a sinogram or a stack of them."""
        xp, shape = backend.xp, tuple(residual.shape)
        stack = xp.reshape(residual, (shape[0], -1, shape[-1]))

        def weighted(values: ArrayOrFloat) -> Array:
            values = xp.broadcast_to(values, stack.shape)
            return values if weights is None else xp.reshape(xp.broadcast_to(weights, shape), stack.shape) * values

        def levels(values: Array) -> ArrayOrFloat:
            return 0.0 if self.levels is None else self.levels.of(xp, weighted(values))

        offsets = levels(stack)
        if self.stripes is not None:
            sums = xp.sum(weighted(stack - offsets), axis=0).T
            stripes = xp.sum(self.stripes.entries * backend.gather(sums, self.stripes.columns), axis=1).T
            offsets = offsets + (stripes - levels(stripes))
        return xp.reshape(xp.broadcast_to(offsets, stack.shape), shape)


def _levels(offsets: Offsets, weights: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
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
    return shares, [levelled(trend).astype(weights.dtype) for trend in trends]


def _all_levels(backend: Backend, each: Sequence[Offsets], weights: np.ndarray, real: Any) -> _Levels:
    found = [_levels(kinds, weights[:, k]) for k, kinds in enumerate(each)]
    patterns = np.zeros((max(len(trends) for _, trends in found), *weights.shape), weights.dtype)
    for k, (_, trends) in enumerate(found):
        patterns[: len(trends), :, k] = np.reshape(trends, (-1, *weights[:, k].shape))
    return _Levels(
        move(backend, np.stack([shares for shares, _ in found], axis=1), real), move(backend, patterns, real)
    )


def _stripes(backend: Backend, each: Sequence[Offsets], weights: np.ndarray, real: Any) -> _Stripes:
    by_slice = [np.zeros(weights.shape[2]) if kinds.stripes is None else kinds.stripes for kinds in each]
    shares = np.stack(by_slice, axis=1)
    reach, totals = round(3 * _BROADEST), weights.sum(0, np.float64).T
    blur = np.exp(-0.5 * (np.arange(-reach, reach + 1) / _BROADEST) ** 2)
    fine = np.eye(len(blur))[reach] - blur / blur.sum()
    kernel = np.convolve(fine, fine) / np.abs(np.fft.rfft(fine, 1024)).max() ** 2
    columns = np.lib.stride_tricks.sliding_window_view(
        np.pad(np.arange(len(shares)), 2 * reach, "symmetric"), len(kernel)
    )
    scales = np.sqrt(shares / np.where(totals > 0, totals, np.inf))
    return _Stripes(
        move(backend, columns.astype(np.int32)),
        move(backend, scales[:, None] * kernel[:, None] * scales[columns], real),
    )


def elimination(backend: Backend, offsets: Any, weights: np.ndarray, real: Any) -> Elimination:
    """For the `Offsets` of a sinogram, or a tuple of those of a stack's slices, where None stands for none."""
    each = [kinds or _NONE for kinds in ([offsets] if isinstance(offsets, Offsets) else offsets)]
    weights = weights.reshape(len(weights), len(each), -1)
    return Elimination(
        _all_levels(backend, each, weights, real) if any(any(kinds[:3]) for kinds in each) else None,
        _stripes(backend, each, weights, real) if any(kinds.stripes is not None for kinds in each) else None,
    )
