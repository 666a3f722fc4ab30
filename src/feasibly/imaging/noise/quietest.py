"""The most noise that a picture can hold, whatever it shows.

A scene only ever makes small values rarer (Anderson's inequality). So in any linear transform, the share of small
coefficients bounds the noise from above. Small windows show it between the strokes of print, and periodograms between
the peaks of a lattice. The constants were chosen on seeds below 1000 of bench/unusual.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from feasibly.operators.patches import SIDE

WHITE = np.ones((SIDE, SIDE))
_TILE = 64
_MOST_TILES = 3  # along each axis
_WINDOWS = ((1, 2), (2, 1), (2, 2), (1, 6), (6, 1), (3, 3))
_PERIODOGRAMS = (64, 32, 16)  # their sides
_SHARE = 0.04  # the quantile that is compared with that of noise
_FEWEST = 20  # values below it
_LOWEST = 1.5  # cycles a window
_HIGHEST = 0.3  # cycles a pixel, up to which a model of correlated noise can be taken at its word
_LEAST_UNCLIPPED = 0.6  # of a window
_CORNERS = 0.5  # cycles a pixel, beyond which a scene has least


class Sample(NamedTuple):
    """Tiles of a picture as (tiles, rows, columns), with NaN where there is no noise to be seen."""

    tiles: np.ndarray
    clipped: np.ndarray  # these have lost their noise too, but a periodogram needs them
    step: float  # between the levels that the samples were rounded to
    variances: np.ndarray | None = None  # the model's, for each sample, as factors on those of the DCT


def tiles_of(image: np.ndarray) -> np.ndarray:
    """From all over an image whose last axes are planes, rows and columns. The tiles take the place of the planes."""
    sizes = image.shape[-2:]
    shape = tuple(min(size, _TILE) for size in sizes)
    counts = [min(round(size / side), _MOST_TILES) for size, side in zip(sizes, shape, strict=True)]
    starts = (np.linspace(0, size - side, 2 * k + 1)[1::2] for size, side, k in zip(sizes, shape, counts, strict=True))
    rows, columns = np.array([*itertools.product(*starts)], int).T
    # Both phases along each axis, so that some windows lie within the cells of a code.
    rows, columns = (np.maximum(at - np.arange(len(at)) % 2, 0) for at in (rows, columns))
    planes = np.linspace(0, image.shape[-3] - 1, len(rows)).astype(int)
    return np.lib.stride_tricks.sliding_window_view(image, shape, axis=(-2, -1))[..., planes, rows, columns, :, :]


def _cut(tiles: np.ndarray, height: int, width: int, *, small: bool = False) -> np.ndarray:
    """Windows that do not overlap, as (windows, rows, columns). Small ones are summed faster with the windows last."""
    down, across = tiles.shape[1] // height, tiles.shape[2] // width
    parts = tiles[:, : down * height, : across * width].reshape(len(tiles), down, height, across, width)
    if small:
        return parts.transpose(2, 4, 0, 1, 3).copy().reshape(height, width, -1)
    return parts.swapaxes(2, 3).reshape(-1, height, width)


class _Frequencies(NamedTuple):
    """Those of a square window, in the order of `rfft2`."""

    down: np.ndarray  # interpolates from those of a block's DCT
    across: np.ndarray
    radii: np.ndarray  # in cycles a pixel, and 0 for the columns that have real coefficients among them

    def power(self, dct_variances: np.ndarray) -> np.ndarray:
        return self.down @ dct_variances @ self.across.T


@functools.cache
def _frequencies(side: int) -> _Frequencies:
    axes = np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)[:, None]
    down, across = (
        np.maximum(1 - np.abs(np.minimum(2 * SIDE * np.abs(f), SIDE - 1) - np.arange(SIDE)), 0) for f in axes
    )
    radii = np.hypot(axes[0], axes[1].T)
    radii[:, [0, -1]] = 0
    return _Frequencies(down, across, radii)


@functools.cache
def _lags(height: int, width: int) -> tuple[np.ndarray, ...]:
    """The rows and the columns between each two samples of a window."""
    return tuple(np.subtract.outer(index.ravel(), index.ravel()) for index in np.indices((height, width)))


def _over_chance(powers: np.ndarray, freedom: int, quantile: float = _SHARE) -> float:
    """The ratio of a low quantile to that of a chi-squared variable with a mean of 1. NaN is left out."""
    from scipy.special import gammaincinv

    powers = powers[~np.isnan(powers)]
    rank = max(int(quantile * len(powers)), _FEWEST)
    if rank > len(powers) - _FEWEST:
        return np.inf
    # By chance, a share that is counted may be three of its standard errors too large.
    share = (rank - min(3 * rank**0.5, rank / 2)) / len(powers)
    return float(np.partition(powers, rank)[rank] / (2 * gammaincinv(freedom / 2, share) / freedom))


def _small_windows(sample: Sample) -> Iterator[float]:
    """For each shape, the variance of white noise that would leave so many windows so calm."""
    tiles = np.where(sample.clipped, np.nan, sample.tiles)
    for height, width in _WINDOWS:
        windows, freedom = _cut(tiles, height, width, small=True), height * width - 1
        # Rounding makes samples equal that were not.
        powers = np.square(windows - windows.mean(axis=(0, 1))).sum(axis=(0, 1)) / freedom + sample.step**2 / 6
        powers /= 1 if sample.variances is None else _cut(sample.variances, height, width, small=True).mean(axis=(0, 1))
        yield _over_chance(powers, freedom)


def _periodograms(sample: Sample) -> Iterator[tuple[int, np.ndarray]]:
    """Their sides, and their powers as (windows, frequencies down, frequencies across)."""
    from scipy.fft import rfft2

    for side in _PERIODOGRAMS:
        windows, unclipped = _cut(sample.tiles, side, side), 1 - _cut(sample.clipped, side, side).mean(axis=(1, 2))
        means = windows.mean(axis=(1, 2), keepdims=True)
        if not (whole := ~np.isnan(means.ravel()) & (unclipped > _LEAST_UNCLIPPED)).any():
            continue
        taper = np.outer(*[np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2] * 2).astype(windows.dtype)
        weights = (
            np.sum(taper**2) if sample.variances is None else np.tensordot(_cut(sample.variances, side, side), taper**2)
        )
        waves = rfft2((windows - means)[whole] * taper)
        powers = (waves.real**2 + waves.imag**2) / (weights * unclipped)[whole, None, None].astype(windows.dtype)
        yield side, powers


class Ceiling:
    """The largest multiples of a model's noise that a sample allows. They are infinite if it is too small to tell."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.windows, self.periodograms = sample, [*_small_windows(sample)], [*_periodograms(sample)]

    def in_small_windows(self, dct_variances: np.ndarray) -> float:
        covariance = np.fft.irfft2(_frequencies(2 * SIDE).power(dct_variances))
        shares = []
        for (height, width), power in zip(_WINDOWS, self.windows, strict=True):
            rows, columns = _lags(height, width)
            shares.append(power * (1 - 1 / len(rows)) / (covariance[0, 0] - covariance[rows, columns].mean()))
        return float(min(shares)) ** 0.5

    def in_periodograms(
        self, dct_variances: np.ndarray, lowest: float, highest: float, quantile: float = _SHARE
    ) -> float:
        """Between these frequencies."""
        shares = [np.inf]
        for side, powers in self.periodograms:
            frequencies = _frequencies(side)
            band = (max(lowest, _LOWEST / side) < frequencies.radii) & (frequencies.radii < highest)
            expected = frequencies.power(dct_variances / (unit := dct_variances.max()))[band].astype(powers.dtype)
            shares.append(_over_chance(powers[:, band] / expected, 2, quantile) / unit)
        return float(min(shares)) ** 0.5

    def over(self, dct_variances: np.ndarray) -> float:
        highest = _HIGHEST if np.ptp(dct_variances) else 1
        return min(self.in_small_windows(dct_variances), self.in_periodograms(dct_variances, 0, highest))

    def in_finest_detail(self) -> float:
        """For white noise of level 1, where a smooth or blurred scene has least."""
        tiles = np.where(self.sample.clipped, np.nan, self.sample.tiles)
        detail = np.diff(np.diff(tiles, 2, axis=1), 2, axis=2)[:, ::2, ::2] / 6
        return min(
            _over_chance(detail**2 + self.sample.step**2 / 600, 1) ** 0.5, self.in_periodograms(WHITE, _CORNERS, 1)
        )
