"""Filling holes."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.selector import to_host
from feasibly.core.checks import as_mask
from feasibly.engine.driver import Callback
from feasibly.imaging.check import meet
from feasibly.imaging.job import Job
from feasibly.imaging.noise.pictures import colour_basis
from feasibly.imaging.pictures.picture import ChannelsFirst
from feasibly.imaging.pictures.restoring import Restoring
from feasibly.imaging.priors.patches import Denoiser, NonLocalMeans, Shrinker
from feasibly.imaging.recover import Plan, PriorName
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.window import Window, neutral
from feasibly.methods.quasi_newton import Compromise
from feasibly.operators import Gradient, Mask
from feasibly.sets import Ball, Box, KnownValues, Preimage, TotalVariationBall
from feasibly.sets.base import Family
from feasibly.sets.variation import slope_lengths

# The weight of squared slope beside squared curvature. Without it, a wide hole's fill overshoots.
_TENSION = 0.15
_STEPS = 60
# The patches are shrunk as for noise that falls between these shares of the image's contrast.
_LEVELS = np.geomspace(0.12, 0.025, 10)
_LIKENESS = NonLocalMeans(1.0, 0.3)


def inpaint(
    image: Any,
    mask: Any,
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
    pilot : callable, optional
        As for `deblur`.
    limits : (float, float), optional
        The range of the result; that of the known pixels by default.
    colour, sets, backend, callback, progress, checkpoint
        As for `deblur`.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(9.0), np.arange(9.0))
    >>> round(float(fs.imaging.inpaint(ramp, (ramp == 8) & (np.arange(9) == 4)).x[4, 4]), 3)
    8.0
    """
    job, picture = Job(image, sets, backend, callback, progress, checkpoint), ChannelsFirst(image, colour)
    plan = Plan(noise, prior, pilot, "patches")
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
    box = Box(*(limits or (float(y[~hole].min()), float(y[~hole].max()))))
    job.look_through(Window(colour=picture.colour))
    if noise is not None:
        with job, job.backend.context():
            picture.planes = to_host(_fill(job, y, hole, picture.axes, _TENSION, [], coarse=True))
        picture.top = None
        result = Restoring(plan, limits).recover(job, picture)
        return result._replace(ignored=result.ignored + ignored)

    saved = job.resume([(y, hole, box)], plan.label)
    with job, job.backend.context():
        known = [KnownValues(neutral(~hole), neutral(y)), box, *job.sets]
        x = job.place(saved["x"]) if saved else _fill(job, y, hole, picture.axes, _TENSION, job.sets, coarse=False)
        if plan.prior == "patches" and hole.any() and "prior" not in (saved or ()):
            x = _continued(job, x, y, hole, picture.axes, plan.pilot)
        job.save(x, [], last=True)
        x = job.backend.xp.where(job.place(hole), meet(job, known, x), job.place(y))
        bound = float(job.backend.xp.sum(slope_lengths(job.backend, x, picture.axes), dtype=job.backend.wide))
        job.log_stage(0.0, bound)
        sets = [known[0], TotalVariationBall(bound, axes=picture.axes), *known[1:]]
        return job.finish(sets, x, noise=0.0, bound=bound, ignored=ignored)


def _continued(job: Job, x: Array, y: np.ndarray, hole: np.ndarray, axes: Shape, pilot: Denoiser | None) -> Array:
    """Shrink the patches and put the known pixels back, in turn."""
    # The smooth fill of a smooth image is right already, and shrinking would only bend it.
    bends = np.diff(to_host(x), 2, axis=-1)
    backend, contrast = job.backend, min(float(np.std(y, where=~hole)), 10 * float(bends.std()) if bends.size else 0.0)
    basis = colour_basis(np.where(hole, np.nan, y).reshape(len(y) if axes[0] else 1, -1, *y.shape[-2:]))
    shrinker, inside = Shrinker(job, x, axes, basis, None, pilot), job.place(hole)
    try:
        for level in _LEVELS if contrast and not job.stopped else ():
            before, x = x, backend.xp.where(inside, shrinker.once(x, float(level) * contrast, _LIKENESS), x)
            if not job.moved(x, x - before, 1):
                break
    except KeyboardInterrupt:
        job.stopped = True
    return x


def _fill(
    job: Job, y: np.ndarray, hole: np.ndarray, axes: Shape, tension: float, sets: list[Family], *, coarse: bool
) -> Array:
    """The least-squares compromise between no curvature and no slope, from the same at half the resolution.

    Only the hole's pixels reach the operators, so the others stay as they are.
    """
    start = y
    if hole.any():
        pairs = {axis: np.arange(0, y.shape[axis], 2) for axis in axes}
        sums, counts = y, (~hole).astype(y.dtype)
        for axis, firsts in pairs.items():
            sums, counts = (np.add.reduceat(part, firsts, axis) for part in (sums, counts))
        start = to_host(_fill(job, sums / np.maximum(counts, 1), counts == 0, axes, 4 * tension, [], coarse=True))
        for axis in axes:
            start = np.take(start, np.arange(y.shape[axis]) // 2, axis)
        start = np.where(hole, start, y)
    x = job.place(start)
    if job.stopped or not hole.any():
        return x
    slope, inside, fixed = Gradient(y.shape, axes=axes), Mask(neutral(hole)), job.place(y)
    curvature, scale = slope.H @ slope, 4 * len(axes)
    smooth = [Preimage(A @ inside, Ball(0, center=-(A @ fixed))) for A in (curvature, slope)]
    weights = [1.0, tension / scale, *(float(family._size) for family in sets)]
    method = Compromise(depth=3)
    return job.solve([*smooth, *sets], x, hidden=coarse, method=method, weights=weights, tol=0, max_iter=_STEPS).x
