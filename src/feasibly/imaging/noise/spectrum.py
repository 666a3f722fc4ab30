"""Spatially correlated noise: how much of the calmest blocks' DCT power is noise, frequency by frequency.

Toward low frequencies the power of noise levels off, and that of texture rises ever faster. Noise is also the same
in the calmest blocks as in many others, and texture is not.
"""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.noise.blocks import RING, SQUARED_RADII, by_ring, calm_count, calm_power

_STEEP = 20.0  # a rise from ring 6 to ring 3 that white noise on a texture does not show
_EVEN = 0.85  # the least ratio of the calmest blocks' power to the next ones' in pure noise
# JPEG rounds the high frequencies of calm blocks to 0, but leaves errors of about this share of ring 3 in the others.
_ROUNDED_AWAY = 0.3
_MOST_ALIKE = 0.42  # the share of blocks like the calmest, which textures seldom exceed and grain does
_TOO_EVEN = 0.85  # the scatter of the blocks' power over that of normal noise, below which they show a pattern
_DIP = 0.45  # below this share of the power in ring 2 or 3, ring 1 shows a pattern: no sharpening goes so far
_SLOWING = 0.6  # the most that a low ring's slope may be, as a share of the one above


class Spectrum(NamedTuple):
    dct_variances: np.ndarray  # of a block's 64 coefficients
    white: float  # their variance, if the noise is taken to be white
    most: float  # the calmest blocks' power in ring 2, noise or not
    trust: float  # from 0 to 1, that what is not white in them is noise
    is_flat: bool = False  # whether they are plainly white, and not just taken to be
    is_even: bool = False  # whether they are not white, and so many others are like them that it cannot be texture
    shown: np.ndarray | None = None  # `dct_variances` less what was added for errors that the calm blocks do not show


def _ramp(value: float, none: float, full: float) -> float:
    return float(np.clip((value - none) / (full - none), 0, 1))


def _as_calm(power: np.ndarray, rings: np.ndarray) -> float:
    """The share of the blocks that are like the calmest."""
    middle = (RING >= 2) & (RING <= 4)
    share = np.mean(power @ (middle / rings[RING]) < 1.6 * middle.sum())
    return float(share - 1.5 * calm_count(len(power)) / len(power))  # the calmest and their overlaps are so in any case


def _is_pattern(power: np.ndarray, rings: np.ndarray) -> bool:
    """Ridges and weaves lack low frequencies, or have the same amplitude everywhere. Noise does neither."""
    detail = 1.0 * (RING > 0)
    by_chance = 2 * (power.mean(axis=0) ** 2 @ detail)
    return bool(rings[1] < _DIP * rings[2:4].max() or np.var(power @ detail) < _TOO_EVEN**2 * by_chance)


def _trust(as_calm: float, rings: np.ndarray) -> float:
    """Either of two signs will do. The ends of the ramps were chosen on crops with and without such noise."""
    low_rise, high_rise = rings[2] / rings[3], rings[4] / rings[5]
    # Power that rises at one steep rate all the way down is a scene's, however even it is.
    is_power_law = _ramp(low_rise, 2.7, 3.4) * (rings[1] / rings[2] > low_rise > high_rise / 2)
    return (1 - is_power_law / 2) * max(
        _ramp(as_calm, 0.22, 0.55),
        _ramp(low_rise, 2.9, 2.2) * _ramp(low_rise / high_rise, 0.9, 0.6),
    )


def noise_spectrum(power: np.ndarray) -> Spectrum:
    """From the blocks of one channel."""
    calmest, next_calmest = calm_power(power)
    rings = by_ring(calmest)
    evenness = rings[6] / by_ring(next_calmest)[6]
    white = min(rings[6], (rings[5] + rings[6]) / 2) * min(1, evenness / _EVEN) ** 1.5
    white *= max(min(1, 1.3 * rings[6] / rings[4]) ** 2, 0.2)  # a texture that rises so fast reaches the top ring too
    # slopes[r] is the growth of the log power from ring r + 1 to ring r, for each unit of squared frequency.
    slopes = -np.diff(np.log(rings)) / np.diff(SQUARED_RADII)
    steep = rings[3] > _STEEP * rings[6]
    rolls_off = rings[5] / rings[6] > max(2, 1.15 * rings[4] / rings[5])  # as after demosaicing
    if not (steep or rolls_off) and (rings[4] < 1.1 * rings[6] or slopes[3] > 1.5 * max(slopes[4:])):
        return Spectrum(np.full(len(RING), white), white, rings[2], 1.0, rings[4] < 1.25 * rings[6])

    accepted, most = rings.copy(), np.inf if steep else 1.5 * max(slopes[4:])
    for ring in (3, 2, 1, 0):
        slope = min(slopes[ring], most) if ring else most / 2
        accepted[ring] = accepted[ring + 1] * np.exp(slope * (SQUARED_RADII[ring + 1] - SQUARED_RADII[ring]))
        most = max(slope, 0) * _SLOWING
    # Within a ring the measured shape stands, as scanning and mosaics favour some directions.
    shape = np.where(RING > 2, np.maximum(calmest / rings[RING], 0.1), 1) ** 0.75
    dct_variances = np.maximum(accepted[RING] * shape, _ROUNDED_AWAY * accepted[3])
    as_calm = _as_calm(power, rings)
    trust = 0.0 if _is_pattern(power, rings) else _trust(as_calm, rings)
    dct_variances = white + trust**2 * (dct_variances - white)
    is_even, shown = (
        trust > 0.5 and as_calm > _MOST_ALIKE,
        np.where(RING > 2, np.minimum(dct_variances, calmest), dct_variances),
    )
    return Spectrum(dct_variances, white, rings[2], trust if rings[4] > 2 * rings[6] else 1.0, False, is_even, shown)
