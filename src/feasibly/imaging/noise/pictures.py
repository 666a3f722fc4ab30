"""The noise of a photo or a stack, as (channels, planes, rows, columns)."""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.noise.blocks import RING, cut_blocks
from feasibly.imaging.noise.blurred import SpectralFit
from feasibly.imaging.noise.colour import ColourPowers
from feasibly.imaging.noise.levels import Curve, variance_curve
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.noise.rows import row_noise, scattered_noise
from feasibly.imaging.noise.spectrum import Spectrum, noise_spectrum
from feasibly.operators.patches import SIDE, dct_matrix

_SAMPLED = 200_000  # pixels, for the channels' correlation
_MOSTLY_MISSING = 0.4  # of the samples, from which three in a row are rare
_SEAMS = 1.8  # JPEG's errors lie in the low frequencies, where they count about this many times
_CAUTION = 1.1  # too low a level costs about four times as much as one that is too high
_LEAST_UNEVEN = 0.15  # the relative spread of the variances that is worth more cautious plug-and-play rounds
_MOST_UNEVEN = 10  # within reach of a patch: with more, the steps toward the data are too inexact


class NoiseSurvey(NamedTuple):
    """The noise of channels treated together. A DCT coefficient's variance is `dct_variances` times the curve."""

    channels: slice
    dct_variances: np.ndarray  # (channels, 8, 8), after mixing them
    curve: Curve | None
    most: float = np.inf  # the calm blocks' power at middle frequencies, noise or not
    trust: float = 1.0  # that it is noise
    is_flat: bool = False  # whether the calm blocks are plainly white
    spared: float = 0.0  # for a camera's model, the level up to which it may be far louder than the quietest parts
    shown: np.ndarray | None = None  # as in `Spectrum`, for the brightness

    @property
    def variance(self) -> float:
        return float(self.dct_variances.mean())

    @property
    def photon(self) -> float:
        if self.curve is None or not self.curve.straight:
            return 0.0
        return self.variance * float(np.ptp(self.curve.variances) / np.ptp(self.curve.levels))

    @property
    def is_speckle(self) -> bool:
        return self.curve is not None and self.curve.is_speckle

    def deviations(self, brightness: np.ndarray) -> np.ndarray:
        return np.sqrt(self.variance * (np.ones_like(brightness) if self.curve is None else self.curve(brightness)))


def has_plain_alpha(image: np.ndarray) -> bool:
    """Whether there is a fourth channel that is the same everywhere, as in an opaque RGBA picture."""
    return len(image) == 4 and bool(np.fmin.reduce(image[3], axis=None) == np.fmax.reduce(image[3], axis=None))


