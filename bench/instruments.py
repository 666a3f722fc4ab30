"""Simulated cameras and scenes, for scoring the recipes on noise that is not white."""

import io
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
from PIL import Image

from bench.scoring import photo

_WHITE_BALANCE = np.array([2.0, 1.0, 1.6])
_TO_SRGB = np.array([[1.6, -0.45, -0.15], [-0.2, 1.45, -0.25], [0.0, -0.5, 1.5]])
_TO_YCBCR = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])
_GAMMA = 2.2
_TOE = 0.01  # of white
_LUMA_REACH = 9  # pixels, of the camera's noise reduction
_CHROMA_REACH = 31
#: Cycles a pixel at the edges of the rings of `noise_amplitudes`. The last ring is the corners.
RINGS = (0.008, 0.03, 0.06, 0.125, 0.25, 0.375, 0.5, 1.0)
#: Their median over 15 photos from three cameras at ISO 1600 to 6400 (data: Nam et al., CVPR 2016).
REAL_AMPLITUDES = np.array([[4.0, 3.6, 3.0, 2.3, 1.3, 0.54, 0.28], [5.1, 4.5, 2.7, 0.83, 0.29, 0.19, 0.14]])
_PAIRS = 2  # of exposures with opposite noise, whose mean stands for that of very many


class _Processing(NamedTuple):
    """A camera's own noise reduction and sharpening. The defaults were fitted to `REAL_AMPLITUDES`."""

    luma_kept: float = 0.68  # the share of the brightness's detail that stays in flat areas
    chroma_kept: float = 0.35
    luma_blur: float = 0.69  # in pixels
    chroma_blur: float = 1.58
    sharpening: float = 0.68  # the amount of unsharp masking
    edge: float = 95.0  # detail is half kept where it is this strong, from 0 to 255, over the root of the photons


_SPREAD = _Processing(0.2, 0.25, 0.12, 0.2, 0.4, 0.3)  # between cameras, of the logarithms


def jpeg(image: np.ndarray, quality: int, subsampling: str = "4:2:0") -> np.ndarray:
    """An image from 0 to 255 after saving as JPEG."""
    file, pixels = io.BytesIO(), np.clip(np.rint(image), 0, 255).astype(np.uint8)
    Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=subsampling)
    return np.asarray(Image.open(file))


def _demosaiced(raw: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Interpolate green and the colours' differences from it. The result is linear sRGB."""

    def spread(values: np.ndarray, colour: int) -> np.ndarray:
        taps = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) if colour == 1 else np.outer([1, 2, 1], [1, 2, 1])
        return scipy.ndimage.convolve(values * (sites == colour), taps / 4, mode="mirror")

    raw = raw * _WHITE_BALANCE[sites]
    green = spread(raw, 1)
    red, blue = (green + spread(raw - green, colour) for colour in (0, 2))
    return np.stack([red, green, blue], axis=-1) @ _TO_SRGB.T


def _encoded(light: np.ndarray) -> np.ndarray:
    """The tone curve, from 0 to 255: a power that is straight in the deepest shadows."""
    return 255 * np.minimum(light, 1) * np.clip(light, _TOE, 1) ** (1 / _GAMMA - 1)


def _processed(image: np.ndarray, camera: _Processing, photons: float) -> np.ndarray:
    """Edge-aware noise reduction of brightness and chroma, and then unsharp masking."""
    blur = scipy.ndimage.gaussian_filter

    def quieted(plane: np.ndarray, kept: float, width: int) -> np.ndarray:
        detail = plane - scipy.ndimage.uniform_filter(scipy.ndimage.uniform_filter(plane, width), width)
        strength = blur(detail**2, 2) ** 2
        return plane - (1 - kept) * detail / (1 + strength * (photons / camera.edge**2) ** 2)

    luma, *chroma = np.moveaxis(image @ _TO_YCBCR.T, -1, 0)
    luma = quieted(blur(luma, camera.luma_blur), camera.luma_kept, _LUMA_REACH)
    luma += camera.sharpening * (luma - blur(luma, 1))
    chroma = [quieted(blur(plane, camera.chroma_blur), camera.chroma_kept, _CHROMA_REACH) for plane in chroma]
    return np.clip(np.stack([luma, *chroma], axis=-1) @ np.linalg.inv(_TO_YCBCR).T, 0, 255)


