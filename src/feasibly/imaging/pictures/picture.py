"""What the recipes for photos and stacks share: colour, bad pixels, the noise and the range of values."""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Shape, is_array
from feasibly.imaging.limits import as_limits
from feasibly.imaging.model import ForwardModel, Tuning, Validation
from feasibly.imaging.noise.blurred import fit_spectrum
from feasibly.imaging.noise.ceiling import below_ceiling
from feasibly.imaging.noise.jpeg import seam_variance
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.noise.pictures import (
    NoiseSurvey,
    colour_basis,
    has_plain_alpha,
    noise_in_tile,
    noise_of,
    survey,
    under_blur,
    white_survey,
)
from feasibly.imaging.outliers import LoneOutliers
from feasibly.imaging.pictures.bad_pixels import SharperThanBlur, saturation, spikes
from feasibly.imaging.pictures.gamma import Gamma, Transfer, transfer_for
from feasibly.imaging.pictures.noise_free import NoiseFree, below_paint, flat_areas, noise_free, with_margins
from feasibly.imaging.pictures.psf import in_a_plane
from feasibly.imaging.pictures.rival_psf import narrower
from feasibly.imaging.pictures.sky import is_unsigned, natural_limits
from feasibly.imaging.samples import Samples, filled, measurements
from feasibly.imaging.window import margins_of
from feasibly.operators.base import Operator
from feasibly.sets import Box

_ROUNDING = 12**-0.5  # the standard deviation of rounding to integers
_SURE = 0.6  # the trust in a noise that is not white, below which the user is told
_UNSURE = (
    "The image has too few calm places to tell noise from fine texture: give the noise level if the result is too "
    "smooth, or still noisy."
)
_NO_NOISE = 1e-6  # of the picture's standard deviation
_MOST_CORRELATED = 0.5  # the same
_ALL_NOISE = (
    "Much of the image was taken for noise that neighbouring pixels share, as the PSF cannot have passed it: check "
    "that the PSF is not too wide, or give the noise level."
)
_SCATTERED = 1.6  # a spectrum that falls by a lower power of the frequency is that of points


def has_colour(shape: Shape, colour: bool | None) -> bool:
    """Whether the last axis of a picture is colour, given what the user says."""
    colour = len(shape) >= 3 and shape[-1] in (1, 3, 4) if colour is None else colour
    if not 2 <= len(shape) - colour <= 3:
        raise ValueError(f"image must have 2 or 3 axes besides colour, but has shape {shape}")
    return colour


class Character(NamedTuple):
    """What holds for a picture as a whole."""

    basis: np.ndarray
    surveys: list[NoiseSurvey]
    noise: Noise
    noise_free: NoiseFree
    scattered: bool  # whether the scene is points of light
    star_width: float | None  # their standard deviation, if they are all alike
    is_unsigned: bool
    mean: float
    contrast: float
    is_solid: bool | None = None  # whether it shows solid shapes, or None if its deblurred image is to tell
    transfer: Transfer | None = None  # if the values encode the light that was blurred


class _Examined(NamedTuple):
    character: Character
    samples: Samples
    painted: np.ndarray | None  # the values of those that are, and NaN for the others


