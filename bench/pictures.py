"""Draw the docs' before-and-after pictures by running the commands: python -m bench.pictures."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from bench.scoring import DATA, degrade, photo

IMAGES = Path(__file__).parent.parent / "docs" / "images"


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
    subprocess.run([sys.executable, "-m", "feasibly", "demo", "-q", "-o", scratch / "demo.png"], check=True)
    Image.fromarray((np.asarray(Image.open(scratch / "demo.png")) >> 8).astype(np.uint8)).save(IMAGES / "demo.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
