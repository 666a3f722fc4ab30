"""The whole of `denoise`, which is told nothing, against the `bm3d` package, which is told the noise level."""

from collections.abc import Iterator

import bm3d

import feasibly as fs
from bench.harness import Race, Row, check, ms
from bench.scoring import degrade, photo, psnr

SIGMA = 0.1


def measure(quick: bool) -> Iterator[Row]:
    size = 64 if quick else 512
    y, _, truth = degrade(photo("ascent", size), None, SIGMA)
    race = Race({"ours": lambda: fs.imaging.denoise(y).x, "bm3d": lambda: bm3d.bm3d(y, SIGMA)}, 1 if quick else 3)
    ours, theirs = (psnr(image, truth) for image in race.answers.values())
    check(ours > psnr(y, truth) + 5, "the noise is still there")
    detail = f"{ms(race['ours'])} for {ours:.2f} dB against {ms(race['bm3d'])} for {theirs:.2f} dB"
    work = f"Denoising {size}², {SIGMA:.0%} noise"
    yield Row(work, "times faster than BM3D", race["bm3d"] / race["ours"], 5, None, detail, race.first_calls)
