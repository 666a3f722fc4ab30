"""Simulated cameras and scenes, for scoring the recipes on noise that is not white."""

import io

import numpy as np
import scipy.ndimage
import scipy.signal
from PIL import Image

_WHITE_BALANCE = np.array([2.0, 1.0, 1.6])
_TO_SRGB = np.array([[1.6, -0.45, -0.15], [-0.2, 1.45, -0.25], [0.0, -0.5, 1.5]])
_GAMMA = 2.2


def jpeg(image: np.ndarray, quality: int) -> np.ndarray:
    """An image from 0 to 255 after saving as JPEG."""
    file = io.BytesIO()
    Image.fromarray(np.clip(np.rint(image), 0, 255).astype(np.uint8)).save(file, "JPEG", quality=quality, subsampling=2)
    return np.asarray(Image.open(file))


def _develop(raw: np.ndarray, sites: np.ndarray, smoothing: float) -> np.ndarray:
    """Interpolate green and the colours' differences from it, smooth those, and encode from 0 to 255."""

    def spread(values: np.ndarray, colour: int) -> np.ndarray:
        taps = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) if colour == 1 else np.outer([1, 2, 1], [1, 2, 1])
        return scipy.ndimage.convolve(values * (sites == colour), taps / 4, mode="mirror")

    raw = raw * _WHITE_BALANCE[sites]
    green = spread(raw, 1)
    red, blue = (green + scipy.ndimage.gaussian_filter(spread(raw - green, colour), smoothing) for colour in (0, 2))
    return 255 * np.clip(np.stack([red, green, blue], axis=-1) @ _TO_SRGB.T, 0, 1) ** (1 / _GAMMA)


def camera(
    scene: np.ndarray, photons: float, quality: int, smoothing: float = 0.0, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """A colour scene from 0 to 1 through a Bayer mosaic, photon noise, demosaicing and JPEG; and without the noise.

    White gives so many photons in a green pixel. `smoothing` is the camera's own blur of colour noise, in pixels.
    """
    random, (rows, columns) = np.random.default_rng(seed), np.indices(scene.shape[:2])
    sites = rows % 2 + columns % 2
    light = np.clip(scene**_GAMMA @ np.linalg.inv(_TO_SRGB).T, 0, None) / _WHITE_BALANCE
    raw = np.take_along_axis(light, sites[..., None], 2)[..., 0]
    noisy = (random.poisson(photons * raw) + random.normal(size=raw.shape)) / photons
    return jpeg(_develop(noisy, sites, smoothing), quality), _develop(raw, sites, smoothing)


def shaken_camera(scene: np.ndarray, psf: np.ndarray, photons: float, quality: int) -> tuple[np.ndarray, np.ndarray]:
    """The same, after a blur; and the sharp scene under it, from 0 to 255."""
    blurred = np.clip(scipy.signal.fftconvolve(scene, psf[..., None], "valid", (0, 1)), 0, 1)
    return camera(blurred, photons, quality)[0], 255 * _under(scene, psf)


def _under(scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    return scene[tuple(slice(k // 2, n - (k - 1) // 2) for k, n in zip(psf.shape, scene.shape, strict=False))]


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