def colour_basis(image: np.ndarray) -> np.ndarray:
    """Brightness and chroma for a photo. Channels that show different things, as dyes do, stay apart."""
    if has_plain_alpha(image):
        return np.pad(colour_basis(image[:3]), (0, 1)) + np.diag([0, 0, 0, 1])
    rows = image.reshape(len(image), -1, image.shape[-1])
    rows = rows[:, :: max(1, rows[0].size // _SAMPLED), : rows.shape[-1] // 4 * 4]

    def are_alike(run: int) -> bool:
        runs = rows.reshape(*rows.shape[:2], rows.shape[2] // run, run).sum(axis=3, dtype=np.float64)
        steps = np.nan_to_num(np.diff(runs).reshape(len(image), -1))
        products = steps @ steps.T
        return bool(products.sum() > 1.15 * np.trace(products))

    # Between runs of four pixels the signal outweighs white noise, and between single ones a camera's noise is grey.
    return dct_matrix(len(image)) if len(image) > 1 and (are_alike(4) or are_alike(1)) else np.eye(len(image))


def survey(image: np.ndarray, basis: np.ndarray, *, blurred: bool) -> list[NoiseSurvey]:
    """From a picture with NaN for gaps."""
    if has_plain_alpha(image):  # any noise leaves it as it is, and that of the colours keeps the weights even
        colours = survey(image[:3], basis[:3, :3], blurred=blurred)
        return [
            *colours,
            colours[0]._replace(channels=slice(3, 4), dct_variances=colours[0].dct_variances.mean(0, keepdims=True)),
        ]
    if len(image) > 1 and basis[0, 0] < 1:
        return [_survey(image, slice(len(image)), basis, blurred)]
    return [_survey(image[c : c + 1], slice(c, c + 1), np.ones((1, 1)), blurred) for c in range(len(image))]


def _survey(image: np.ndarray, channels: slice, basis: np.ndarray, blurred: bool) -> NoiseSurvey:
    blocks = cut_blocks(image, basis)
    colour = ColourPowers.of(blocks, image) if blocks is not None and len(image) > 1 else None
    if blocks is not None and colour is not None and (camera := colour.camera(blocks)) is not None:
        part = _surveyed(channels, None, camera.brightness, [camera.chroma] * (len(image) - 1))
        return part._replace(spared=camera.spared)
    if blocks is None or (unclipped := blocks.unclipped) is None:
        level = row_noise(image) if np.isnan(image).mean() < _MOSTLY_MISSING else scattered_noise(image)
        return NoiseSurvey(channels, np.full((len(image), SIDE, SIDE), level**2), None)
    blocks = blocks.chosen(unclipped)
    curve = variance_curve(blocks, float(np.nanmax(image)), photons_only=blurred)
    if curve is not None and not (curve.straight or curve.is_speckle) and noise_spectrum(blocks.power[0]).trust < 0.5:
        curve = None  # it has followed the texture
    if curve is not None and blocks.are_sparse:
        return NoiseSurvey(channels, np.full((len(image), SIDE, SIDE), 1.0), curve)
    if curve is not None and curve.straight:  # blocks with few photons are calm by chance
        variances = curve(blocks.means)
        blocks = blocks.chosen(variances >= min(variances.mean() / 2, np.quantile(variances, 0.6)))
    else:
        blocks = blocks.chosen(blocks.lit)
    power = blocks.power if curve is None else blocks.power / curve(blocks.means)[:, None]
    brightness, *chroma = (noise_spectrum(channel) for channel in power)
    if colour is None:
        return _surveyed(channels, curve, brightness, [])
    return _surveyed(channels, curve, *colour.by_chroma(brightness, chroma))


def _surveyed(channels: slice, curve: Curve | None, brightness: Spectrum, chroma: list[np.ndarray]) -> NoiseSurvey:
    dct_variances = np.reshape([brightness.dct_variances, *chroma], (-1, SIDE, SIDE))
    return NoiseSurvey(
        channels, dct_variances, curve, brightness.most, brightness.trust, brightness.is_flat, shown=brightness.shown
    )


def white_survey(channels: int, level: float) -> list[NoiseSurvey]:
    return [NoiseSurvey(slice(None), np.full((channels, SIDE, SIDE), level**2), None)]


def noise_of(
    image: np.ndarray, surveys: list[NoiseSurvey], *, blurred: bool, least_uneven: float = _LEAST_UNEVEN
) -> Noise:
    """The model for a picture without gaps."""
    from scipy.ndimage import maximum_filter, uniform_filter

    width = 5 if blurred else 7  # of the square whose mean is taken for a sample's brightness
    if len(surveys) == 1 and surveys[0].curve is None:
        level = surveys[0].variance ** 0.5
        return Noise(level, level, dct_variances=surveys[0].dct_variances)
    variances = np.empty(image.shape, image.dtype)
    for part in surveys:
        brightness = image[part.channels]
        brightness = brightness if part.photon or part.is_speckle else brightness.mean(axis=0, keepdims=True)
        variances[part.channels] = part.deviations(uniform_filter(brightness, (1, 1, width, width))) ** 2
    if blurred:
        variances = np.maximum(variances, maximum_filter(variances, (1, 1, 2 * SIDE - 1, 2 * SIDE - 1)) / _MOST_UNEVEN)
    mean = float(variances.mean(dtype=np.float64))
    if not mean > 0:
        return Noise(0.0, 0.0)
    dct_variances = np.concatenate(
        [(part.dct_variances + 1e-300) / (part.variance + 1e-300) * mean for part in surveys]
    )
    if blurred and variances.std(dtype=np.float64) < least_uneven * mean:
        return Noise(mean**0.5, mean**0.5, dct_variances=dct_variances)
    relative_variance = np.maximum(variances / mean, 1e-4, out=variances)
    return Noise(mean**0.5, mean**0.5, relative_variance, max(part.photon for part in surveys), dct_variances)


def noise_in_tile(image: np.ndarray, surveys: list[NoiseSurvey], whole: Noise, *, blurred: bool) -> Noise:
    """A tile's noise, with the whole picture's model of relative variance and the same corrections of its level."""
    if whole.relative_variance is None or whole.dct_variances is None:
        return whole
    in_tile = noise_of(image, surveys, blurred=blurred, least_uneven=0.0)
    louder = in_tile.level / float(whole.dct_variances.mean()) ** 0.5
    return in_tile._replace(level=whole.level * louder, effective=whole.effective * louder)


def under_blur(noise: Noise, surveys: list[NoiseSurvey], fit: SpectralFit | None, seams: float) -> Noise:
    """The calm blocks' model, corrected by the brightness's periodogram and by the variance that JPEG's seams show."""
    if fit is not None and not seams and all(part.is_flat for part in surveys):
        fit = fit._replace(is_coloured=False)  # a hump is the scene's then, as of a fence
    noise = _by_periodogram(noise, surveys, fit)
    return noise._replace(level=max(noise.level, seams**0.5), effective=max(noise.effective, _SEAMS * seams**0.5))


def _by_periodogram(noise: Noise, surveys: list[NoiseSurvey], fit: SpectralFit | None) -> Noise:
    if fit is None or noise.dct_variances is None or not noise.level:
        return noise
    brightness = noise.dct_variances[0].ravel()
    if not fit.is_exposed and np.ptp(brightness) > 0:
        return noise._replace(effective=max(noise.level, float(brightness[RING == 3].mean()) ** 0.5))
    if not (fit.is_coloured and fit.is_exposed):
        # The calm blocks may have taken texture for noise, but the periodogram's windows may miss bright places.
        level = noise.level if np.ptp(brightness) == 0 else min(noise.level, fit.white**0.5)
        if fit.white > 1.5 * level**2:  # the calm blocks are only the quietest
            level = min(fit.white**0.5, (4 if fit.is_exposed else 2) * level)
        return noise._replace(level=level, effective=level)
    most = 4 * max(part.most for part in surveys) * (1 if noise.relative_variance is None else np.inf)
    # JPEG wipes the noise from calm blocks and leaves it beside edges. Far more than they show is a wrong PSF's doing.
    return noise._replace(
        level=max(noise.level, min(fit.mean, most / 3) ** 0.5),
        effective=_CAUTION * min(fit.crossing, most) ** 0.5,
    )
