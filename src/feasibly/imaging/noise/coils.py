"""The noise of MRI's coils, from the outer part of k-space."""

from typing import Any

import numpy as np

_OUTER = 0.1  # of the measured samples
_UNEQUAL = 1.5  # how far the mixtures' variances must spread, beyond chance, before they are evened out


def _covariance(kspace: np.ndarray, sampled: np.ndarray, share: tuple[float, float]) -> tuple[np.ndarray, int]:
    """Of the samples between two quantiles of the radius; and their number."""
    radius: Any = np.hypot(*np.ix_(*(np.linspace(-1, 1, n) for n in sampled.shape)))
    inner, outer = np.quantile(radius[sampled], share)
    ring = sampled & (radius >= inner) & (radius <= outer)
    values = kspace[:, ring].astype(np.complex128)
    # A spike would otherwise pass for noise in one mixture of the coils.
    sizes = np.sum(np.abs(values) ** 2, axis=0)
    values = values[:, sizes <= 25 * np.median(sizes)]
    return values @ values.conj().T / max(values.shape[1], 1), values.shape[1]


def coil_noise(kspace: np.ndarray, sampled: np.ndarray) -> tuple[float, float, np.ndarray | None]:
    """The root mean square of a sample's noise; the same after whitening; and the matrix that whitens, if one is due.

    The signal out there lies mostly along a few mixtures of the coils. It falls with the radius and noise does not.
    """
    outer, count = _covariance(kspace, sampled, (1 - _OUTER, 1))
    powers, mixtures = np.linalg.eigh(outer)
    level = float(np.sqrt(max(np.median(powers), 0)))
    if len(kspace) == 1 or count < 8 * len(kspace) or not powers[0] > 0:
        return level, level, None
    further_in = _covariance(kspace, sampled, (0.4, 0.6))[0]
    rises = np.real(np.sum(mixtures.conj() * (further_in @ mixtures), axis=0)) / powers
    # Where the power is at least three times as much further in, it is all signal, and the usual level stands in.
    noisy = np.clip((3 - rises) / 1.8, 0, 1)
    powers = np.where(powers > level**2, np.maximum(noisy * powers, level**2), np.maximum(powers, level**2 / 30))
    chance = ((1 + (len(kspace) / count) ** 0.5) / (1 - (len(kspace) / count) ** 0.5)) ** 2
    if powers.max() < _UNEQUAL * chance * powers.min():
        return level, level, None
    whitening = (mixtures * (level / np.sqrt(powers))) @ mixtures.conj().T
    return float(np.sqrt(powers.mean())), level, whitening.astype(kspace.dtype)
