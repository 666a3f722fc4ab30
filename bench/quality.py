"""Image quality against peers tuned on the truth: python -m bench.quality [--seen] [TASK ...]."""

import functools
import sys
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import minimize_scalar

import feasibly as fs
from bench import instruments, scoring
from bench.scoring import DATA, degrade, photo, psnr
from feasibly.files import named_psf, open_scan

# The priors' constants were not fitted to the first set. They were to five of the second, which is scikit-image's.
HELD_OUT = ("aero", "ascent", "grace_hopper", "motorcycle", "retina", "rocket", "text")
SEEN = ("camera", "astronaut", "coins", "moon", "chelsea", "rocket", "text", "immunohistochemistry")
PHOTOS = SEEN if "--seen" in sys.argv else HELD_OUT
IN_COLOUR = [name for name in PHOTOS if photo(name, colour=True).ndim == 3]
SIDE = 256


def heading(*titles: str) -> None:
    print("| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")


def row(label: str, scores: Iterable[Sequence[float]]) -> np.ndarray:
    """Print the means, and return them."""
    means = np.mean(list(scores), axis=0)
    print(f"| {label} | " + " | ".join(f"{score:.2f}" for score in means) + " |", flush=True)
    return means


def deblur() -> None:
    def score(y: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> list[float]:
        ours = (psnr(fs.imaging.deblur(y, psf, prior=prior).x, truth) for prior in (None, "variation"))
        return [*ours, scoring.best_wiener(y, psf, truth), scoring.best_richardson_lucy(y, psf, truth)]

    heading("PSF", "Noise", "feasibly", "With total variation", "Wiener", "Richardson-Lucy")
    means = [
        row(f"`{psf}` | {noise:.1%}", (score(*degrade(photo(name, SIDE), psf, noise)) for name in PHOTOS))
        for psf in ("gaussian:2", "disk:4", "motion:13,20")
        for noise in (0.002, 0.01, 0.05)
    ]
    row("All |", means)


def photons() -> None:
    psf = named_psf("gaussian:2")

    def score(scene: np.ndarray, peak: float) -> list[float]:
        y, truth = instruments.count_photons(scene, psf, peak, seed=7)
        return [psnr(fs.imaging.deblur(y, psf).x, truth), scoring.best_richardson_lucy(y, psf, truth)]

    scenes = {
        "Photos": [photo(name, SIDE) for name in PHOTOS],
        "Cells": [instruments.cells(SIDE, seed) for seed in (11, 12, 13)],
        "Stars, 1 pixel in radius": [instruments.stars(SIDE, seed, width=1) for seed in (11, 12, 13)],
        "Stars that are points": [instruments.stars(SIDE, seed) for seed in (11, 12, 13)],
        "The same, on a black sky": [instruments.stars(SIDE, seed, sky=0) for seed in (11, 12, 13)],
    }
    heading("Scene", "Peak", "feasibly", "Richardson-Lucy")
    for label, images in scenes.items():
        for peak in (10, 100):
            row(f"{label} | {peak}", (score(image, peak) for image in images))


def shake() -> None:
    def score(seed: int, name: str, photons: float, quality: int) -> list[float]:
        psf, scene = instruments.shake(21, 20 + seed), photo(name, SIDE, colour=True)
        y, truth = instruments.shaken_camera(scene, psf, photons, quality)
        images = [y, *(fs.imaging.deblur(y, psf, noise=sigma).x for sigma in (None, 2, 3, 4.5, 7, 10, 15))]
        found, ours, *told = (psnr(image / 255, truth / 255) for image in images)
        return [found, ours, max(told)]

    heading("Photons at white", "JPEG quality", "Input", "feasibly", "With the best `noise=`")
    for photons, quality in ((300, 95), (3000, 85)):
        row(f"{photons} | {quality}", (score(*pair, photons, quality) for pair in enumerate(IN_COLOUR)))


def denoise() -> None:
    import bm3d

    def score(truth: np.ndarray, sigma: float) -> list[float]:
        y = (truth + sigma * np.random.default_rng(0).normal(size=truth.shape)).astype(np.float32)
        peer = bm3d.bm3d(y, sigma) if y.ndim == 2 else bm3d.bm3d_rgb(y, sigma)
        ours = (fs.imaging.denoise(y, prior=prior).x for prior in (None, "variation"))
        return [psnr(image, truth) for image in (*ours, peer)]

    heading("Noise", "feasibly", "With total variation", "BM3D")
    for sigma in (0.02, 0.05, 0.1):
        row(f"{sigma:.0%}", (score(photo(name, SIDE), sigma) for name in PHOTOS))
    row("10%, in colour", (score(photo(name, SIDE, colour=True), 0.1) for name in IN_COLOUR))


def denoiser() -> None:
    """BM3D as the prior, on crops of half the side, as it is slow."""
    import bm3d

    def score(name: str, psf: str | None, noise: float) -> list[float]:
        y, kernel, truth = degrade(photo(name, SIDE // 2), psf, noise)
        recipe = fs.imaging.denoise if psf is None else functools.partial(fs.imaging.deblur, psf=kernel)
        images = [recipe(y, **option).x for option in ({}, {"pilot": bm3d.bm3d}, {"denoiser": bm3d.bm3d})]
        return [*(psnr(image, truth) for image in images), psnr(bm3d.bm3d(y, noise), truth)]

    heading("PSF", "Noise", "Default", "`pilot=`", "`denoiser=`", "BM3D alone, told the noise")
    for psf, noise in ((None, 0.05), (None, 0.1), ("gaussian:2", 0.01), ("motion:13,20", 0.01), ("disk:4", 0.05)):
        row(f"{f'`{psf}`' if psf else 'None'} | {noise:.0%}", (score(name, psf, noise) for name in PHOTOS))


def camera() -> None:
    def score(scene: np.ndarray, photons: float, quality: int, seed: int) -> list[float]:
        y, truth = instruments.camera(scene, photons, quality, seed)

        def told(level: float | None) -> float:
            return psnr(fs.imaging.denoise(y, noise=level).x / 255, truth / 255)

        bounds = np.log(np.std(y - truth) * np.array([0.5, 8]))
        best = -minimize_scalar(lambda log: -told(np.exp(log)), bounds=bounds, options={"xatol": 0.05}).fun
        return [psnr(y / 255, truth / 255), told(None), best]

    scenes = {
        "Photos": [photo(name, 384, colour=True) for name in IN_COLOUR],
        "Textures": [instruments.texture(name, side) for name in instruments.TEXTURES for side in (128, SIDE)],
    }
    heading("Scenes", "Photons at white", "JPEG quality", "Input", "feasibly", "With the best `noise=`", "Widest gap")
    for label, images in scenes.items():
        for k, (photons, quality) in enumerate(((150, 95), (600, 98), (2500, 92))):
            scores = np.array([score(image, photons, quality, 100 * k + seed) for seed, image in enumerate(images)])
            row(f"{label} | {photons} | {quality}", [[*scores.mean(axis=0), np.diff(scores[:, 1:]).max()]])


def confocal() -> None:
    import tifffile

    for name in ("BPAE_G", "mice"):
        y, mean = (tifffile.imread(DATA / "confocal" / f"{name}_{kind}.tif") for kind in ("noisy", "mean"))
        middle = np.s_[128:384, 128:384]
        print(f"confocal: {name} {psnr(fs.imaging.denoise(y).x[middle] / 255, mean[middle] / 255):.2f}")


def inpaint() -> None:
    from skimage.restoration import inpaint_biharmonic

    def score(truth: np.ndarray, hole: np.ndarray) -> list[float]:
        ours = (fs.imaging.inpaint(truth * ~hole, hole, prior=prior).x for prior in (None, "variation"))
        return [psnr(fill, truth) for fill in (*ours, inpaint_biharmonic(truth * ~hole, hole))]

    draws, (rows, columns) = np.random.default_rng(0).random((SIDE, SIDE)), np.ogrid[:SIDE, :SIDE]
    holes = {
        "Half the pixels": draws < 0.5,
        "Nine in ten": draws < 0.9,
        "Scratches 3 wide": ((rows + columns // 3) % 40 < 3) | (columns % 55 < 3),
        "Squares of 24": (rows % 80 >= 56) & (columns % 80 >= 56),
    }
    heading("Missing", "feasibly", "The smooth fill", "Biharmonic")
    truths = [photo(name, SIDE) for name in PHOTOS]
    for label, hole in holes.items():
        row(label, (score(truth, hole[: len(truth)]) for truth in truths))


def tooth() -> None:
    score, (y, angles) = scoring.tooth_scorer(), fs.imaging.read_scan(DATA / "tooth.h5", rows=0, every=6)
    result = fs.imaging.ct(y, angles)
    print(f"tooth: feasibly {score(result.x):.3f} with the axis at {result.center:.2f} and noise {result.noise:.4f}")
    for name, steps in (("FBP", 1), ("SIRT", 100), ("SART", 310)):
        print(f"tooth: ASTRA {name} {score(scoring.astra_tooth(name, y, angles, steps)):.3f}")


def faults() -> None:
    score = scoring.tooth_scorer()
    for every in (6, 1):
        y, angles = fs.imaging.read_scan(DATA / "tooth.h5", rows=0, every=every)
        errors = []
        for seed in range(6 if every > 1 else 2):
            faulty, blank = scoring.with_faults(y, seed)
            fewer = np.where(np.isin(np.arange(len(y)), blank)[:, None], np.nan, y)
            errors.append([score(fs.imaging.ct(own, angles).x) for own in (faulty, fewer)])
        (faulty, fewer), clean = np.mean(errors, axis=0), score(fs.imaging.ct(y, angles).x)
        print(f"faults: {len(y)} views, clean {clean:.4f}, faulty {faulty:.4f}, clean less two views {fewer:.4f}")


def fan() -> None:
    import astra

    with open_scan(DATA / "htc2022_ta_sparse_example.mat") as scan:
        y, angles, (near, far) = scan.sinogram(0), np.radians(scan.angles), scan.fan
    print(f"fan: feasibly {scoring.segmentation_score(fs.imaging.ct(y, angles, fan=(near, far)).x):.3f}")
    geometry = astra.create_proj_geom("fanflat", far / near, y.shape[1], angles, far, (far - near) * far / near)
    for steps in (50, 200, 500):
        image = scoring.astra_run("SIRT", y, geometry, astra.create_vol_geom(512, 512), steps, "line_fanflat")
        print(f"fan: ASTRA SIRT, {steps} iterations, {scoring.segmentation_score(image):.3f}", flush=True)


def mri() -> None:
    from sigpy.mri import app

    kspace = np.load(DATA / "brain_kspace.npy")
    held = scoring.hold_back(kspace)
    result, maps = fs.imaging.mri(kspace * ~held), app.EspiritCalib(kspace * ~held, show_pbar=False).run()
    print(f"mri: feasibly {scoring.prediction_error(result.x, result.sensitivities, kspace, held):.3f}")
    for weight in (0.001, 0.0015, 0.002, 0.003, 0.005):
        image = app.TotalVariationRecon(kspace * ~held, maps, weight, max_iter=500, show_pbar=False).run()
        print(f"mri: SigPy at weight {weight} {scoring.prediction_error(image, maps, kspace, held):.3f}", flush=True)


TASKS = {
    task.__name__: task
    for task in (deblur, photons, shake, denoise, denoiser, camera, confocal, inpaint, tooth, faults, fan, mri)
}

if __name__ == "__main__":
    for task in [word for word in sys.argv[1:] if word != "--seen"] or TASKS:
        TASKS[task]()
        print()
