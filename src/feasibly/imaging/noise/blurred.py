"""The noise that matters in a blurred picture: that at the frequencies where the signal sinks below it.

The periodogram is fitted by Whittle's likelihood as |H|^2 c f^-a + N(f), where N is white plus one of a few humps.
The PSF's zeros expose N in the middle frequencies, which cameras and JPEG do not smooth away.
"""

from typing import NamedTuple

import numpy as np

_WINDOW = 128
_MOST_WINDOWS = 5  # along each axis
_EXPONENTS = np.arange(0, 4.1, 0.5)
_WIDTHS = np.array([0, 0.5, 0.65, 0.8, 1, 1.2, 1.5, 2])  # in pixels
_LEAST_GAIN = 0.008  # in a sample's log likelihood: a scene that is not quite a power law gives a hump less
_HUMPS = (
    *(lambda f, width=width: np.exp(-((f / width) ** 2)) for width in (0.13, 0.18, 0.25, 0.35)),
    *(lambda f, width=width: np.exp(-((f / width) ** 4)) for width in (0.2, 0.3)),
    *(lambda f, width=width: 1 / (1 + (f / width) ** 2) for width in (0.05, 0.15)),
)


class SpectralFit(NamedTuple):
    white: float  # the variance, if the noise is taken to be white
    mean: float  # the variance, if it is not
    crossing: float  # the power of the noise where the signal's equals it
    is_coloured: bool
    is_exposed: bool  # whether the PSF stops some middle frequencies; if not, a hump may as well be the scene's
    exponent: float  # a: 2 to 3 for photos, and near 0 for scattered points
    width: float | None  # if the scene's spectrum is that of like Gaussian spots, their standard deviation


def _periodogram(planes: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(planes, shape, axis=(1, 2))
    counts = (min(len(planes), 3), *(min(-(-2 * n // _WINDOW), _MOST_WINDOWS) for n in windows.shape[1:3]))
    spread = (((np.arange(k) + 0.5) * n / k).astype(int) for n, k in zip(windows.shape, counts, strict=False))
    taper = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape))
    cuts = windows[np.ix_(*spread)].reshape(-1, *shape).astype(np.float64)
    cuts = (cuts - (cuts * taper).sum(axis=(1, 2), keepdims=True) / taper.sum()) * taper
    return np.mean(np.abs(np.fft.rfft2(cuts)) ** 2, axis=0) / np.sum(taper**2)


def _passed(psf: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """|H|^2 as a periodogram sees it, with its zeros partly filled by the taper."""
    down = np.exp(-2j * np.pi * np.outer(np.arange(shape[0]), np.arange(psf.shape[0])) / shape[0])
    across = np.exp(-2j * np.pi * np.outer(np.arange(shape[1]), np.arange(psf.shape[1])) / shape[1])
    power = np.abs(down @ psf @ across.T) ** 2
    for axis in (0, 1):
        power = (4 * power + np.roll(power, 1, axis) + np.roll(power, -1, axis)) / 6
    return power[:, : shape[1] // 2 + 1]


def _best_mixture(parts: np.ndarray, power: np.ndarray, counts: np.ndarray) -> tuple[int, np.ndarray, float]:
    """Of models that are each (parts, bins): the likeliest, its parts with their factors, and its cost a sample."""
    parts = parts * np.min(power / (parts + 1e-300), axis=2, keepdims=True)
    for _ in range(60):  # multiplicative updates keep the factors positive
        model = parts.sum(axis=1, keepdims=True)
        shares = parts / model * counts
        parts = parts * ((shares * power / model).sum(axis=2) / (shares.sum(axis=2) + 1e-300))[..., None]
    model = parts.sum(axis=1)
    costs = (np.log(model) + power / model) @ counts / counts.sum()
    best = int(np.argmin(costs))
    return best, parts[best], float(costs[best])


def fit_spectrum(planes: np.ndarray, psf: np.ndarray) -> SpectralFit | None:
    """From (planes, rows, columns) without gaps and a 2-D PSF. None if the picture is too small or flat."""
    shape = min(planes.shape[1], _WINDOW), min(planes.shape[2], _WINDOW)
    if min(shape) < 32:
        return None
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    kept = frequency > 2.5 / min(shape)
    frequency, passed, power = frequency[kept], _passed(psf, shape)[kept], _periodogram(planes, shape)[kept]
    if not power.min() > 0:
        return None
    # Frequencies with a like radius and a like |H| are pooled.
    keys = np.round(24 * np.sqrt(frequency)) * 100 + np.round(np.log(np.maximum(passed, 1e-9)))
    _, bins, counts = np.unique(keys, return_inverse=True, return_counts=True)
    f, passed, power = (np.bincount(bins, values) / counts for values in (frequency, passed, power))

    signals, flat = [passed * f**-a for a in _EXPONENTS], np.ones_like(f)
    best, white, white_cost = _best_mixture(np.array([[signal, flat] for signal in signals]), power, counts)
    models = np.array([[signal, flat, hump(f) + 1e-9] for signal in signals for hump in _HUMPS])
    _, parts, cost = _best_mixture(models, power, counts)
    noise = parts[1] + parts[2]
    contest = counts * parts[0] * noise / (parts[0] + noise) ** 2
    # Too low a level costs far more than too high a one, so the mean leans to the loud frequencies.
    crossing = float(np.sqrt(np.average(noise**2, weights=contest / f + 1e-300)))
    mean = float(np.average(noise, weights=counts))
    is_coloured = white_cost - cost > max(_LEAST_GAIN, 25 / counts.sum())
    is_exposed = bool(passed[f < 0.3].min() < 0.01)
    spots = np.array([[passed * np.exp(-((2 * np.pi * width * f) ** 2)), flat] for width in _WIDTHS])
    likeliest, _, spots_cost = _best_mixture(spots, power, counts)
    width = float(_WIDTHS[likeliest]) if spots_cost < white_cost + 2 / counts.sum() else None
    return SpectralFit(float(white[1, 0]), mean, crossing, is_coloured, is_exposed, float(_EXPONENTS[best]), width)
