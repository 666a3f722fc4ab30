"""Filling holes."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.core.checks import as_mask
from feasibly.engine.driver import Callback
from feasibly.imaging.job import Job
from feasibly.imaging.limits import Limits
from feasibly.imaging.pictures.filling import filled_exactly, smooth_fill
from feasibly.imaging.pictures.picture import ChannelsFirst
from feasibly.imaging.pictures.restoring import Restoring
from feasibly.imaging.plan import Denoiser, Plan, PriorName
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.window import Window
from feasibly.methods.base import Method
from feasibly.sets.base import Family


def inpaint(
    image: Any,
    mask: Any,
    *,
    noise: float | None = None,
    prior: PriorName | None = None,
    denoiser: Denoiser | None = None,
    pilot: Denoiser | None = None,
    limits: tuple[float, float] | None = None,
    colour: bool | None = None,
    sets: Family | Iterable[Family] = (),
    method: Method | None = None,
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Recovery:
    """Fill the pixels where `mask` is true from those around them.

    Parameters
    ----------
    image : array
        As for `deblur`. Pixels under the mask may hold anything. Other NaN and masked ones are filled too, and counted.
    mask : array of bool
        Of the image's shape, with or without its colour axis.
    noise : float, optional
        If given, the filled image is also denoised. By default the known pixels are kept exactly.
    prior : {"patches", "variation"}, optional
        The second gives the smoothest surface that meets the known pixels. The first, the default, goes on from it
        and carries edges and stripes across.
    denoiser, pilot : callable, optional
        As for `deblur`.
    limits : (float, float), optional
        The range of the result; that of the known pixels by default.
    colour, sets, method, backend, callback, progress, checkpoint
        As for `deblur`.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(9.0), np.arange(9.0))
    >>> round(float(fs.imaging.inpaint(ramp, (ramp == 8) & (np.arange(9) == 4)).x[4, 4]), 3)
    8.0
    """
    job = Job({"the data": image}, sets, method, backend, callback, progress, checkpoint)
    picture, plan = ChannelsFirst(image, colour), Plan(noise, prior, "patches", pilot=pilot, denoiser=denoiser)
    hole = np.asarray(to_host(as_mask("mask", mask)))
    if picture.colour and hole.shape == picture.shape:
        hole = np.moveaxis(hole, -1, 0)
    elif hole.shape != picture.planes.shape[picture.axes[0] :]:
        raise ValueError(f"mask has shape {hole.shape}, but the image has {picture.shape}")
    gaps = np.isnan(picture.planes)
    hole, ignored = hole | gaps, int(np.count_nonzero(gaps & ~hole))
    if hole.all(axis=picture.axes).any():
        raise ValueError("mask covers the whole image: it must be true only where pixels are missing")
    y = np.where(hole, 0, picture.planes)
    job.look_through(Window(colour=picture.colour))
    if noise is None:
        bounds = Limits(*(limits or (float(y[~hole].min()), float(y[~hole].max()))))
        return filled_exactly(job, y, hole, picture.axes, bounds, plan)._replace(ignored=ignored)
    with job, job.backend.context():
        picture.planes, picture.top = to_host(smooth_fill(job, y, hole, picture.axes, hidden=True)), None
    result = Restoring(plan, limits).recover(job, picture)
    return result._replace(ignored=result.ignored + ignored)
