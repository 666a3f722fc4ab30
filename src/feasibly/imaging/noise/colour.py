"""The noise of a colour photo. Scenes have little fine detail in their chroma, so that shows the kind of noise.

White noise is as strong there as in the brightness. A camera's falls steeply with frequency, and has much the same
spectrum from one camera to the next. That leaves two levels to find, for the brightness and for the chroma.
"""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.noise.blocks import RING, SLANTED
from feasibly.imaging.noise.spectrum import Spectrum

_STEPS = 255  # of a camera's JPEG. Powers are in squared steps.
_SAMPLED = 4096  # samples, which show the step
_CALM = 0.05  # the quantile of the blocks that counts as calm

# These lie between the values of simulated cameras and those of clean photos with a little white noise.
_GREY = 500.0  # the most power of brightness over that of chroma, in ring 2
_ROUNDING = 0.1  # the most calm power of chroma in ring 6 that is only rounding
_JPEG_ROUNDING = 0.2  # the same, with JPEG's errors
_SMOOTHED = 3.4  # the least fall of the chroma's calm power from ring 4 to ring 6 that white noise does not show
_BLOTCHY = 2.4  # the least fall from ring 2 to ring 6, times the ratio of calm to median power in ring 2
_PLAINLY_BLOTCHY = 36.0  # the least fall from ring 2 to ring 6 that leaves no doubt, over a floor above JPEG's
_ABOVE_CHROMA = 1.5  # the most white noise that the brightness has, for each unit in the chroma

# The power of real cameras' noise in each ring, in brightness and chroma: `bench.instruments.REAL_AMPLITUDES` as the
# DCT of a block sees it.
_SHAPES = np.array([[9.9, 6.8, 5.0, 2.9, 1.0, 0.34, 0.13], [10.9, 3.9, 1.3, 0.28, 0.06, 0.03, 0.02]])
# The factors on the shapes are power laws in three measures: the calm fine detail of the brightness, which is mostly
# noise; its median coarse detail, which tells how much of that is texture; and the chroma's median coarse detail. They
# were fitted for the best PSNR on 442 crops of 17 photos, through simulated cameras with inputs of 28 to 41 dB.
_FACTORS = np.array([35.0, 88.0])
_EXPONENTS = np.array([[1.1, -0.69, 0.14], [0.52, -0.83, 0.69]])
_ABOVE_MEASURE = 4.0  # the most that a factor may exceed its own channel's measure: cleaner photos lie outside the fit
_OVER_CALM = 1.8  # the mean power of white noise in a high ring, over its calm power
_ALL_TEXTURE = 4.0  # the calm power in ring 2 over the noise's, which 1% of those crops exceed


class ColourPowers(NamedTuple):
    """Quantiles of the power in a photo's blocks, in squared steps of an 8-bit picture."""

    calm: np.ndarray  # (2, rings), for brightness and chroma
    median: np.ndarray  # the same
    fine: float  # the calm power of the brightness in `SLANTED`
    step: float
    is_rounded: bool  # whether the picture has such steps, in whatever units

    @classmethod
    def of(cls, power: np.ndarray, image: np.ndarray) -> "ColourPowers":
        """From the blocks' power in brightness and chroma, and the picture that they were cut from."""
        some = image.flat[:: 1 + image.size // _SAMPLED * 2]
        values = np.unique(some[np.isfinite(some)]).astype(np.float64)
        least = max(float(np.nanmax(image)), -float(np.nanmin(image))) / _STEPS
        gap = float(np.diff(values).min()) if len(values) > 1 else 0.0
        step, bands = max(gap, least), np.column_stack([np.eye(RING.max() + 1)[RING], SLANTED])
        means = power @ (bands / bands.sum(axis=0)) / step**2
        calm, median = np.quantile([means[0], means[1:].mean(axis=0)], [_CALM, 0.5], axis=1) + 1e-3
        return cls(calm[:, :-1], median[:, :-1], calm[0, -1], step, gap > 0.99 * least)

    @property
    def show_a_camera(self) -> bool:
        calm, median = self.calm[1], self.median[1]
        if self.calm[0, 2] > _GREY * median[2]:
            return False
        # Rounding is white, and may hide the fall. Blotches show even then, and are more even than a scene's colours.
        is_blotchy = self.is_rounded and calm[2] ** 2 > _BLOTCHY * calm[6] * median[2]
        return bool(is_blotchy or calm[4] > _SMOOTHED * calm[6])

    def camera(self, brightness: Spectrum) -> tuple[Spectrum, np.ndarray]:
        """A camera's noise in the brightness, and the variances of a block's 64 coefficients in the chroma."""
        measures = np.array([self.fine, self.median[0, 2], self.median[1, 2]])
        factors = np.minimum(_FACTORS * np.prod(measures**_EXPONENTS, axis=1), _ABOVE_MEASURE * measures[::2])
        rings, share = factors[:, None] * _SHAPES, min(factors[0] / self.fine, 1)
        # A camera that smooths less than most leaves more in the high rings.
        rings[0, 4:] = np.maximum(rings[0, 4:], _OVER_CALM * share * self.calm[0, 4:])
        rings[:, 3:] = np.maximum(rings[:, 3:], _OVER_CALM * self.calm[1, 3:])
        variances = rings[:, RING] * self.step**2
        may_be_white = self.calm[1, 6] > max(_JPEG_ROUNDING, self.calm[1, 2] / _PLAINLY_BLOTCHY)
        is_doubtful = may_be_white or self.calm[0, 2] > _ALL_TEXTURE * rings[0, 2]
        if not brightness.is_flat:
            brightness = brightness._replace(dct_variances=variances[0], trust=float(not is_doubtful))
        return brightness, variances[1]

    def beside_white(self, brightness: Spectrum, chroma: float) -> Spectrum:
        """Where the chroma has white noise of this variance, so has the brightness, and the rest of it is texture."""
        if brightness.is_flat or self.calm[1, 6] < _ROUNDING:
            return brightness
        white = min(brightness.white, _ABOVE_CHROMA * chroma)
        return brightness._replace(dct_variances=np.full(len(RING), white), trust=1.0)
