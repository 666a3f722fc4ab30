"""A PSF that is too wide, and the narrower one that held-out pixels are asked about."""

import itertools

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.imaging.model import ForwardModel, Rival
from feasibly.imaging.window import middle, neutral
from feasibly.operators import Convolution

_NARROWER = 0.7
_SIDE = 256  # of the part of the image that is looked at
_ROUGH = 0.95  # the power in one octave over that in the next coarser: photos have 0.3 to 0.7 at the PSF's width
_MOST_GAIN = 1.5  # in contrast, that deblurring gives a photo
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


def narrower(psf: np.ndarray, colour: bool, contrast: float) -> Rival:
    """`contrast` is the data's standard deviation."""

    def of(model: ForwardModel) -> ForwardModel:
        narrow = _narrowed(psf)
        return model._replace(A=Convolution(neutral(narrow), model.A.input_shape, boundary="valid"), psf=narrow)

    def is_hinted(image: Array) -> bool:
        space = image.shape[: image.ndim - colour]
        plane = to_host(image[(*(size // 2 for size in space[:-2]), *middle(space[-2:], _SIDE), ...)])
        width = np.sqrt(np.sum(_offsets(psf)[1][-2:] ** 2 * np.abs(psf).ravel()) / 2)
        plane = plane.mean(axis=-1) if colour else plane
        return bool(plane.std() > _MOST_GAIN * contrast) or _rings(plane, float(width))

    return Rival(of, is_hinted, _DOUBT)
