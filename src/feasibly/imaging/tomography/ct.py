"""Computed tomography, a slice at a time."""

import math
import os
from collections.abc import Iterable
from typing import Any

from feasibly.engine.driver import Callback
from feasibly.imaging.job import Job, slice_checkpoint
from feasibly.imaging.recover import Plan, PriorName
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.samples import measurements
from feasibly.imaging.shrinking import Denoiser
from feasibly.imaging.tomography.geometry import as_orbit
from feasibly.imaging.tomography.volume import Volume
from feasibly.sets.base import Family

#: Attenuation is not negative.
LIMITS = (0, math.inf)


def ct(
    sinogram: Any,
    angles: Any,
    *,
    center: float | None = None,
    noise: float | None = None,
    prior: PriorName | None = None,
    pilot: Denoiser | None = None,
    size: int | None = None,
    fan: tuple[float, float] | None = None,
    limits: tuple[float, float] = LIMITS,
    sets: Family | Iterable[Family] = (),
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Recovery:
    """Reconstruct a slice, or a stack of them, in attenuation per pixel length.

    The geometry is that of `feasibly.operators.XRay`, with the axis at the image's centre and a pixel as wide
    as a bin is there.

    Parameters
    ----------
    sinogram : array
        Line integrals, as (views, bins) or (views, slices, bins). NaN, infinite and masked samples are left out,
        and so are bad views and zingers. Rings, a changing beam and air that is not at 0 are allowed for.
    angles : array
        In radians.
    center : float, optional
        The axis's bin, counted from 0. By default it is found from the data, with its lean across the slices, and
        a guess comes with a warning.
    noise : float, optional
        The standard deviation of a line integral's error. Estimated by default.
    prior, pilot
        As for `deblur`. The default is "variation".
    size : int, optional
        The image's side. By default the number of bins, or more for a whole turn with the axis near one end.
    fan : (float, float), optional
        For a fan beam, the distances from the source to the axis and to the detector, in bin widths.
    limits : (float, float)
        The range of the result.
    sets, backend, callback, progress, checkpoint
        As for `deblur`. The `checkpoint` of a stack is a folder.

    Examples
    --------
    >>> disc = 1.0 * (np.hypot(*np.ogrid[-14:18, -16:16]) < 8)
    >>> angles = np.linspace(0, np.pi, 12, endpoint=False)
    >>> result = fs.imaging.ct(fs.operators.XRay(disc.shape, angles) @ disc, angles)
    >>> round(result.center, 1), bool(abs(result.x - disc).mean() < 0.02)
    (15.5, True)
    """
    data, turns = measurements("sinogram", sinogram, gaps=True), measurements("angles", angles)
    if data.ndim not in (2, 3):
        raise ValueError(f"sinogram must be (views, bins) or (views, slices, bins), not of shape {data.shape}")
    plan, stack = Plan(noise, prior, pilot, "variation"), data.reshape(len(data), -1, data.shape[-1])
    orbit, rows = as_orbit(turns, fan, data.shape), range(stack.shape[1])
    volume = Volume(lambda row: stack[:, row], rows, data.shape[-1], orbit, plan, center, size, limits)
    if data.ndim == 2:
        return volume.reconstruct(Job(sinogram, sets, backend, callback, progress, checkpoint), 0)
    slices: list[Recovery] = []
    for row in rows:
        job = Job(sinogram, sets, backend, callback, progress, slice_checkpoint(checkpoint, row))
        job.stopped = bool(slices) and slices[-1].status == "stopped"  # the slices not reached stay at 0
        slices.append(volume.reconstruct(job, row))
    return Recovery._stack(slices)
