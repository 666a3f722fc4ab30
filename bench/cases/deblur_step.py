"""One iteration of the default method on a data ball, a total-variation ball and a box."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft
import scipy.signal

import feasibly as fs
from bench.harness import Race, Row, check, ms, on_host, stepping
from feasibly.files import named_psf

STEPS = 8


def deblurring(size: int, psf: str) -> tuple[list[Any], np.ndarray, Any]:
    """Sets and a start, and a check of a result's distance from the data by SciPy."""
    kernel, random = named_psf(psf).astype(np.float32), np.random.default_rng(0)
    truth = np.kron(random.random((size // 16,) * 2, np.float32), np.ones((16, 16), np.float32))
    y = scipy.signal.fftconvolve(truth, kernel, "valid")
    y += 0.01 * random.standard_normal(y.shape, np.float32)
    blur, radius = fs.operators.Convolution(kernel, truth.shape, boundary="valid"), 0.009 * y.size**0.5
    sets = [
        fs.sets.Preimage(blur, fs.sets.Ball(radius, center=y)),
        fs.sets.TotalVariationBall(0.03 * y.size),
        fs.sets.Box(0, 1),
    ]

    def verify(result: fs.Result) -> None:
        misfit = np.linalg.norm((scipy.signal.fftconvolve(on_host(result.x), kernel, "valid") - y).astype(float))
        check(abs(max(misfit / radius - 1, 0) - result.excesses[0]) < 1e-2 * misfit / radius, "the misfit differs")

    return sets, np.pad(y, len(kernel) // 2, "edge"), verify


def measure(quick: bool) -> Iterator[Row]:
    size, workers = 128 if quick else 2048, int(os.environ["OMP_NUM_THREADS"])
    for psf, route in (("disk:4", "summed directly"), ("disk:12", "by FFT")):
        sets, x0, verify = deblurring(size, psf)

        def transforms(x: np.ndarray = x0) -> None:
            for _ in range(2 * STEPS):
                scipy.fft.irfft2(scipy.fft.rfft2(x, workers=workers), workers=workers)

        race = Race({**stepping("ours", STEPS, sets, x0), "ffts": transforms}, 1 if quick else 5)
        verify(race.answers["ours"])
        ours, bare = race.each_step("ours", STEPS), race["ffts"] / STEPS
        work = f"Deblurring {size}², one iteration, `{psf}` {route}"
        yield Row(
            work, "time over four bare FFTs", ours / bare, None, 1.6, f"{ms(ours)} against {ms(bare)}", race.first_calls
        )