def camera(scene: np.ndarray, photons: float, quality: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A colour scene from 0 to 1 as a camera's JPEG, and the mean of many exposures, both from 0 to 255.

    The stages are a Bayer mosaic, photon noise, demosaicing, a tone curve, noise reduction, sharpening and JPEG.
    White gives so many photons in a green pixel. The seed chooses the camera as well as the noise.
    """
    random, (rows, columns) = np.random.default_rng(seed), np.indices(scene.shape[:2])
    processing = _Processing(*np.exp(random.normal(np.log(_Processing()), _SPREAD)))
    sites = rows % 2 + columns % 2
    light = np.clip(scene**_GAMMA @ np.linalg.inv(_TO_SRGB).T, 0, None) / _WHITE_BALANCE
    raw = np.take_along_axis(light, sites[..., None], 2)[..., 0]
    shot, *others = (
        (random.poisson(photons * raw) + random.normal(size=raw.shape)) / photons - raw for _ in range(1 + _PAIRS)
    )

    def exposure(noise: np.ndarray, quality: int) -> np.ndarray:
        image = _processed(_encoded(_demosaiced(raw + noise, sites)), processing, photons)
        return jpeg(image, quality, ("4:2:2", "4:2:0")[seed % 2])

    # JPEG's quantisation would average out over many exposures, but its subsampling of the chroma would not.
    mean = np.mean([exposure(sign * noise, 100) for noise in others for sign in (1, -1)], axis=0)
    return exposure(shot, quality), mean


def noise_amplitudes(noise: np.ndarray) -> np.ndarray:
    """The amplitude of brightness and of red minus blue, both of unit norm, in `RINGS`, over the root mean square."""
    planes = np.moveaxis(noise @ np.array([[1, 1, 1] / np.sqrt(3), [1, 0, -1] / np.sqrt(2)]).T, -1, 0)
    ring = np.digitize(np.hypot(*np.meshgrid(*map(np.fft.fftfreq, noise.shape[:2]), indexing="ij")), RINGS)
    power = np.abs(np.fft.fft2(planes, norm="ortho")) ** 2 / np.mean(noise**2)
    return np.sqrt([power[:, ring == k].mean(axis=1) for k in range(1, len(RINGS))]).T


def shaken_camera(scene: np.ndarray, psf: np.ndarray, photons: float, quality: int) -> tuple[np.ndarray, np.ndarray]:
    """The camera's JPEG after a blur, and the sharp scene under it, from 0 to 255."""
    blurred = np.clip(scipy.signal.fftconvolve(scene, psf[..., None], "valid", (0, 1)), 0, 1)
    return camera(blurred, photons, quality)[0], 255 * _under(scene, psf)


def _under(scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    return scene[tuple(slice(k // 2, n - (k - 1) // 2) for k, n in zip(psf.shape, scene.shape, strict=False))]


#: Photos with no calm place, and a colour for those that have none: fur, tissue, grass, gravel and print.
TEXTURES = {
    "chelsea": (1, 1, 1),
    "immunohistochemistry": (1, 1, 1),
    "grass": (0.8, 1, 0.6),
    "gravel": (1, 0.95, 0.85),
    "page": (1, 0.97, 0.9),
}


def texture(name: str, side: int) -> np.ndarray:
    """The middle of one of `TEXTURES`, in colour."""
    return np.atleast_3d(photo(name, side, colour=True)) * TEXTURES[name]


def cells(side: int, seed: int = 0) -> np.ndarray:
    """Fluorescent cells: mottled bodies with bright membranes, on a dim ground. The brightest pixel is 1."""
    random = np.random.default_rng(seed)
    fields = (scipy.ndimage.gaussian_filter(random.normal(size=(side, side)), width) for width in (9, 1.5))
    shape, mottle = (field / field.std() for field in fields)
    image = 0.03 + (shape > 0.4) * np.maximum(0.35 + 0.1 * mottle, 0) + 0.5 * np.exp(-(((shape - 0.4) / 0.12) ** 2))
    return image / image.max()


def stars(side: int, seed: int = 0, width: float = 0.0, sky: float = 0.01) -> np.ndarray:
    """A star in every 400 pixels, the faint ones most common, on an even sky. The brightest pixel is 1."""
    random, field = np.random.default_rng(seed), np.zeros((side, side))
    count = side**2 // 400
    field[tuple(random.integers(0, side, (2, count)))] = 30 ** -np.sqrt(random.random(count))
    field = scipy.ndimage.gaussian_filter(field, width)
    return sky + (1 - sky) * field / field.max()


def count_photons(image: np.ndarray, psf: np.ndarray, peak: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Counts of the blurred image, where 1 gives `peak`, divided by that; and the truth under them."""
    blurred = np.maximum(scipy.signal.fftconvolve(image, psf, mode="valid"), 0)
    return (np.random.default_rng(seed).poisson(peak * blurred) / peak).astype(np.float32), _under(image, psf)


def shake(side: int, seed: int = 0) -> np.ndarray:
    """The path of a trembling hand as a PSF, centred on its light."""
    path = np.cumsum(scipy.ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(2, 400)), 25), axis=1)
    path -= path.mean(axis=1, keepdims=True)
    path *= (side / 2 - 2) / np.abs(path).max()
    psf = scipy.ndimage.gaussian_filter(np.histogram2d(*path, side, [(-side / 2, side / 2)] * 2)[0], 0.5)
    return psf / psf.sum()
