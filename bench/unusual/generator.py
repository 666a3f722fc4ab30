"""Seeded inputs with their truth: unusual ones, and ordinary ones to count needless warnings on."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

import feasibly as fs
from bench import instruments
from bench.scans import generator as scans
from bench.scoring import astra_run, photo
from bench.unusual.scenes import PICTURES, SOLIDS, Random, between, mosaic
from feasibly.files import named_psf

_PHOTOS = ("aero", "ascent", "grace_hopper", "motorcycle", "retina", "rocket", "text", "camera", "astronaut", "coins")
_PHOTOS += ("moon", "chelsea", "coffee", "immunohistochemistry", "clock", "cell", "page", "brick")


class Trial(NamedTuple):
    kind: str
    recipe: Callable[[], Any]
    truth: np.ndarray | None = None
    rival: np.ndarray | None = None  # the input, or filtered back-projection


def _psf(random: Random) -> str:
    gaussian, motion = f"gaussian:{between(random, 0.7, 2.5):.2f}", f"motion:{random.integers(5, 14)}"
    return str(random.choice([gaussian, gaussian, f"disk:{random.integers(2, 5)}", f"{motion},{random.integers(180)}"]))


def _blurred(scene: np.ndarray, psf: str | None) -> tuple[np.ndarray, np.ndarray]:
    """And the scene under it."""
    if psf is None:
        return scene, scene
    kernel = named_psf(psf)
    blurred = scipy.signal.fftconvolve(scene, kernel.reshape(kernel.shape + (1,) * (scene.ndim - 2)), "valid", (0, 1))
    return blurred, scene[tuple(slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, blurred.shape, strict=False))]


def _noisy(random: Random, clean: np.ndarray, kind: str) -> np.ndarray:
    sigma, white = between(random, 0.003, 0.08), random.normal(size=clean.shape)
    if kind == "photons":
        return random.poisson(np.maximum(clean, 0) / sigma**2) * sigma**2
    if kind == "speckle":
        looks = random.choice([1, 2, 4, 16])
        return clean * random.gamma(looks, 1 / looks, clean.shape)
    if kind == "impulses":
        hit = random.random(clean.shape) < between(random, 0.005, 0.3)
        return np.where(hit, random.integers(0, 2, clean.shape), clean + sigma / 4 * white)
    if kind == "resampled":
        white = scipy.ndimage.gaussian_filter(white, random.uniform(0.4, 0.8))
    return clean + sigma * white / white.std()


def _framed(random: Random, data: np.ndarray, truth: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    value, width = random.choice([0, 0.5, 1]), int(random.integers(4, 60))
    if kind == "padded":
        return np.pad(data, width, constant_values=value), np.pad(truth, width, constant_values=value)
    if kind == "masked":
        radii = np.hypot(*(np.indices(data.shape) - np.array(data.shape)[:, None, None] / 2))
        outside = radii > random.uniform(0.2, 0.55) * len(data)
        return np.where(outside, value, data), np.where(outside, value, truth)
    if kind == "clipped":
        top = truth.max() - random.uniform(0, 0.1) * np.ptp(truth)
        return np.minimum(data, top), np.minimum(truth, top)
    return data, truth


def _recipe(data: np.ndarray, psf: str | None) -> Callable[[], Any]:
    return (
        functools.partial(fs.imaging.denoise, data) if psf is None else functools.partial(fs.imaging.deblur, data, psf)
    )


def _picture(random: Random, number: int) -> Trial:
    scene = PICTURES[number % len(PICTURES)]
    psf = _psf(random) if random.random() < 0.4 and scene is not mosaic else None
    low, high = random.uniform(0.03, 0.3), random.uniform(0.7, 0.97)
    clean, truth = _blurred(low + (high - low) * scene(random, int(random.integers(112, 300))), psf)
    noise = str(
        random.choice(["white", "photons", "speckle", "impulses", "resampled"], p=[0.6, 0.16, 0.08, 0.08, 0.08])
    )
    frame = str(random.choice(["", "padded", "masked", "clipped"], p=[0.76, 0.08, 0.08, 0.08]))
    data, truth = _framed(random, _noisy(random, clean, noise), truth, frame)
    if random.random() < 0.25 and noise != "speckle":
        data, truth = np.rint(255 * data.clip(0, 1)).astype(np.uint8), 255 * truth
    told, fault = psf, ""
    if psf is not None and random.random() < 0.15:
        name, size, *angle = re.split("[:,]", psf)
        told, fault = ",".join([f"{name}:{1.5 * float(size):.2f}", *angle]), "PSF too wide"
    kind = ", ".join(filter(None, ["denoise" if psf is None else "deblur", scene.__name__, noise, frame, told, fault]))
    return Trial(kind, _recipe(data if data.dtype == np.uint8 else data.astype(np.float32), told), truth, data)


def _scan(random: Random, number: int) -> Trial:
    """ASTRA projects an object on a grid twice as fine, and gives the filtered back-projection."""
    import astra

    scene, bins = SOLIDS[number % len(SOLIDS)], 2 * int(random.integers(40, 90))
    fine = scipy.ndimage.zoom(scene(random, bins), 2, order=1) if random.random() < 0.5 else scene(random, 2 * bins)
    radii = np.hypot(*(np.indices(fine.shape) - bins + 0.5)) / bins
    fine = (fine + random.choice([0, 0.3, 2])) * (radii < random.uniform(0.6, 0.93))
    turns = int(random.choice([1, 1, 2]))
    angles = np.linspace(0, turns * np.pi, round(turns * bins * between(random, 0.3, 2.5)), endpoint=False)

    def rays(count: int) -> Any:
        return astra.create_proj_geom("parallel", 1.0, count, angles)

    projector = astra.create_projector("linear", rays(2 * bins), astra.create_vol_geom(2 * bins, 2 * bins))
    stored, exact = astra.create_sino(fine.astype(np.float32), projector)
    exact = exact.reshape(len(angles), bins, 2).mean(axis=2) / 2
    scale, photons = random.uniform(0.6, 2.5) / exact.max(), between(random, 3e3, 1e6)
    y = -np.log(random.poisson(photons * np.exp(-scale * exact)).clip(1) / photons).astype(np.float32)
    astra.data2d.delete(stored)
    astra.projector.delete(projector)
    rival = astra_run("FBP", y, rays(bins), astra.create_vol_geom(bins, bins), 1)
    is_halved = turns == 2 and random.random() < 0.15
    kind = f"ct, {scene.__name__}, {len(angles)} views of {bins}" + ", whole turn given as half" * is_halved
    truth = scale * fine.reshape(bins, 2, bins, 2).mean(axis=(1, 3))
    return Trial(
        kind, functools.partial(fs.imaging.ct, y, angles / (1 + is_halved)), truth, rival * (radii[::2, ::2] < 0.97)
    )


def unusual(seed: int) -> Trial:
    """Three pictures to one scan."""
    random, (number, place) = np.random.default_rng(seed), divmod(seed, 4)
    return _scan(random, number) if place == 3 else _picture(random, 3 * number + place)


def ordinary(seed: int) -> Trial:
    """Photos with white noise, photons or a camera's, blurred or not; and clean scans of ellipses, given their axis."""
    random = np.random.default_rng(seed)
    if seed % 4 == 3:
        drawn = (scans.simulate(int(number)) for number in random.integers(2**31, size=100))
        scan = next(one for one in drawn if not (one.faults or one.truncated) and one.kind != "tilt series")
        recipe = functools.partial(fs.imaging.ct, scan.sinogram, scan.angles, fan=scan.fan, center=scan.center)
        return Trial(f"ct, {scan.kind}", recipe)
    name, side = str(random.choice(_PHOTOS)), int(random.integers(160, 384))
    whole = photo(name, colour=random.random() < 0.5)
    scene = whole[tuple(slice(at := random.integers(max(n - side, 0) + 1), at + side) for n in whole.shape[:2])]
    psf = _psf(random) if random.random() < 0.5 else None
    clean, truth = _blurred(scene, psf)
    noise = str(random.choice(["white", "white", "photons", "camera" if scene.ndim == 3 else "white"]))
    if noise == "camera":
        data, developed = instruments.camera(clean.clip(0, 1), between(random, 200, 3000), 95, seed)
        truth = developed if psf is None else 255 * truth
    else:
        data = _noisy(random, clean, noise).astype(np.float32)
    kind = ", ".join(filter(None, ["denoise" if psf is None else "deblur", name, noise, psf]))
    return Trial(kind, _recipe(data, psf), truth, data)
