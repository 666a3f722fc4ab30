"""What becomes of a model of a picture's noise that is louder than the picture's quietest parts allow.

It is lowered, or replaced by white noise or by speckle. The constants were chosen on seeds below 1600 of bench/unusual.
"""

import numpy as np

from feasibly.imaging.noise.levels import speckle_curve
from feasibly.imaging.noise.pictures import NoiseSurvey
from feasibly.imaging.noise.quietest import WHITE, Ceiling, Sample, tiles_of
from feasibly.imaging.samples import level_step
from feasibly.operators.patches import SIDE

_MARGIN = 0.85  # a ceiling below this share of a model's level refutes it, and the truth is about as far below that
_FAR_OFF = 0.45  # below this share, the model has followed the scene, and nothing of it is kept
_SLOPING = 1.25  # times the ceiling in the finest detail: if all others are higher, that may still be the scene
_CROWDED = 2.0  # the median amplitude of a periodogram over its floor, from which the floor may be the scene's too
_LEVEL = 1.03  # the same over the finest detail, below which it is plainly noise
_LEAST_SPECKLE = 0.22  # the standard deviation of the logarithm. Additive noise that strong makes samples negative.
_MOST_CONTRAST = 1.2  # a single look has 1, and its long tail is best met with a little more
_MOST_ZEROS = 0.1  # the share of the samples that are black in a picture with speckle
# A camera wipes the noise from flat areas, and its model is louder than the noise on purpose. In simulated photos the
# ceiling is down to 0.09 of the model where they are half black, and seldom below 0.2 elsewhere.
_FAR_BELOW_SPARED = 0.07
_FAR_BELOW_LOUD = 0.2
_WIPED = 0.6  # the usual share
_FEWEST_LEVELS = 32  # in a picture's range: a larger step is not from rounding


def _white(part: NoiseSurvey, ceiling: Ceiling) -> NoiseSurvey:
    """At the ceiling if that is a floor of noise. If it may still be the scene, then well below, and not trusted."""
    broad, finest = ceiling.over(WHITE), ceiling.in_finest_detail()
    level = min(broad, finest)
    # A scene that fills most of the spectrum may fill the rest with its harmonics, unless it leaves calm places too.
    has_room = ceiling.in_small_windows(WHITE) < _SLOPING * level
    is_floor = broad < _SLOPING * finest and (has_room or ceiling.in_periodograms(WHITE, 0, 1, 0.5) < _CROWDED * level)
    variance = (_MARGIN * level / (1 if is_floor else 2)) ** 2
    dct_variances = np.full_like(part.dct_variances, variance)
    return NoiseSurvey(part.channels, dct_variances, None, variance, trust=float(is_floor), is_flat=True)


def _is_plain(ceiling: Ceiling) -> bool:
    """Whether half the spectrum lies on the floor, or calm places between strokes lie far below the finest detail."""
    finest = ceiling.in_finest_detail()
    return (
        ceiling.in_periodograms(WHITE, 0, 1, 0.5) < _LEVEL * finest
        or _SLOPING * ceiling.in_small_windows(WHITE) < finest
    )


def _as_speckle(part: NoiseSurvey, sample: Sample) -> NoiseSurvey | None:
    """Speckle's small differences are commoner than normal ones, but in the logarithm it is even and nearly normal."""
    from scipy.special import polygamma

    values = sample.tiles[~np.isnan(sample.tiles)]
    if len(part.dct_variances) > 1 or values.min() < 0 or np.mean(values == 0) > _MOST_ZEROS:
        return None
    logs = Ceiling(Sample(np.log(np.maximum(sample.tiles, values[values > 0].min())), sample.clipped, 0.0))
    least, most = sorted([logs.over(WHITE), logs.in_finest_detail()])
    # The floor must be plain, unless the calm blocks' variance rises with their brightness too.
    if not (_LEAST_SPECKLE < least < np.inf and (part.photon or most < _SLOPING**2 * least)):
        return None
    # The variance of a gamma variable's logarithm is the trigamma function of the number of looks.
    contrasts = np.linspace(0.1, _MOST_CONTRAST, 23)
    contrast = np.interp(least**2, polygamma(1, contrasts**-2), contrasts)
    curve = speckle_curve(2 * float(values.max()), float(contrast))
    return NoiseSurvey(part.channels, np.ones_like(part.dct_variances), curve, is_flat=True)


def _scaled(part: NoiseSurvey, share: float) -> NoiseSurvey:
    return part._replace(dct_variances=share**2 * part.dct_variances, most=share**2 * part.most)


def _for_a_camera(part: NoiseSurvey, ceiling: Ceiling) -> NoiseSurvey:
    share = ceiling.over(part.dct_variances[0])
    loudness = part.dct_variances[0].mean() ** 0.5 / part.spared
    if share < (_FAR_BELOW_LOUD if loudness > 1 else _FAR_BELOW_SPARED):
        return _white(part, ceiling)
    return _scaled(part, min(max(share / _WIPED, 1 / loudness), 1))


def _below_ceiling(part: NoiseSurvey, sample: Sample, brightness: np.ndarray) -> NoiseSurvey:
    from scipy.ndimage import uniform_filter

    known, dct_variances = ~np.isnan(sample.tiles), part.dct_variances[0]
    if not (known.any() and dct_variances.min() > 0):
        return part
    if not sample.step / 2 < part.photon < 2 * sample.step:  # else the levels are counts, however few
        sample = sample._replace(step=min(sample.step, float(np.ptp(sample.tiles[known])) / _FEWEST_LEVELS))
    if part.spared:
        return _for_a_camera(part, Ceiling(sample))
    variances = None
    if part.curve is not None:
        sums, counts = (uniform_filter(values, (1, 5, 5)) for values in (np.nan_to_num(brightness), 1.0 * known))
        variances = part.curve(sums / np.maximum(counts, 0.01)).astype(brightness.dtype)
    ceiling = Ceiling(sample._replace(variances=variances))
    share = ceiling.over(dct_variances)
    if share >= _MARGIN or (part.shown is not None and ceiling.over(part.shown.reshape(SIDE, SIDE)) >= _MARGIN):
        if part.trust or variances is not None:
            return part
        white = _white(part, ceiling)  # a floor near the level that the calm blocks gave settles their doubt
        return white if white.trust and (white.variance < _CROWDED**2 * part.variance or _is_plain(ceiling)) else part
    if (speckle := _as_speckle(part, sample)) is not None:
        return speckle
    white = _white(part, ceiling if variances is None else Ceiling(sample))
    if share >= _FAR_OFF and (part.photon or (not white.trust and (part.curve is not None or np.ptp(dct_variances)))):
        return _scaled(part, share)
    return white


def below_ceiling(
    surveys: list[NoiseSurvey], image: np.ndarray, flat: np.ndarray | None, basis: np.ndarray
) -> list[NoiseSurvey]:
    """The surveys, less what the picture refutes. `flat` areas are left out; with None, they show a lack of noise."""
    tiles, step, found = tiles_of(image), level_step(image), []
    clipped = np.zeros(tiles.shape, bool)
    if flat is not None:
        tiles, clipped = np.where(tiles_of(flat), np.nan, tiles), np.isin(tiles, [np.nanmin(image), np.nanmax(image)])
    for part in surveys:
        mixture, channels = basis[part.channels, part.channels][0].astype(tiles.dtype), tiles[part.channels]
        sample = Sample(np.tensordot(mixture, channels, 1), clipped[part.channels].max(axis=0), step)
        found.append(_below_ceiling(part, sample, channels.mean(axis=0)))
    return found
