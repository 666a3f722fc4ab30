"""Draw the docs' before-and-after pictures by running the commands: python -m bench.pictures."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image

import feasibly as fs
from bench import solids
from bench.scoring import DATA, degrade, photo
from feasibly.imaging.priors.total_variation import TotalVariation

IMAGES = Path(__file__).parent.parent / "docs" / "images"


def cone() -> None:
    from matplotlib.figure import Figure

    y, angles, truth = solids.spheres_scan(96, 40)
    run = functools.partial(fs.imaging.ct, y, angles, cone=(96, 192))
    with mock.patch.object(TotalVariation, "step", side_effect=KeyboardInterrupt):  # which leaves the start
        start = run().x
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    for column, (title, x) in zip(
        figure.subplots(2, 3).T, {"truth": truth, "FDK": start, "recovered": run().x}.items(), strict=True
    ):
        for axes, image in zip(column, (x[56], x[:, 52]), strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=truth.max())
            axes.set(xticks=[], yticks=[])
        column[0].set(title=title)
    figure.savefig(IMAGES / "cone.jpg", dpi=90, pil_kwargs={"quality": 88})


def main(scratch: Path) -> None:
    camera, (rows, columns) = photo("camera", 320), np.ogrid[:320, :320]
    np.save(scratch / "blurred.npy", degrade(camera, "motion:13,20", 0.005)[0])
    np.save(scratch / "noisy.npy", degrade(camera, None, 0.08)[0])
    np.save(scratch / "whole.npy", camera)
    np.save(
        scratch / "mask.npy", ((rows + columns // 3) % 40 < 4) | (np.random.default_rng(0).random(camera.shape) < 0.4)
    )
    commands = {
        "ct": ["ct", DATA / "tooth.h5", "--rows", "0:1", "--every", "6"],
        "deblur": ["deblur", "blurred.npy", "--psf", "motion:13,20"],
        "denoise": ["denoise", "noisy.npy"],
        "inpaint": ["inpaint", "whole.npy", "--mask", "mask.npy"],
        "mri": ["mri", DATA / "brain_kspace.npy"],
    }
    for name, arguments in commands.items():
        subprocess.run(
            [sys.executable, "-m", "feasibly", *arguments, "-q", "-o", "out.npy", "--plot", "plot.png"],
            cwd=scratch,
            check=True,
        )
        Image.open(scratch / "plot.png").convert("RGB").save(IMAGES / f"{name}.jpg", quality=88)
    cone()
    subprocess.run([sys.executable, "-m", "feasibly", "demo", "-q", "-o", scratch / "demo.png"], check=True)
    Image.fromarray((np.asarray(Image.open(scratch / "demo.png")) >> 8).astype(np.uint8)).save(IMAGES / "demo.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
