"""Deblurring, and denoising as its simplest case."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from feasibly.engine.driver import Callback
from feasibly.imaging.job import Job
from feasibly.imaging.model import Tuning
from feasibly.imaging.pictures import Layout
from feasibly.imaging.psf import as_psf, margins_of, mended
from feasibly.imaging.recover import Plan, PriorName, recover
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.shrinking import Denoiser
from feasibly.imaging.window import Window, neutral
from feasibly.operators import Convolution, Multiply
from feasibly.sets.base import Family

_DEBLURRING = Tuning(
    strength=1.7,
    knee=0.7,
    settled=1.1e-3,
    slack=0.01,
    advice="check the PSF's size and direction, and that the planes of a stack are not channels or times",
)
_DENOISING = Tuning(strength=1.9, knee=0.45, settled=2e-3, slack=0.01, advice="check the limits and any further sets")


def deblur(
    image: Any,
    psf: Any,
    *,
    noise: float | None = None,
    prior: PriorName | None = None,
    pilot: Denoiser | None = None,
    limits: tuple[float, float] | None = None,
    colour: bool | None = None,
    sets: Family | Iterable[Family] = (),
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Recovery:
    """Undo a known blur. What lay beyond the borders is solved for too, so edges do not ring.

    Parameters
    ----------
    image : array
        (rows, columns) or (planes, rows, columns), with or without a last axis of colour. NaN, masked, hot, dead and
        saturated pixels are left out.
    psf : array or str
        Centred at ``shape // 2``, and scaled here to sum 1; or "gaussian:SIGMA", "gaussian:Y,X",
        "gaussian:Z,Y,X", "disk:RADIUS" or "motion:LENGTH,DEGREES". A 2-D one blurs each plane of a stack.
    noise : float, optional
        The standard deviation of white noise, in the image's units. By default the noise is modelled from the data.
    prior : {"patches", "variation"}, optional
        What the image is taken to be like: sparse in its patches' cosines, or of small total variation. By default
        the first, mixed with the second if the image turns out to be solid shapes with sharp outlines.
    pilot : callable, optional
        A denoiser of your own, such as a trained network, to guide the patches. It is called with an image on the
        backend and its noise level, and returns an image of that shape. Under a blur the image has margins.
    limits : (float, float), optional
        The range of the result. By default it begins at the sky's level, or at 0 if the data allows it, and ends at
        the top of uint8 or uint16 unless the data needs more.
    colour : bool, optional
        Whether the last axis is colour. By default it is if it has 1, 3 or 4 entries.
    sets : list of sets, optional
        Further sets that the image must lie in.
    backend, callback, progress, checkpoint
        As for `feasibly.solve`.

    Examples
    --------
    >>> sharp = np.kron([[0, 1], [1, 0]], np.ones((16, 16)))
    >>> blurred = fs.operators.Convolution(np.ones((3, 3)) / 9, sharp.shape, boundary="valid") @ sharp
    >>> result = fs.imaging.deblur(blurred, np.ones((3, 3)), noise=1e-3)
    >>> bool(abs(result.x - sharp[1:-1, 1:-1]).max() < 0.1)
    True
    """
    job, layout = Job(image, sets, backend, callback, progress, checkpoint), Layout(image, colour)
    plan, given = Plan(noise, prior, pilot, "patches"), as_psf(psf, len(layout.axes))
    kernel, job.warnings = mended(given)
    padding = margins_of(kernel, layout.planes.ndim)
    shape = tuple(size + sum(margin) for size, margin in zip(layout.planes.shape, padding, strict=True))
    blur, blur_given = (Convolution(neutral(weights), shape, boundary="valid") for weights in (kernel, given))
    job.look_through(Window(margins_of(kernel, kernel.ndim), layout.colour))
    model = layout.model(blur, kernel, _DEBLURRING, plan.noise, limits)
    return recover(
        job, model, np.pad(model.samples.values, padding, "edge"), plan, layout.identities(blur_given, limits)
    )


def denoise(
    image: Any,
    *,
    noise: float | None = None,
    prior: PriorName | None = None,
    pilot: Denoiser | None = None,
    limits: tuple[float, float] | None = None,
    colour: bool | None = None,
    sets: Family | Iterable[Family] = (),
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Recovery:
    """Remove white noise, that of photons, or that of a camera's JPEG. The arguments are those of `deblur`.

    Examples
    --------
    >>> noisy = 1 + 0.1 * np.random.default_rng(0).normal(size=(64, 64))
    >>> result = fs.imaging.denoise(noisy)
    >>> round(result.noise, 1), bool(result.x.std() < 0.02)
    (0.1, True)
    """
    job, layout = Job(image, sets, backend, callback, progress, checkpoint), Layout(image, colour)
    job.look_through(Window(colour=layout.colour))
    return denoise_layout(job, layout, Plan(noise, prior, pilot, "patches"), limits)


def denoise_layout(job: Job, layout: Layout, plan: Plan, limits: tuple[float, float] | None) -> Recovery:
    same = Multiply(1, layout.planes.shape)
    model = layout.model(same, np.ones((1, 1)), _DENOISING, plan.noise, limits)
    return recover(job, model, model.samples.values, plan, layout.identities(same, limits))
