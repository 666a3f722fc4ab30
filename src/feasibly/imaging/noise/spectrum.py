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
_COLOUR_ROUNDED_AWAY = 0.75  # the same for a camera's JPEG, whose thinned chroma also errs by half as much as that
_SLOWING, _CHROMA_SLOWING = 0.6, 2.5  # the most that a low ring's slope may be, as a share of the one above


class Spectrum(NamedTuple):
    dct_variances: np.ndarray  # of a block's 64 coefficients
    most: float  # the calmest blocks' power in ring 2, noise or not
    trust: float  # from 0 to 1, that what is not white in them is noise
    is_flat: bool = False  # whether they are plainly white, and not just taken to be


def _ramp(value: float, none: float, full: float) -> float:
    return float(np.clip((value - none) / (full - none), 0, 1))


def _trust(power: np.ndarray, rings: np.ndarray, evenness: np.ndarray, pixels: int) -> float:
    """Any of three signs will do. The ends of the ramps were chosen on crops with and without such noise."""
    middle = (RING >= 2) & (RING <= 4)
    as_calm = np.mean(np.mean(power[:, middle] / rings[RING[middle]], axis=1) < 1.6)
    as_calm -= 1.5 * calm_count(len(power)) / len(power)  # the calmest blocks and their overlaps are so in any case
    low_rise, high_rise = rings[2] / rings[3], rings[4] / rings[5]
    # Power that rises at one steep rate all the way down is a scene's, however even it is.
    is_power_law = _ramp(low_rise, 2.7, 3.4) * (rings[1] / rings[2] > low_rise > high_rise / 2)
    return (1 - is_power_law / 2) * max(
        _ramp(as_calm, 0.22, 0.55),
        _ramp(low_rise, 2.9, 2.2) * _ramp(low_rise / high_rise, 0.9, 0.6),
        # A small crop may hold nothing but one even texture. A large picture seldom does.
        _ramp(max(evenness[3:5]), 0.35, 0.6) * _ramp(pixels, 150**2, 270**2),
    )


def noise_spectrum(power: np.ndarray, pixels: int, brightness: Spectrum | None = None) -> Spectrum:
    """From the blocks of the brightness, or of a chroma channel, whose noise cameras blur far more."""
    (calmest, next_calmest), chroma = calm_power(power), brightness is not None
    rings = by_ring(calmest)
    evenness = rings / by_ring(next_calmest)
    white = min(rings[6], (rings[5] + rings[6]) / 2) * min(1, evenness[6] / _EVEN) ** 1.5
    white *= max(min(1, 1.3 * rings[6] / rings[4]) ** 2, 0.2)  # a texture that rises so fast reaches the top ring too
    # slopes[r] is the growth of the log power from ring r + 1 to ring r, for each unit of squared frequency.
    slopes = -np.diff(np.log(rings)) / np.diff(SQUARED_RADII)
    steep = rings[2 if chroma else 3] > _STEEP * rings[6]
    rolls_off = rings[5] / rings[6] > max(2, 1.15 * rings[4] / rings[5])  # as after demosaicing
    if not (steep or rolls_off) and (rings[4] < 1.1 * rings[6] or slopes[3] > 1.5 * max(slopes[4:])):
        return Spectrum(np.full(len(RING), white), rings[2], 1.0, rings[4] < 1.25 * rings[6])

    accepted, most = rings.copy(), np.inf if steep else 1.5 * max(slopes[4:])
    for ring in (3, 2, 1, 0):
        slope = min(slopes[ring], most) if ring else most / 2
        accepted[ring] = accepted[ring + 1] * np.exp(slope * (SQUARED_RADII[ring + 1] - SQUARED_RADII[ring]))
        most = max(slope, 0) * (_CHROMA_SLOWING if chroma and steep else _SLOWING)
    # Within a ring the measured shape stands, as scanning and mosaics favour some directions.
    shape = np.where(RING > 2, np.maximum(calmest / rings[RING], 0.1), 1) ** 0.75
    dct_variances = np.maximum(accepted[RING] * shape, _ROUNDED_AWAY * accepted[3])
    trust = _trust(power, rings, evenness, pixels) if brightness is None else brightness.trust
    if brightness is not None:  # more than this is the scene's own colour
        dct_variances = np.minimum(dct_variances, 4 * brightness.dct_variances[RING == 1].mean())
    return Spectrum(white + trust**2 * (dct_variances - white), rings[2], trust if rings[4] > 2 * rings[6] else 1.0)


def colour_dct_variances(power: np.ndarray, pixels: int) -> tuple[Spectrum, np.ndarray]:
    """The brightness's spectrum, and the variances of the DCT coefficients in all channels."""
    brightness = noise_spectrum(power[0], pixels)
    dct_variances = np.array(
        [brightness.dct_variances, *(noise_spectrum(chroma, pixels, brightness).dct_variances for chroma in power[1:])]
    )
    middle, top = by_ring(dct_variances[0])[[3, 6]]
    fine = [np.median(channel[:, RING == 4].mean(axis=1)) for channel in power]
    if len(dct_variances) > 1 and middle > 2 * top and max(fine[1:]) < 0.3 * fine[0]:
        dct_variances[0] = np.maximum(0.9 * dct_variances[0], _COLOUR_ROUNDED_AWAY * middle)
        dct_variances[1:] = np.maximum(dct_variances[1:], dct_variances[0] / 2)
    return brightness, dct_variances
