"""A PSF that is too wide, and the narrower one that held-out pixels are asked about."""

import itertools

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.imaging.model import ForwardModel, Rival
from feasibly.imaging.pictures.psf import in_a_plane
from feasibly.imaging.window import middle, neutral
from feasibly.operators import Convolution

_NARROWER = 0.7
_SIDE = 192  # of the part of the image that is looked at
_ROUGH = 0.95  # the power in one octave over that in the next coarser: photos have 0.3 to 0.7 at the PSF's width
_MOST_GAIN = 1.5  # in contrast, that deblurring gives a photo
_STOPPED = 0.02  # of a frequency's power
_LEAST_RESIDUAL = 0.005  # of the data's standard deviation
# What the right PSF leaves unexplained, and what a narrower one gains, in 19 of 20 ordinary photos of bench/unusual.
_IN_WHITE_NOISE = 1.4, 0.008
_IN_CORRELATED_NOISE = 5.0, 0.11
_DOUBT = (
    f"A PSF that is {_NARROWER:g} times as wide predicts pixels that were held out better, so the image may ring or "
    "show amplified noise: check the PSF's size, or give a higher noise level."
)


def _offsets(psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its centre of mass, and each entry's offset from it, as (axes, entries)."""
    places = np.indices(psf.shape).reshape(psf.ndim, -1)
    centre = (places @ np.abs(psf).ravel() / np.abs(psf).sum())[:, None]
    return centre, places - centre


def _narrowed(psf: np.ndarray) -> np.ndarray:
    """Each entry's light is moved toward the centre, and shared among the pixels around its new place."""
    (centre, offsets), narrow = _offsets(psf), np.zeros(np.add(psf.shape, 1), psf.dtype)
    first, past = np.divmod(centre + _NARROWER * offsets, 1)
    for corner in np.array([*itertools.product((0, 1), repeat=psf.ndim)])[..., None]:
        np.add.at(narrow, tuple(first.astype(int) + corner), psf.ravel() * np.abs(1 - corner - past).prod(axis=0))
    return narrow[tuple(map(slice, psf.shape))]


def _rings(plane: np.ndarray, width: float) -> bool:
    """Whether it has more detail at this scale than scenes have, as ringing gives it."""
    from scipy.fft import rfft2

    taper = np.outer(*(np.hanning(size + 2)[1:-1] for size in plane.shape))
    power = np.abs(rfft2((plane - plane.mean()) / (np.ptp(plane) or 1) * taper)) ** 2
    down, across = np.fft.fftfreq(plane.shape[0]), np.fft.rfftfreq(plane.shape[1])
    fine, medium, coarse = (
        np.outer(*(np.exp(-2 * (np.pi * share * width * f) ** 2) for f in (down, across))) for share in (0.5, 1, 2)
    )
    return bool(np.sum(power * (fine - medium) ** 2) > _ROUGH * np.sum(power * (medium - coarse) ** 2))


def _unexplained(residual: np.ndarray, psf: np.ndarray) -> float:
    """The residual's power where only a narrower PSF would pass a scene's, over its mean power."""
    from scipy.fft import rfft2

    planes = in_a_plane(psf), in_a_plane(_narrowed(psf))
    power, wide, narrow = (np.abs(rfft2(plane, residual.shape)) ** 2 for plane in (residual, *planes))
    squares = np.fft.fftfreq(len(residual))[:, None] ** 2 + np.fft.rfftfreq(residual.shape[1]) ** 2
    weights = (wide < narrow / 3) * np.maximum(1 - wide / _STOPPED, 0) * narrow / np.maximum(squares, 1e-6)
    return float(np.sum(weights * power) / (weights.sum() * power.mean() or 1))


def _middle_plane(array: Array, colour: bool) -> np.ndarray:
    """In grey and on the host. Colour is the first axis."""
    planes = (size // 2 for size in array.shape[colour:-2])
    part = to_host(array[(*[slice(None)] * colour, *planes, *middle(array.shape[-2:], _SIDE))])
    return part.mean(axis=0) if colour else part


def narrower(psf: np.ndarray, colour: bool, contrast: float, *, is_correlated: bool) -> Rival:
    """`contrast` is the data's standard deviation, and `is_correlated` is said of its noise."""
    most, gain = _IN_CORRELATED_NOISE if is_correlated else _IN_WHITE_NOISE

    def of(model: ForwardModel) -> ForwardModel:
        narrow = _narrowed(psf)
        return model._replace(A=Convolution(neutral(narrow), model.A.input_shape, boundary="valid"), psf=narrow)

    def is_hinted(image: Array, residual: Array) -> bool:
        plane, left = (_middle_plane(array, colour) / (contrast or 1) for array in (image, residual))
        width = float(np.sqrt(np.sum(_offsets(psf)[1][-2:] ** 2 * np.abs(psf).ravel()) / 2))
        is_missed = left.std() > _LEAST_RESIDUAL and _unexplained(left, psf) > most
        return bool(is_missed or plane.std() > _MOST_GAIN or _rings(plane, width))

    return Rival(of, _DOUBT, is_hinted, gain)
