"""Deblurring a stack that does not fit the memory allowed, and what tiles cost in quality."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import feasibly as fs
from bench.harness import Row, check, command, ms
from bench.scoring import degrade, photo, psnr
from feasibly.files import write_stack

PSF = "gaussian:2,2"


def _planes(side: int, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A photo that drifts from plane to plane: blurred and noisy, and sharp."""
    scene = np.pad(photo("camera"), (0, max(side + 16 - 512, 0)), "symmetric")[: side + 16, : side + 16]
    for k in range(count):
        yield degrade(np.roll(scene, k // 4, axis=1), PSF, 0.01, k)[::2]


def _seconds_a_voxel(folder: str, side: int, count: int, memory: str) -> tuple[float, float]:
    """And the peak in MiB."""
    given, found = Path(folder, "stack.npy"), Path(folder, "sharp.npy")
    write_stack(given, (y for y, _ in _planes(side, count)), (count, side, side))
    seconds, peak = command("deblur", given, "--psf", PSF, "--memory", memory, "-o", found)
    for image, (y, truth) in zip(
        np.load(found, mmap_mode="r"), itertools.islice(_planes(side, count), 40), strict=False
    ):
        check(psnr(image, truth) > psnr(y, truth) + 1, "a plane was not sharpened")
    return seconds / (count * side**2), peak


def _tiles(side: int, count: int, memory: str) -> Row:
    y, truth = (np.squeeze(own) for own in zip(*_planes(side, count), strict=True))
    whole, tiled = (psnr(fs.imaging.deblur(y, PSF, memory=own).x, truth) for own in (None, memory))
    work, detail = f"`deblur` of {' x '.join(map(str, y.shape))} under {memory}", f"{tiled:.3f} against {whole:.3f} dB"
    return Row(work, "dB that tiles lose", whole - tiled, None, 0.05, detail)


def measure(quick: bool) -> Iterator[Row]:
    if quick:
        with tempfile.TemporaryDirectory() as folder:
            yield Row(
                "`feasibly deblur` of a tiny stack", "peak MiB", _seconds_a_voxel(folder, 96, 2, "2G")[1], None, 2048
            )
        return
    yield from (_tiles(1024, 1, "40M"), _tiles(192, 40, "64M"))
    with tempfile.TemporaryDirectory() as folder:
        (small, _), (large, peak) = (_seconds_a_voxel(folder, 512, count, "2G") for count in (32, 1024))
    work = "`feasibly deblur` of 1024 x 512 x 512, or 1 GiB, under `--memory 2G`"
    yield Row(work, "peak MiB", peak, None, 2048)
    yield Row(
        work,
        "time of a voxel over that of 32 planes",
        large / small,
        None,
        1.5,
        f"{ms(large * 1e6)} and {ms(small * 1e6)} a million",
    )
