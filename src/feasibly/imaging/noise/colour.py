"""The noise of a colour photo. Scenes have little fine detail in their chroma, so that shows the kind of noise.

White noise is as strong there as in the brightness. A camera's falls steeply with frequency, and has much the same
spectrum from one camera to the next. That leaves two levels to find, for the brightness and for the chroma.
"""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.noise.blocks import RING, SLANTED, ImageBlocks
from feasibly.imaging.noise.spectrum import Spectrum, noise_spectrum
from feasibly.imaging.samples import level_step

_STEPS = 255  # of a camera's JPEG. Powers are in squared steps.
_SAMPLED = 4096  # samples, which show the step
_QUANTILES = (0.05, 0.5, 0.85)  # of the blocks: the calm, the median and the busy ones
_MID_TONES = (8, 240)  # steps: beyond them a camera has crushed its noise
_FEWEST_MID_TONES = 0.05  # of the blocks
_TO_YCBCR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])  # JFIF's
_DECODED = 0.9  # the least share of a JPEG's colours that whole numbers in YCbCr give. By chance it is a quarter.

# These lie between the values of simulated cameras and those of clean photos with a little white noise or grain.
_GREY = 500.0  # the most power of brightness over that of chroma, in ring 2
_GREY_GRAIN = 8.0  # the same, where nothing else tells of a camera
_ROUNDING = 0.1  # the most calm power of chroma in ring 6 that is only rounding
_JPEG_ROUNDING = 0.17  # the same, with JPEG's errors
_SMOOTHED = 3.4  # the least fall of the chroma's calm power from ring 4 to ring 6 that white noise does not show
_BLOTCHY = 2.4  # the least fall from ring 2 to ring 6, times the ratio of calm to median power in ring 2
_ABOVE_CHROMA = 1.5  # the most white noise that the brightness has, for each unit in the chroma
_LIKE_BRIGHTNESS = 0.3  # the chroma's share of the brightness's power in ring 4, from which channels are independent
_NEARLY_WHITE = 2.5  # the most that white noise falls from ring 3 to ring 5 after JPEG. A camera's falls by 8.
_WELL_ABOVE_ROUNDING = 4.0  # a calm power whose spectrum JPEG has not flattened

# The power of real cameras' noise in each ring, in brightness and chroma: `bench.instruments.REAL_AMPLITUDES` as the
# DCT of a block sees it.
_SHAPES = np.array([[9.9, 6.8, 5.0, 2.9, 1.0, 0.34, 0.13], [10.9, 3.9, 1.3, 0.28, 0.06, 0.03, 0.02]])
# The factors on the shapes are power laws in nine measures. They were fitted for the best PSNR on 940 crops of 25
# photos, through simulated cameras with inputs of 28 to 41 dB. Fine detail is mostly noise, and coarse detail tells how
# much of it is texture. A row has the quantile, brightness or chroma, the ring, and the exponents for the two factors.
_FINE = 7  # `SLANTED`, which comes after the rings
_MEASURES = (
    (0, 0, 1, (-0.29, -0.19)),
    (0, 0, _FINE, (0.68, 0.42)),
    (1, 0, 2, (-0.43, -0.35)),
    (1, 0, _FINE, (0.37, 0.0)),
    (2, 0, 2, (-0.20, -0.32)),
    (0, 1, 3, (-0.20, -0.19)),
    (1, 1, 1, (0.45, 0.48)),
    (1, 1, 2, (0.01, 0.77)),
    (2, 1, 1, (0.02, -0.47)),
)
_FACTORS = np.array([14.85, 251.0])
_LEAST_MEASURE = 0.03  # is added to each, as JPEG may wipe a block
_ABOVE_MEASURE = np.array(
    [4.0, 12.0]
)  # the most for a factor, over its channel's median: clean photos are not in the fit
_OVER_CALM = 1.8  # the mean power of white noise in a high ring, over its calm power
_ALL_TEXTURE = 8.0  # the calm power in ring 2 over the noise's, which under 2% of those crops exceed
_ALL_EDGES = 30.0  # the same for the median power, as in print
_LOUDEST = 16.0  # steps: the level that the brightness's model seldom exceeds in those crops
_QUIETEST = 3.0  # and seldom falls below


def _is_decoded_jpeg(pixels: np.ndarray) -> bool:
    """From (channels, pixels) in steps. A crop or a copy in another format keeps this trace of JPEG."""
    pixels = pixels[:, ((pixels > 0.5) & (pixels < _STEPS - 0.5)).all(axis=0)]
    if len(pixels) != len(_TO_YCBCR) or not pixels.size:
        return False
    misses = (np.linalg.solve(_TO_YCBCR, np.rint(_TO_YCBCR @ rgb)) - rgb for rgb in (pixels, pixels[::-1]))
    return any(np.mean(np.abs(miss).max(axis=0) < 0.51) > _DECODED for miss in misses)  # OpenCV has blue first


class CameraNoise(NamedTuple):
    brightness: Spectrum
    chroma: np.ndarray  # the variances of a block's 64 coefficients
    spared: float  # as in `NoiseSurvey`


