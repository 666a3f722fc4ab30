"""Time to within 0.3 dB of the best total-variation image, against PyProximal's primal-dual method.

The peer's weight and steps are tuned against the truth and not charged for. Our recipe gets no option, and so
uses its patch prior.
"""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
import pyproximal
import scipy.fft

import feasibly as fs
from bench.harness import Race, Row, check, ms
from bench.scoring import degrade, photo, psnr


class _Reached(Exception):
    pass


def _primal_dual(y: np.ndarray, psf: np.ndarray) -> Any:
    start = np.pad(y, len(psf) // 2, "edge")
    shape, lead, workers = start.shape, len(psf) - 1, int(os.environ["OMP_NUM_THREADS"])
    spectrum = scipy.fft.rfft2(psf.astype(np.float32), shape)

    # Threaded real FFTs, which are faster than PyLops's own convolution.
    def filtered(x: np.ndarray, by: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(scipy.fft.rfft2(x, workers=workers) * by, shape, workers=workers)

    conjugate = spectrum.conj()
    blur = pylops.FunctionOperator(
        lambda x: filtered(x.reshape(shape), spectrum)[lead:, lead:].ravel(),
        lambda r: filtered(np.pad(r.reshape(y.shape), (lead, 0)), conjugate).ravel(),
        y.size,
        start.size,
        dtype="float32",
    )
    gradient = pylops.Gradient(shape, kind="forward", dtype="float32")

    def run(weight: float, balance: float, tau: float, steps: int, callback: Any = None) -> np.ndarray:
        """`balance` scales the gradient against the blur, which gives each its own dual step."""
        K = pylops.VStack([blur, np.float32(balance) * gradient], dtype="float32")
        terms = [pyproximal.L2(b=y.ravel()), pyproximal.L21(ndim=2, sigma=weight / balance)]
        g = pyproximal.VStack(terms, nn=[y.size, 2 * start.size])
        mu = 0.99 / (tau * max(1, 8 * balance**2) * 1.05)
        primal_dual = pyproximal.optimization.primaldual.PrimalDual
        return crop(primal_dual(pyproximal.Box(0, 1), g, K, start.ravel(), tau, mu, niter=steps, callback=callback))

    def crop(x: np.ndarray) -> np.ndarray:
        return x.reshape(shape)[lead // 2 : -(lead // 2), lead // 2 : -(lead // 2)]

    return run, crop


def measure(quick: bool) -> Iterator[Row]:
    size = 64 if quick else 512
    y, psf, truth = degrade(photo("camera", size), "disk:4", 0.01)
    run, crop = _primal_dual(y, psf)
    scores = {
        weight: psnr(run(weight, 0.2, 10, 300), truth)
        for weight in ([1e-3] if quick else 1e-3 * 1.5 ** np.arange(-3, 2))
    }
    weight = max(scores, key=scores.__getitem__)
    goal, needed = scores[weight] - (1 if quick else 0.3), {}
    for setting in [(0.2, 10)] if quick else [(b, tau) for b in (0.05, 0.1, 0.2, 0.35) for tau in (2, 4, 8, 16, 32)]:
        seen = []

        def watch(x: np.ndarray, seen: list[float] = seen) -> None:
            seen.append(psnr(crop(x), truth))
            if seen[-1] >= goal:
                raise _Reached

        with contextlib.suppress(_Reached):
            run(weight, *setting, min([300, *needed.values()]), watch)
        if seen[-1] >= goal:
            needed[setting] = len(seen)
    best = min(needed, key=needed.__getitem__)
    steps = fs.imaging.deblur(y, psf, callback=lambda at: psnr(at.x, truth) >= goal).iterations
    race = Race(
        {
            "ours": lambda: fs.imaging.deblur(y, psf, callback=lambda at: at.iteration >= steps).x,
            "peer": lambda: run(weight, *best, needed[best]),
        },
        1 if quick else 7,
    )
    check(min(psnr(x, truth) for x in race.answers.values()) >= goal - 0.01, "an image is below the goal")
    detail = f"{ms(race['ours'])} for {steps} iterations against {ms(race['peer'])} for {needed[best]}"
    work = f"Deblurring {size}² to 0.3 dB below the TV optimum"
    yield Row(work, "times faster than PyProximal", race["peer"] / race["ours"], 3, None, detail, race.first_calls)
