"""Deblurring, and denoising as its simplest case."""

import contextlib
import os
from collections.abc import Iterable
from typing import Any

from feasibly.core.memory import Budget, budget
from feasibly.core.meter import Meter
from feasibly.engine.driver import Callback
from feasibly.imaging.job import Job
from feasibly.imaging.partition.workers import Workers
from feasibly.imaging.pictures.gamma import Gamma, as_gamma
from feasibly.imaging.pictures.overview import Source
from feasibly.imaging.pictures.picture import has_colour
from feasibly.imaging.pictures.psf import as_psf, mended
from feasibly.imaging.pictures.restoring import Restoring
from feasibly.imaging.pictures.tiles import Tiles
from feasibly.imaging.plan import Denoiser, Plan, PriorName
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.samples import in_parts
from feasibly.methods.base import Method
from feasibly.sets.base import Family

NO_BLUR = object()


def deblur(
    image: Any,
    psf: Any,
    *,
    gamma: Gamma | None = None,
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
    memory: int | str | None = None,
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
    gamma : float or "srgb", optional
        How the values encode light, in which the blur took place: 2.2 means light = value ** 2.2. A camera's JPEG needs
        "srgb". By default the values are linear. The result and all other arguments stay in the image's own encoding,
        and a fourth channel is alpha, which is linear. For "srgb", white is the top of uint8 or uint16; for other
        types it is 1, 255 or 65535, the first that is at least half as high as the brightest samples.
    noise : float, optional
        The standard deviation of white noise, in the image's units. By default the noise is modelled from the data.
    prior : {"patches", "variation"}, optional
        What the image is taken to be like: sparse in its patches' DCT, or of small total variation. By default
        the first, mixed with the second if the image turns out to be solid shapes with sharp outlines.
    denoiser : callable, optional
        A denoiser of your own, such as a trained network, as the prior of plug-and-play. It is called as
        ``denoiser(image, sigma)``, with an image on the backend and the standard deviation of its noise, both in the
        data's units, and returns an image of that shape. Under a blur the image has margins.
    pilot : callable, optional
        A function like `denoiser` that only guides the patches, as the pilot estimate of their Wiener filter.
    limits : (float, float), optional
        The range of the result. By default it begins at the sky's level, or at 0 if the data allows it, and ends at
        the top of uint8 or uint16 unless the data needs more.
    colour : bool, optional
        Whether the last axis is colour. By default it is if it has 1, 3 or 4 entries.
    sets : list of sets, optional
        Further sets that the image must lie in.
    method : method from `feasibly.methods`, optional
        The one by which `feasibly.solve` brings the prior's image into those sets, and within a `noise` that was given.
    backend, callback, progress, checkpoint
        As for `feasibly.solve`.
    memory : int or str, optional
        The most that the call may take, in bytes or as in "2G"; by default 60% of what is free. An image that needs
        more is read and solved in tiles, so it may be a memory map or an HDF5 dataset. The callback then sees a tile,
        the checkpoint is a folder, and a result of over a quarter of this size is a `numpy.memmap` of a temporary file.

    Examples
    --------
    >>> sharp = np.kron([[0, 1], [1, 0]], np.ones((16, 16)))
    >>> blurred = fs.operators.Convolution(np.ones((3, 3)) / 9, sharp.shape, boundary="valid") @ sharp
    >>> result = fs.imaging.deblur(blurred, np.ones((3, 3)), noise=1e-3)
    >>> bool(abs(result.x - sharp[1:-1, 1:-1]).max() < 0.1)
    True
    """
    job = Job({"the data": image}, sets, method, backend, callback, progress, checkpoint)
    plan = Plan(noise, prior, "patches", pilot=pilot, denoiser=denoiser)
    room = budget(memory)
    return _alone(image, psf, plan, job, gamma=gamma, limits=limits, colour=colour, room=room, progress=progress)


def denoise(
    image: Any,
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
    memory: int | str | None = None,
) -> Recovery:
    """Remove white noise, that of photons, or that of a camera's JPEG. The arguments are those of `deblur`.

    There is no `gamma`: without a blur, the encoding of the values makes no difference.

    Examples
    --------
    >>> noisy = 1 + 0.1 * np.random.default_rng(0).normal(size=(64, 64))
    >>> result = fs.imaging.denoise(noisy)
    >>> round(result.noise, 1), bool(result.x.std() < 0.02)
    (0.1, True)
    """
    job = Job({"the data": image}, sets, method, backend, callback, progress, checkpoint)
    plan = Plan(noise, prior, "patches", pilot=pilot, denoiser=denoiser)
    return _alone(image, NO_BLUR, plan, job, limits=limits, colour=colour, room=budget(memory), progress=progress)


def restore(
    image: Any,
    psf: Any,
    plan: Plan,
    job: Job,
    *,
    limits: Any,
    colour: bool | None,
    room: Budget,
    workers: Workers,
    gamma: Gamma | None = None,
) -> Recovery | None:
    """`deblur`, or with `NO_BLUR` for the PSF `denoise`, by any number of ranks. Only rank 0 is given the result."""
    image, gamma = in_parts("image", image), as_gamma(gamma)
    source, task = Source(image, has_colour(tuple(image.shape), colour)), Restoring(plan, limits)
    if psf is not NO_BLUR:
        given = as_psf(psf, source.ndim)
        kernel, job.warnings = mended(given)
        task = task._replace(psf=kernel, given=given, gamma=gamma if kernel.size > 1 else None)
    return Tiles(source, task, job, room, workers).result()


def _alone(image: Any, psf: Any, plan: Plan, job: Job, *, progress: bool, **options: Any) -> Recovery:
    with contextlib.closing(Meter("recovering", "tiles")) as meter:
        result = restore(image, psf, plan, job, workers=Workers(None, meter if progress else None), **options)
    assert result is not None
    return result