class ColourPowers(NamedTuple):
    """Quantiles of the power in a photo's blocks, in squared steps of an 8-bit picture."""

    quantiles: np.ndarray  # (`_QUANTILES`, brightness and chroma, the rings and `_FINE`)
    step: float
    is_rounded: bool  # whether the picture has such steps, in whatever units
    is_jpeg: bool

    @classmethod
    def of(cls, blocks: ImageBlocks, image: np.ndarray) -> "ColourPowers":
        """From blocks of brightness and chroma, and the picture that they were cut from."""
        some = np.array([channel.flat[:: 1 + image.size // _SAMPLED * 2] for channel in image], np.float64)
        least = max(float(np.nanmax(image)), -float(np.nanmin(image))) / _STEPS
        gap = level_step(some)
        step, bands = max(gap, least), np.column_stack([np.eye(RING.max() + 1)[RING], SLANTED])
        is_rounded = gap > 0.99 * least
        is_jpeg = is_rounded and _is_decoded_jpeg(some / step)
        chosen = (_MID_TONES[0] * step < blocks.means) & (blocks.means < _MID_TONES[1] * step)
        chosen = chosen if is_jpeg and chosen.mean() > _FEWEST_MID_TONES else blocks.lit
        means = (blocks.power @ (bands / bands.sum(axis=0)))[:, chosen] / step**2
        means = np.sort(np.stack([means[0].T, means[1:].mean(axis=0).T]))
        quantiles = np.array([means[..., int(share * means.shape[-1])] for share in _QUANTILES]) + 1e-3
        return cls(quantiles, step, is_rounded, is_jpeg)

    @property
    def _are_independent(self) -> bool:
        """Whether the channels each have noise of their own. Demosaicing makes a camera's fine noise grey."""
        brightness, chroma = self.quantiles[0, :, 4]
        return bool(chroma > max(_LIKE_BRIGHTNESS * brightness, _WELL_ABOVE_ROUNDING))

    @property
    def _may_show_a_camera(self) -> bool:
        (brightness, calm), median = self.quantiles[0], self.quantiles[1, 1]
        if brightness[2] > (_GREY if self.is_jpeg else _GREY_GRAIN) * median[2] or self._are_independent:
            return False
        # Rounding is white, and may hide the fall. Blotches show even then, and are more even than a scene's colours.
        is_blotchy = self.is_rounded and calm[2] ** 2 > _BLOTCHY * calm[6] * median[2]
        return bool(is_blotchy or calm[4] > _SMOOTHED * calm[6] or (self.is_jpeg and calm[6] < 2 * _JPEG_ROUNDING))

    def camera(self, blocks: ImageBlocks) -> CameraNoise | None:
        """None if the picture shows no camera's noise."""
        if not self._may_show_a_camera:
            return None
        (calm, median, _), measured = self.quantiles, noise_spectrum(blocks.power[0, blocks.lit])
        if not (self.is_jpeg or calm[1, 6] < _JPEG_ROUNDING or measured.is_even):
            return None  # a colourful texture with a little white noise has much the same chroma
        laws = [(self.quantiles[q, c, ring] + _LEAST_MEASURE) ** np.array(powers) for q, c, ring, powers in _MEASURES]
        factors = np.minimum(_FACTORS * np.prod(laws, axis=0), _ABOVE_MEASURE * median[(0, 1), (_FINE, 2)])
        rings, share = factors[:, None] * _SHAPES, min(factors[0] / calm[0, _FINE], 1)
        # A camera that smooths less than most leaves more in the high rings.
        rings[0, 4:] = np.maximum(rings[0, 4:], _OVER_CALM * share * calm[0, 4:_FINE])
        rings[:, 3:] = np.maximum(rings[:, 3:], _OVER_CALM * calm[1, 3:_FINE])
        if calm[0, 5] > max(calm[0, 3] / _NEARLY_WHITE, _WELL_ABOVE_ROUNDING):
            rings[0] = np.minimum(_OVER_CALM, _OVER_CALM * calm[0, 5] / calm[0, 3] + 0.2) * calm[0, 4]
        variances, trust = rings[:, RING] * self.step**2, float(calm[0, 2] < _ALL_TEXTURE * rings[0, 2])
        if not (measured.is_flat and measured.white > self.step**2):  # what is left in wiped blocks is white too
            measured = Spectrum(variances[0], measured.white, measured.most, trust)
        spared = _LOUDEST if median[0, 2] < _ALL_EDGES * rings[0, 2] else _QUIETEST
        return CameraNoise(measured, variances[1], spared * self.step)

    def by_chroma(self, brightness: Spectrum, chroma: list[Spectrum]) -> tuple[Spectrum, list[np.ndarray]]:
        """Without a camera, the brightness has the noise that the chroma has. The rest is texture, or even grain."""
        if self._are_independent and all(channel.is_even for channel in chroma):
            shared = np.mean([channel.dct_variances for channel in chroma], axis=0)
            return brightness._replace(dct_variances=shared, trust=1.0, shown=chroma[0].shown), [shared] * len(chroma)
        whites = [np.full(len(RING), channel.white) for channel in chroma]
        if brightness.is_flat or brightness.is_even or self.quantiles[0, 1, 6] < _ROUNDING:
            return brightness, whites
        white = min(brightness.white, _ABOVE_CHROMA * np.max(whites))
        return brightness._replace(dct_variances=np.full(len(RING), white), trust=1.0, shown=None), whites
