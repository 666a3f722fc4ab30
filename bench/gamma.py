"""Deblurring photos that were blurred in linear light, with and without gamma: python -m bench.gamma [--seen]."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.signal

import feasibly as fs
from bench import instruments
from bench.quality import PHOTOS, SIDE, heading
from bench.scoring import photo, psnr
from feasibly.files import named_psf


class Shot(NamedTuple):
    noise: float = 0.0  # in code values, as a share of white
    photons: float = 0.0  # at white
    quality: int = 0  # of JPEG
    exposure: float = 1.0  # a factor on the light


SHOTS = {
    "Noise of 0.3%": Shot(0.003),
    "Noise of 1%": Shot(0.01),
    "Noise of 3%": Shot(0.03),
    "300 photons at white": Shot(photons=300),
    "3000 photons at white": Shot(photons=3000),
    "Noise of 1%, JPEG of quality 90": Shot(0.01, quality=90),
    "Noise of 1%, four stops darker": Shot(0.01, exposure=1 / 16),
    "Noise of 1%, clipped by 1.5 stops": Shot(0.01, exposure=2**1.5),
}
PSFS = (*map(named_psf, ("gaussian:2", "disk:4", "motion:13,20")), instruments.shake(21, 20))


def decoded(values: np.ndarray) -> np.ndarray:
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def encoded(light: np.ndarray) -> np.ndarray:
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * np.abs(light) ** (1 / 2.4) - 0.055)


def taken(scene: np.ndarray, psf: np.ndarray, shot: Shot) -> tuple[np.ndarray, np.ndarray]:
    """The 8-bit sRGB picture, and from 0 to 1 the one that would be taken without blur and noise."""
    rng, light = np.random.default_rng(0), shot.exposure * decoded(scene)
    blurred = scipy.signal.fftconvolve(light, psf if scene.ndim == 2 else psf[..., None], "valid", axes=(0, 1)).clip(0)
    truth = light[tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, blurred.shape, strict=False))]
    values = encoded(rng.poisson(shot.photons * blurred) / shot.photons if shot.photons else blurred)
    y = np.rint(255 * (values + shot.noise * rng.normal(size=values.shape)).clip(0, 1)).astype(np.uint8)
    return instruments.jpeg(y, shot.quality).astype(np.uint8) if shot.quality else y, encoded(truth.clip(0, 1))


def scores(shot: Shot) -> Iterator[list[float]]:
    for name in PHOTOS:
        for psf in PSFS:
            y, truth = taken(photo(name, SIDE, colour=bool(shot.quality)), psf, shot)
            images = [y, *(fs.imaging.deblur(y, psf, gamma=gamma).x for gamma in (None, "srgb"))]
            yield [psnr(np.clip(image / 255, 0, 1), truth) for image in images]


if __name__ == "__main__":
    heading("Picture", "Input", "Without `gamma`", '`gamma="srgb"`', "Least gain", "Most gain")
    for label, shot in SHOTS.items():
        table = np.array(list(scores(shot)))
        gains = table[:, 2] - table[:, 1]
        figures = (*table.mean(axis=0), gains.min(), gains.max())
        print(f"| {label} | " + " | ".join(f"{figure:.2f}" for figure in figures) + " |", flush=True)
