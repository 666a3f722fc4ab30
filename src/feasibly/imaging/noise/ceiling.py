"""The most noise that a picture can hold, whatever it shows.

A scene only ever makes small values rarer (Anderson's inequality). So in any linear transform, the share of small
coefficients bounds the noise from above. Small windows show it between the strokes of print, and periodograms between
the peaks of a lattice. The constants were chosen on seeds below 1000 of bench/unusual.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from feasibly.imaging.noise.pictures import NoiseSurvey
from feasibly.imaging.samples import level_step
from feasibly.operators.patches import SIDE

_WHITE = np.ones((SIDE, SIDE))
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
_MARGIN = (
    0.85  # the ceiling must be below this share of a model's level to refute it, and the truth is about as far below
)
_FAR_OFF = 0.45  # below this share, the model has followed the scene, and nothing of it is kept
_SLOPING = 1.25  # times the ceiling in the finest detail: if all others are higher, that may still be the scene
_FEWEST_LEVELS = 32  # in a picture's range: a larger step is not from rounding


class _Sample(NamedTuple):
    """Tiles of a picture as (tiles, rows, columns), with NaN where there is no noise to be seen."""

    tiles: np.ndarray
    clipped: np.ndarray  # these have lost their noise too, but a periodogram needs them
    step: float  # between the levels that the samples were rounded to
    variances: np.ndarray | None = None  # the model's, for each sample, as factors on those of the DCT


def _tiles(image: np.ndarray) -> np.ndarray:
    """From all over an image whose last axes are planes, rows and columns. The tiles take the place of the planes."""
    sizes = image.shape[-2:]
    shape = tuple(min(size, _TILE) for size in sizes)
    counts = [min(round(size / side), _MOST_TILES) for size, side in zip(sizes, shape, strict=True)]
    starts = (np.linspace(0, size - side, 2 * k + 1)[1::2] for size, side, k in zip(sizes, shape, counts, strict=True))
    rows, columns = np.array([*itertools.product(*starts)], int).T
    planes = np.linspace(0, image.shape[-3] - 1, len(rows)).astype(int)
    return np.lib.stride_tricks.sliding_window_view(image, shape, axis=(-2, -1))[..., planes, rows, columns, :, :]


def _cut(tiles: np.ndarray, height: int, width: int) -> np.ndarray:
    """Windows that do not overlap, as (their rows, their columns, windows)."""
    down, across = tiles.shape[1] // height, tiles.shape[2] // width
    parts = tiles[:, : down * height, : across * width].reshape(len(tiles), down, height, across, width)
    return parts.transpose(2, 4, 0, 1, 3).reshape(height, width, len(tiles) * down * across)


def _spectrum(dct_variances: np.ndarray, side: int) -> np.ndarray:
    """The power at a window's frequencies, in the order of `rfft2`."""
    down, across = (
        np.maximum(1 - np.abs(np.minimum(2 * SIDE * np.abs(f), SIDE - 1)[:, None] - np.arange(SIDE)), 0)
        for f in (np.fft.fftfreq(side), np.fft.rfftfreq(side))
    )
    return down @ dct_variances @ across.T


def _over_chance(powers: np.ndarray, freedom: int) -> float:
    """The ratio of a low quantile to that of a chi-squared variable with a mean of 1. NaN is left out."""
    from scipy.special import gammaincinv

    powers = powers[~np.isnan(powers)]
    rank = max(int(_SHARE * len(powers)), _FEWEST)
    if 2 * rank > len(powers):
        return np.inf
    # By chance, a share that is counted may be three of its standard errors too large.
    share = (rank - min(3 * rank**0.5, rank / 2)) / len(powers)
    return float(np.partition(powers, rank)[rank] / (2 * gammaincinv(freedom / 2, share) / freedom))


def _in_small_windows(sample: _Sample, dct_variances: np.ndarray) -> Iterator[float]:
    covariance = np.fft.irfft2(_spectrum(dct_variances, 2 * SIDE))
    tiles = np.where(sample.clipped, np.nan, sample.tiles)
    for height, width in _WINDOWS:
        windows, freedom = _cut(tiles, height, width), height * width - 1
        # Rounding makes samples equal that were not.
        powers = np.square(windows - windows.mean(axis=(0, 1))).sum(axis=(0, 1)) / freedom + sample.step**2 / 6
        powers /= 1 if sample.variances is None else _cut(sample.variances, height, width).mean(axis=(0, 1))
        rows, columns = (np.subtract.outer(index.ravel(), index.ravel()) for index in np.indices((height, width)))
        expected = (covariance[0, 0] - covariance[rows, columns].mean()) * (freedom + 1) / freedom
        yield _over_chance(powers, freedom) / expected


