"""Image quality against peers tuned on the truth: python -m bench.quality [TASK ...]."""

import sys

import numpy as np

import feasibly as fs
from bench import scoring
from bench.scoring import DATA, degrade, photo, psnr
from feasibly.files import open_scan

# The recipes' constants were chosen on crops of the first five and three others.
PHOTOS = ("camera", "astronaut", "coins", "moon", "chelsea", "rocket", "text", "immunohistochemistry")
NOISES = (0.002, 0.01, 0.05)
SIDE = 256


def deblur() -> None:
    print("| PSF | Noise | feasibly | Wiener | Richardson-Lucy |\n|---|---|---|---|---|")
    means = []
    for psf in ("gaussian:2", "disk:4", "motion:13,20"):
        for noise in NOISES:
            cases = [degrade(photo(name, SIDE), psf, noise) for name in PHOTOS]
            scores = [
                (
                    psnr(fs.imaging.deblur(y, k).x, t),
                    scoring.best_wiener(y, k, t),
                    scoring.best_richardson_lucy(y, k, t),
                )
                for y, k, t in cases
            ]
            means.append(np.mean(scores, axis=0))
            print(f"| `{psf}` | {noise:.1%} | " + " | ".join(f"{score:.2f}" for score in means[-1]) + " |", flush=True)
    print("| All | | " + " | ".join(f"{score:.2f}" for score in np.mean(means, axis=0)) + " |")


def denoise() -> None:
    print("| Noise | feasibly | Chambolle | Worst photo's difference |\n|---|---|---|---|")
    for noise in (*NOISES, 0.1):
        cases = [degrade(photo(name, SIDE), None, noise) for name in PHOTOS]
        ours, theirs = np.transpose(
            [(psnr(fs.imaging.denoise(y).x, t), scoring.best_chambolle(y, t, noise)) for y, _, t in cases]
        )
        print(f"| {noise:.1%} | {ours.mean():.2f} | {theirs.mean():.2f} | {(ours - theirs).min():+.2f} |")


def inpaint() -> None:
    from skimage.restoration import inpaint_biharmonic

    def by_variation(image: np.ndarray, hole: np.ndarray) -> np.ndarray:
        """The same engine with total variation as the smoothness set."""
        x = fs.imaging.inpaint(image, hole).x
        for _ in range(15):
            bound = 0.85 * np.linalg.norm(fs.operators.Gradient(x.shape) @ x, axis=0).sum()
            sets = [fs.sets.KnownValues(~hole, image), fs.sets.TotalVariationBall(bound)]
            x = np.where(hole, fs.solve(sets, x, method=fs.methods.LeastSquares(depth=3), max_iter=10).x, image)
        return x

    draws, (rows, columns) = np.random.default_rng(0).random((SIDE, SIDE)), np.ogrid[:SIDE, :SIDE]
    holes = {
        "Half the pixels": draws < 0.5,
        "Nine in ten": draws < 0.9,
        "Scratches 3 wide": ((rows + columns // 3) % 40 < 3) | (columns % 55 < 3),
        "Squares of 24": (rows % 80 >= 56) & (columns % 80 >= 56),
    }
    print("| Missing | feasibly | Biharmonic | Total variation |\n|---|---|---|---|")
    for label, whole in holes.items():
        scores = []
        for truth in (photo(name, SIDE) for name in PHOTOS):
            hole = whole[: len(truth)]
            fills = (
                fs.imaging.inpaint(truth * ~hole, hole).x,
                inpaint_biharmonic(truth * ~hole, hole),
                by_variation(truth * ~hole, hole),
            )
            scores.append([psnr(fill, truth) for fill in fills])
        print(f"| {label} | " + " | ".join(f"{score:.2f}" for score in np.mean(scores, axis=0)) + " |")


def tooth() -> None:
    score, (y, angles) = scoring.tooth_scorer(), fs.imaging.read_scan(DATA / "tooth.h5", rows=0, every=6)
    result = fs.imaging.ct(y, angles)
    print(f"tooth: feasibly {score(result.x):.3f} with the axis at {result.center:.2f} and noise {result.noise:.4f}")
    for name, steps in (("FBP", 1), ("SIRT", 100), ("SART", 310)):
        print(f"tooth: ASTRA {name} {score(scoring.astra_tooth(name, y, angles, steps)):.3f}")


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


if __name__ == "__main__":
    for task in sys.argv[1:] or ("deblur", "denoise", "inpaint", "tooth", "fan", "mri"):
        globals()[task]()
        print()
