"""Test images, peers' best results, and the scores that compare them with ours."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal

import feasibly as fs
from feasibly.files import named_psf

DATA = Path(os.environ.get("FEASIBLY_DATA", Path(__file__).parents[2] / "shared" / "data"))
TOOTH_AXIS = 296.2


def _bundled(name: str) -> np.ndarray:
    import skimage

    if name in ("aero", "ascent"):
        import pywt

        return getattr(pywt.data, name)()
    if name == "grace_hopper":
        from matplotlib import cbook

        return skimage.io.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    return skimage.data.stereo_motorcycle()[0] if name == "motorcycle" else getattr(skimage.data, name)()


def photo(name: str, side: int | None = None, *, colour: bool = False) -> np.ndarray:
    """A photo that comes with scikit-image, PyWavelets or Matplotlib, from 0 to 1; or a square from its middle."""
    import skimage

    image = skimage.img_as_float(_bundled(name))
    image = skimage.color.rgb2gray(image) if image.ndim == 3 and not colour else image
    return image[tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in image.shape[:2])] if side else image


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def degrade(image: np.ndarray, psf: str | None, noise: float, seed: int = 0) -> tuple[np.ndarray, Any, np.ndarray]:
    """The blurred, cropped and noisy image, the PSF, and the truth under the crop."""
    kernel = named_psf(psf) if psf else np.ones((1, 1))
    blurred = scipy.signal.fftconvolve(image, kernel, mode="valid")
    truth = image[tuple(slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, blurred.shape, strict=True))]
    return (blurred + noise * np.random.default_rng(seed).normal(size=truth.shape)).astype(np.float32), kernel, truth


def _paddings(y: np.ndarray, psf: np.ndarray) -> Iterator[tuple[np.ndarray, tuple[slice, slice]]]:
    width = 3 * max(psf.shape)
    inside = (slice(width, -width),) * 2
    for mode in ("edge", "symmetric"):
        padded = np.pad(y, width, mode).astype(float)
        yield padded, inside
    # Fading to the periodic blur removes the seam that an FFT sees.
    ramps = [np.clip(np.minimum(np.arange(n), np.arange(n)[::-1]) / width, 0, 1) for n in padded.shape]
    fade = np.outer(*ramps)
    edge = np.pad(y, width, "edge").astype(float)
    yield fade * edge + (1 - fade) * scipy.ndimage.gaussian_filter(edge, width / 3, mode="wrap"), inside


def best_wiener(y: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> float:
    from skimage.restoration import wiener

    trials = (
        (wiener(p, psf, b, clip=False), inside) for p, inside in _paddings(y, psf) for b in np.logspace(-4.5, 1.5, 19)
    )
    return max(psnr(np.clip(x[inside], 0, 1), truth) for x, inside in trials)


def best_richardson_lucy(y: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> float:
    from skimage.restoration import richardson_lucy

    best = -np.inf
    for padded, inside in list(_paddings(y, psf))[:2]:
        last = -np.inf
        for count in (1, 2, 3, 5, 8, 12, 20, 32, 50, 80, 128, 200, 320, 500):
            score = psnr(np.clip(richardson_lucy(np.maximum(padded, 1e-6), psf, count)[inside], 0, 1), truth)
            if score < last:
                break
            last = score
        best = max(best, last)
    return best


def best_chambolle(y: np.ndarray, truth: np.ndarray, noise: float) -> float:
    from skimage.restoration import denoise_tv_chambolle

    return max(psnr(denoise_tv_chambolle(y, weight=noise * k), truth) for k in np.geomspace(0.03, 3, 21))


def astra_run(
    algorithm: str, sinogram: np.ndarray, geometry: Any, volume: Any, steps: int, model: str = "linear"
) -> Any:
    import astra

    projector = astra.create_projector(model, geometry, volume)
    ids = astra.data2d.create("-sino", geometry, sinogram), astra.data2d.create("-vol", volume, 0)
    config = astra.astra_dict(algorithm) | {
        "ProjectorId": projector,
        "ProjectionDataId": ids[0],
        "ReconstructionDataId": ids[1],
    }
    job = astra.algorithm.create(config if algorithm == "FBP" else config | {"option": {"MinConstraint": 0}})
    astra.algorithm.run(job, steps)
    image = astra.data2d.get(ids[1])
    astra.algorithm.delete(job)
    astra.data2d.delete(list(ids))
    astra.projector.delete(projector)
    return image


def astra_tooth(algorithm: str, sinogram: np.ndarray, angles: np.ndarray, steps: int) -> np.ndarray:
    import astra

    centred = scipy.ndimage.shift(sinogram, (0, 319.5 - TOOTH_AXIS), order=1, mode="nearest")
    return astra_run(
        algorithm, centred, astra.create_proj_geom("parallel", 1, 640, angles), astra.create_vol_geom(640, 640), steps
    )


def tooth_scorer(data: Path = DATA) -> Any:
    """The relative L2 difference from ASTRA's smoothed back-projection of all views, within 280 pixels."""
    reference = scipy.ndimage.gaussian_filter(
        astra_tooth("FBP", *fs.imaging.read_scan(data / "tooth.h5", rows=0), 1), 1
    )
    inside = np.hypot(*np.ogrid[-319.5:320, -319.5:320]) <= 280
    return lambda image: float(np.linalg.norm((image - reference)[inside]) / np.linalg.norm(reference[inside]))


def with_faults(sinogram: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """With a beam that flickers by 3%, zingers in 0.2% of the samples and two blank views; and those views."""
    rng = np.random.default_rng(seed)
    y, hit = sinogram + rng.normal(0, 0.03, (len(sinogram), 1)), rng.random(sinogram.shape) < 0.002
    y[hit] = -np.log(np.exp(-y[hit]) + rng.uniform(0.5, 3, hit.sum()))
    blank = rng.choice(len(y), 2, replace=False)
    y[blank] = rng.normal(0, 0.01, (2, y.shape[1]))
    return y.astype(np.float32), blank


def segmentation_score(image: np.ndarray, data: Path = DATA) -> float:
    """Matthews' correlation of the image, thresholded by Otsu's rule, with the Helsinki scan's segmentation."""
    from PIL import Image
    from skimage.filters import threshold_otsu

    truth = np.asarray(Image.open(data / "htc2022_ta_full_recon_fbp_seg.png")) > 0
    edge = (len(image) - 512) // 2
    image = image[edge : edge + 512, edge : edge + 512]
    return float(np.corrcoef((image > threshold_otsu(image)).ravel(), truth.ravel())[0, 1])


def hold_back(kspace: np.ndarray, seed: int = 0) -> np.ndarray:
    """A tenth of the samples outside the central 24 x 24."""
    outer = (kspace != 0).any(axis=0)
    outer[tuple(slice(n // 2 - 12, n // 2 + 12) for n in outer.shape)] = False
    return outer & (np.random.default_rng(seed).random(outer.shape) < 0.1)


def prediction_error(image: np.ndarray, maps: np.ndarray, kspace: np.ndarray, held: np.ndarray) -> float:
    predicted = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * image, axes=(1, 2)), norm="ortho"), axes=(1, 2))
    return float(np.linalg.norm((predicted - kspace)[:, held]) / np.linalg.norm(kspace[:, held]))