def _in_periodograms(sample: _Sample, dct_variances: np.ndarray, lowest: float, highest: float) -> Iterator[float]:
    """Between these frequencies."""
    from scipy.fft import rfft2

    for side in _PERIODOGRAMS:
        windows = np.moveaxis(_cut(sample.tiles, side, side), 2, 0)
        unclipped = 1 - _cut(sample.clipped, side, side).mean(axis=(0, 1))
        whole = ~np.isnan(windows).any(axis=(1, 2)) & (unclipped > _LEAST_UNCLIPPED)
        if not whole.any():
            continue
        taper = np.outer(*[np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2] * 2).astype(windows.dtype)
        powers = np.abs(rfft2((windows[whole] - windows[whole].mean(axis=(1, 2), keepdims=True)) * taper)) ** 2
        powers /= _spectrum(dct_variances, side) * np.sum(taper**2) * unclipped[whole, None, None]
        if sample.variances is not None:
            powers /= np.tensordot(taper**2 / np.sum(taper**2), _cut(sample.variances, side, side))[whole, None, None]
        # The first and the last column have real coefficients among them.
        powers = powers[..., 1:-1]
        radii = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)[1:-1])
        yield _over_chance(powers[:, (max(lowest, _LOWEST / side) < radii) & (radii < highest)], 2)


def _ceiling(sample: _Sample, dct_variances: np.ndarray) -> float:
    """The largest multiple of a model's noise that the sample allows; infinite if it is too small to tell."""
    in_periodograms = _in_periodograms(sample, dct_variances, 0.0, _HIGHEST if np.ptp(dct_variances) else 1.0)
    return float(min([*_in_small_windows(sample, dct_variances), *in_periodograms])) ** 0.5


def _in_finest_detail(sample: _Sample) -> float:
    """The same for white noise of level 1, where a smooth or blurred scene has least."""
    detail = np.diff(np.diff(np.where(sample.clipped, np.nan, sample.tiles), 2, axis=1), 2, axis=2)[:, ::2, ::2] / 6
    in_corners = _in_periodograms(sample, _WHITE, _CORNERS, 1.0)
    return float(min([_over_chance(detail**2 + sample.step**2 / 600, 1), *in_corners])) ** 0.5


def _white(part: NoiseSurvey, sample: _Sample) -> NoiseSurvey:
    broad, finest = _ceiling(sample, _WHITE), _in_finest_detail(sample)
    is_floor = broad < _SLOPING * finest
    variance = (_MARGIN * min(broad, finest) / (1 if is_floor else 2)) ** 2
    dct_variances = np.full_like(part.dct_variances, variance)
    return NoiseSurvey(part.channels, dct_variances, None, variance, trust=float(is_floor), is_flat=True)


def _below_ceiling(part: NoiseSurvey, sample: _Sample, brightness: np.ndarray) -> NoiseSurvey:
    from scipy.ndimage import uniform_filter

    shown, dct_variances = ~np.isnan(sample.tiles), part.dct_variances[0]
    if not (shown.any() and dct_variances.min() > 0):
        return part
    if not sample.step / 2 < part.photon < 2 * sample.step:  # else the levels are counts, however few
        sample = sample._replace(step=min(sample.step, float(np.ptp(sample.tiles[shown])) / _FEWEST_LEVELS))
    variances = None
    if part.curve is not None:
        sums, counts = (uniform_filter(values, (1, 5, 5)) for values in (np.nan_to_num(brightness), 1.0 * shown))
        variances = part.curve(sums / np.maximum(counts, 0.01)).astype(brightness.dtype)
    share = _ceiling(sample._replace(variances=variances), dct_variances)
    if share >= _MARGIN:
        return part
    if share >= _FAR_OFF and (part.curve is not None or np.ptp(dct_variances)):
        return part._replace(dct_variances=share**2 * part.dct_variances, most=share**2 * part.most)
    return _white(part, sample)


def below_ceiling(
    surveys: list[NoiseSurvey], image: np.ndarray, flat: np.ndarray | None, basis: np.ndarray
) -> list[NoiseSurvey]:
    """The surveys, less what the picture refutes. `flat` areas are left out; with None, they show a lack of noise."""
    tiles, step, found = _tiles(image), level_step(image), []
    clipped = np.zeros(tiles.shape, bool)
    if flat is not None:
        tiles, clipped = np.where(_tiles(flat), np.nan, tiles), np.isin(tiles, [np.nanmin(image), np.nanmax(image)])
    for part in surveys:
        mixture, channels = basis[part.channels, part.channels][0].astype(tiles.dtype), tiles[part.channels]
        sample = _Sample(np.tensordot(mixture, channels, 1), clipped[part.channels].any(axis=0), step)
        found.append(_below_ceiling(part, sample, channels.mean(axis=0)))
    return found
