"""Computed tomography."""

import contextlib
import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from feasibly.core.memory import Budget, budget
from feasibly.core.meter import Meter
from feasibly.engine.driver import Callback
from feasibly.files.maps import release
from feasibly.imaging.ct.cone.reconstruction import Reconstruction
from feasibly.imaging.ct.cone.survey import ConeScan, Mounting
from feasibly.imaging.ct.geometry import as_orbit
from feasibly.imaging.ct.slabs import SlabSeries
from feasibly.imaging.ct.volume import Sinograms, Volume
from feasibly.imaging.job import Job
from feasibly.imaging.partition.overlap import Workers
from feasibly.imaging.partition.results import result_array
from feasibly.imaging.priors.patches import Denoiser
from feasibly.imaging.recover import Plan, PriorName
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.samples import in_parts, measurements, no_samples, part_of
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
    cone: tuple[float, float] | None = None,
    level: float | None = None,
    roll: float | None = None,
    limits: tuple[float, float] = LIMITS,
    sets: Family | Iterable[Family] = (),
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: int | str | None = None,
) -> Recovery:
    """Reconstruct a slice, or a stack of them, in attenuation per pixel length.

    The geometry is that of `feasibly.operators.XRay`, with the axis at the image's centre and a pixel as wide
    as a bin is there. Neighbouring slices are solved together, unless they are unlike each other, or there are
    further `sets`, or the prior is "patches".

    Parameters
    ----------
    sinogram : array
        Line integrals, as (views, bins) or (views, slices, bins). NaN, infinite and masked samples are left out,
        and so are bad views and zingers. Rings, a changing beam and air that is not at 0 are allowed for. A stack
        is read a slice at a time, so it may be a memory map or an HDF5 dataset.
    angles : array
        In radians.
    center : float, optional
        The axis's bin, counted from 0. By default it is found from the data, with its tilt across the slices, and
        a guess comes with a warning.
    noise : float, optional
        The standard deviation of a line integral's error. Estimated by default.
    prior, pilot
        As for `deblur`. The default is "variation".
    size : int, optional
        The image's side. By default the number of bins, or more for a whole turn with the axis near one end.
    fan : (float, float), optional
        For a fan beam, the distances from the source to the axis and to the detector, in bin widths.
    cone : (float, float), optional
        The same for a cone beam, as in `feasibly.operators.ConeBeam`. The data is then (views, rows, bins) with square
        pixels, and the result has a slice for each row. It is one problem, with one `noise` and one `bound`; the
        `sets` see the whole volume, and the only prior is "variation".
    level : float, optional
        In a cone beam, the row that is level with the source; the middle by default.
    roll : float, optional
        In a cone beam, the detector's roll in radians. By default it is found with the axis, or 0 if that is given.
    limits : (float, float)
        The range of the result.
    sets, backend, callback, progress, checkpoint, memory
        As for `deblur`. For a stack the sets and the callback see one slice, and the `checkpoint` is a folder.

    Examples
    --------
    >>> disc = 1.0 * (np.hypot(*np.ogrid[-14:18, -16:16]) < 8)
    >>> angles = np.linspace(0, np.pi, 12, endpoint=False)
    >>> result = fs.imaging.ct(fs.operators.XRay(disc.shape, angles) @ disc, angles)
    >>> round(result.center, 1), bool(abs(result.x - disc).mean() < 0.02)
    (15.5, True)
    """
    data, turns = in_parts("sinogram", sinogram), measurements("angles", angles)
    shape, room = tuple(data.shape), budget(memory)
    if len(shape) not in (2, 3):
        raise ValueError(f"sinogram must be (views, bins) or (views, slices, bins), not of shape {shape}")

    def read(row: int) -> np.ndarray:
        return part_of("sinogram", data, np.s_[:, row] if len(shape) == 3 else ...)

    rows, plan = range(math.prod(shape[1:-1])), Plan(noise, prior, pilot, "variation")
    if all(np.isnan(read(row)).all() for row in rows):
        raise no_samples("sinogram")
    source = Sinograms(read, rows, shape[-1], read(0).dtype)
    check_beam(fan, cone, level, roll)
    if cone is not None:
        if len(shape) != 3:
            raise ValueError(
                f"a cone beam's data must be (views, rows, bins), not of shape {shape}: for one row use fan"
            )
        job, orbit = Job(sinogram, sets, backend, callback, progress, checkpoint), as_orbit(turns, cone, shape, "cone")
        return _cone(
            ConeScan(source, orbit, plan, (center, size, limits), room, Mounting(level, roll), rows), job, room
        )
    volume = Volume(source, as_orbit(turns, fan, shape), plan, (center, size, limits), room)
    job = Job(sinogram, sets, backend, callback, progress and len(shape) == 2, checkpoint)
    if len(shape) == 2:
        room.require(volume.bytes_for(1), "the slice")
        return volume.reconstruct(job, volume.examined(0))
    with contextlib.closing(Meter("reconstructing", "slices", len(rows))) as meter:
        return _stack(volume, job, room, Workers(None, meter if progress else None))


def check_beam(fan: Any, cone: Any, level: Any, roll: Any) -> None:
    if fan is not None and cone is not None:
        raise ValueError("a beam is a fan or a cone: give only one of them")
    if cone is None and (level is not None or roll is not None):
        raise ValueError("level and roll belong to a cone beam: give cone too, or leave them out")


def _cone(scan: ConeScan, job: Job, room: Budget) -> Recovery:
    x, room = result_array((len(scan.wanted), scan.side, scan.side), scan.source.dtype, room)
    with contextlib.closing(Reconstruction(scan, job, room, Workers())) as run:
        result = run.solve()
        for index, image in enumerate(run.images()):
            x[index] = image
            release(x)
    return result._replace(x=x if isinstance(x, np.memmap) else job.backend.in_slabs(x))


def _stack(volume: Volume, job: Job, room: Budget, workers: Workers) -> Recovery:
    """The verdict of the worst slice, and `noise` and `bound` for each. Slices that a stop leaves out stay at 0."""
    count, parts = len(volume.rows), []
    x, room = result_array((count, volume.side, volume.side), volume.source.dtype, room)
    slabs = SlabSeries(volume, job, room, workers)
    for index, (image, part) in enumerate(slabs.slices()):
        x[index] = image
        release(x)
        parts.append(part)
    noise, bound = (
        np.pad([getattr(part, name) for part in parts], (0, count - len(parts))) for name in ("noise", "bound")
    )
    result = Recovery._joined(parts, noise=noise, bound=bound, center=volume.axis.center)
    return result._replace(x=x if isinstance(x, np.memmap) else job.place(x), warnings=result.warnings + slabs.doubts)