class ChannelsFirst:
    """An image with its colour axis, if any, moved to the front, where the kernels want it. Gaps are NaN."""

    def __init__(self, image: Any, colour: bool | None) -> None:
        pixels = measurements("image", image, gaps=True)
        self.colour = has_colour(pixels.shape, colour)
        self.shape = pixels.shape
        self.planes = np.ascontiguousarray(np.moveaxis(pixels, -1, 0) if self.colour else pixels)
        self.axes: Shape = tuple(range(int(self.colour), pixels.ndim))
        stored = str(image.dtype.name if isinstance(image, np.ndarray) else image.dtype) if is_array(image) else ""
        stored = stored.rpartition(".")[2]
        self.top = float(np.iinfo(stored).max) if stored.startswith("uint") else None

    def identities(self, A: Operator, limits: Any) -> list[tuple[Any, ...]]:
        """What a checkpoint may know the problem by. Version 1 names the limits that were chosen, not those given."""
        if limits is not None:
            return [(self.planes, A, Box(*limits))]
        return [(self.planes, A, box) for box in (None, Box(0, math.inf), Box(0, self.top))]

    def _as_given(self, array: Any) -> Any:
        """From (channels, planes, rows, columns) to the axes that the picture has."""
        if not isinstance(array, np.ndarray):
            return array
        return array.reshape((*array.shape[: self.colour], *array.shape[4 - len(self.axes) :]))

    @property
    def _image(self) -> np.ndarray:
        return self.planes.reshape(len(self.planes) if self.colour else 1, -1, *self.planes.shape[-2:])

    def examine(self, psf: np.ndarray, level: float | None, gamma: Gamma | None) -> _Examined:
        """For a picture that the PSF has blurred. `level` is the noise's, if the user gave it."""
        image = self._image
        flat, blurred = flat_areas(image), psf.size > 1
        equal = noise_free(image, flat)
        image, painted = equal.left_out(image, flat)
        basis = colour_basis(image)
        if level is None:  # a blur lets a drawing's strokes show their own noise
            left_out = None if equal.is_drawn and not blurred else flat
            surveys = below_ceiling(survey(image, basis, blurred=blurred), image, left_out, basis)
        else:
            surveys = white_survey(len(image), level)
        samples = _samples(image, surveys, self.top, psf)
        noise, fit = noise_of(samples.values, surveys, blurred=blurred), None
        if blurred:
            brightness = np.tensordot(basis[0].astype(image.dtype), samples.values, 1)
            fit = fit_spectrum(brightness, in_a_plane(psf))
            if level is None:
                if not noise.level and fit is not None:  # no block was fit to show it
                    noise = noise_of(samples.values, white_survey(len(image), fit.white**0.5), blurred=True)
                noise = under_blur(noise, surveys, fit, seam_variance(brightness[len(brightness) // 2]))
                if self.top and not noise.photon:
                    noise = noise._replace(effective=max(noise.effective, _ROUNDING))
        scattered = fit is not None and fit.exponent < _SCATTERED and _is_spotted(samples.values)
        figures = is_unsigned(samples.values, noise.level), float(samples.values.mean()), samples.contrast()
        character = Character(basis, surveys, noise, equal, scattered, None if fit is None else fit.width, *figures)
        if gamma is not None:
            character = character._replace(transfer=transfer_for(gamma, samples.values[:3], self.top))
        return _Examined(character, samples, painted)

    def model(
        self,
        A: Operator,
        psf: np.ndarray,
        tuning: Tuning,
        level: float | None,
        limits: Any,
        gamma: Gamma | None,
        whole: Character | None,
    ) -> tuple[ForwardModel, Character]:
        """A blurs by the PSF. A tile is given the character of the `whole`, which is returned too."""
        blurred = psf.size > 1
        if whole is None:
            whole, samples, painted = self.examine(psf, level, gamma)
            noise, unsigned = whole.noise, whole.is_unsigned
        else:
            image, painted = whole.noise_free.left_out(self._image, flat_areas(self._image))
            samples = _samples(image, whole.surveys, self.top, psf)
            noise = noise_in_tile(samples.values, whole.surveys, whole.noise, blurred=blurred)
            unsigned = is_unsigned(samples.values, noise.level, whole.is_unsigned)
        if limits is None:
            margins, unsigned = margins_of(in_a_plane(psf), 2), unsigned or self.top is not None
            bounds = natural_limits(
                samples.values, noise, self.top, margins, scattered=whole.scattered, unsigned=unsigned
            )
            bounds = bounds._replace(lower=self._as_given(below_paint(bounds.lower, painted, margins)))
        else:
            bounds = as_limits(limits)
        model = ForwardModel(
            A,
            Samples(*map(self._as_given, samples)),
            noise._replace(relative_variance=self._as_given(noise.relative_variance)),
            self.axes,
            bounds,
            tuning,
            given=level is not None,
            psf=psf,
            doubts=_doubts(whole, blurred),
            basis=whole.basis,
            painted=with_margins(self._as_given(painted), margins_of(psf, self.planes.ndim)),
            validation=_validation(psf, self.colour, whole, is_sky=bounds.is_sky) if blurred else None,
            outlier_rule=SharperThanBlur() if blurred else LoneOutliers(),
        )
        return model, whole


def _validation(psf: np.ndarray, colour: bool, whole: Character, *, is_sky: bool) -> Validation:
    """Stars look like ringing, and fit a narrower PSF as well as their own."""
    if whole.scattered and is_sky:
        return Validation()
    return Validation(rival=narrower(psf, colour, whole.contrast, is_correlated=whole.noise.is_correlated))


def _doubts(whole: Character, blurred: bool) -> tuple[str, ...]:
    if blurred:
        return (_ALL_NOISE,) * bool(whole.noise.is_correlated and whole.noise.level > _MOST_CORRELATED * whole.contrast)
    is_clean = whole.noise.level <= _NO_NOISE * whole.contrast
    return (_UNSURE,) * (not is_clean and any(part.trust < _SURE for part in whole.surveys))


def _is_spotted(image: np.ndarray) -> bool:
    """Whether what stands out from its surroundings is far more often bright than dark."""
    from scipy.ndimage import uniform_filter

    plane = image[:, image.shape[1] // 2].mean(axis=0, dtype=np.float64)
    detail = uniform_filter(plane, 3) - uniform_filter(plane, 15)
    return bool(np.mean(detail**3) > 0.3 * np.mean(detail**2) ** 1.5)


def _samples(image: np.ndarray, surveys: list[NoiseSurvey], top: float | None, psf: np.ndarray) -> Samples:
    missing = np.isnan(image)
    for part in surveys:
        missing[part.channels] |= spikes(image[part.channels], part.deviations, part.photon, psf)
    samples = Samples(filled(image, missing)).without(missing)
    if psf.size == 1:  # without a blur, a saturated sample is as near to the truth as anything that is known
        return samples
    if samples.missing is not None:
        image = np.where(missing, np.nan, image)
    if has_plain_alpha(image):  # it is opaque, not saturated
        image = np.concatenate([image[:3], np.full_like(image[3:], np.nan)])
    return samples._replace(saturated=saturation(image, top, noisy=all(part.variance for part in surveys)))
