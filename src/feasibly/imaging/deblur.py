"""Deblurring, and denoising as its simplest case."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from feasibly.engine.driver import Callback
from feasibly.files.psf import named_psf
from feasibly.imaging.job import Job, measurements, neutral
from feasibly.imaging.noise import image_noise
from feasibly.imaging.pictures import Layout
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.tighten import ForwardModel, tighten
from feasibly.imaging.window import Window
from feasibly.operators import Convolution, Multiply
from feasibly.sets.base import Family


def deblur(
    image: Any,
    psf: Any,
    *,
    noise: float | None = None,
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
        (rows, columns) or (planes, rows, columns), with or without a last axis of colour.
    psf : array or str
        Centred at ``shape // 2``, and scaled here to sum 1; or "gaussian:SIGMA", "disk:RADIUS" or
        "motion:LENGTH,DEGREES". A 2-D one blurs each plane of a stack.
    noise : float, optional
        The noise's standard deviation, in the image's units. Estimated by default.
    limits : (float, float), optional
        The range of the result. By default that of uint8 or uint16, or from 0 up if the data allows it.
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
    y = layout.planes
    kernel = (
        named_psf(psf, len(layout.axes) if psf.startswith("gauss") else 2)
        if isinstance(psf, str)
        else measurements("psf", psf)
    )
    if not 1 <= kernel.ndim <= len(layout.axes):
        raise ValueError(f"psf has shape {kernel.shape}, but the image has {len(layout.axes)} axes besides colour")
    if not kernel.sum() > 1e-6 * np.abs(kernel).sum():
        raise ValueError(f"psf must have a positive sum, not {kernel.sum():g}")
    margins = tuple((width - 1 - width // 2, width // 2) for width in kernel.shape)
    start = np.pad(y, ((0, 0),) * (y.ndim - kernel.ndim) + margins, mode="edge")
    blur = Convolution(neutral(kernel / kernel.sum()), start.shape, boundary="valid")
    job.look_through(Window(margins, layout.colour))
    estimate = image_noise(y)
    model = ForwardModel(blur, y, y.size, estimate, layout.axes, layout.box(limits, estimate), strength=1.6, knee=0.7)
    return tighten(job, model, start, noise)


def denoise(
    image: Any,
    *,
    noise: float | None = None,
    limits: tuple[float, float] | None = None,
    colour: bool | None = None,
    sets: Family | Iterable[Family] = (),
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Recovery:
    """Remove white noise. The arguments are those of `deblur`.

    Examples
    --------
    >>> noisy = 1 + 0.1 * np.random.default_rng(0).normal(size=(64, 64))
    >>> result = fs.imaging.denoise(noisy)
    >>> round(result.noise, 1), bool(result.x.std() < 0.02)
    (0.1, True)
    """
    job, layout = Job(image, sets, backend, callback, progress, checkpoint), Layout(image, colour)
    y, estimate = layout.planes, image_noise(layout.planes, sharp=True)
    job.look_through(Window(colour=layout.colour))
    model = ForwardModel(
        Multiply(1, y.shape), y, y.size, estimate, layout.axes, layout.box(limits, estimate), strength=2.3, knee=0.45
    )
    return tighten(job, model, y, noise)
