"""feasibly deblur, denoise and inpaint."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import click
import numpy as np

from feasibly import files, imaging
from feasibly.backends.mpi import Communicator, launched_communicator
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, image_of, report
from feasibly.core.memory import Budget
from feasibly.core.meter import Meter
from feasibly.files.mapped_in import open_image
from feasibly.files.maps import bands, copied, copy_into, is_mapped
from feasibly.imaging.checkpoint import checkpoint_in
from feasibly.imaging.partition.results import result_array
from feasibly.imaging.partition.workers import Workers
from feasibly.imaging.pictures.deblur import NO_BLUR, restore
from feasibly.imaging.pictures.gamma import Gamma, as_gamma
from feasibly.imaging.plan import Plan

#: From a frame's index, its samples, its checkpoint and the memory for it, to its result on rank 0.
Recipe = Callable[[Any, np.ndarray, Any, Budget], imaging.Recovery | None]

_READ_SHARE = 0.25  # of the memory, for a picture that is read whole
_ENCODING_BYTES = 20  # a sample, for the formats that are written in one piece
_PLOTTED = 2048  # pixels along a side, from the middle of a larger picture
_MOST_CHANNELS = 4
_TAKEN_AS_DEPTH = (
    "The file calls its planes channels or times, but the PSF is 3-D, so they were taken as depth: give a 2-D PSF if "
    "they are separate images."
)


@contextlib.contextmanager
def _opened(options: Options, path: str, other_input: str | None = None) -> Iterator[tuple[files.Picture, Budget]]:
    """The picture, and the memory that is left beside it."""
    options.check(path, other_input)
    room = options.budget()
    claim = functools.partial(room.require, what="what must be read in one piece")
    with open_image(path, _READ_SHARE * room.room, claim, room.folder) as picture:
        options.check(stack=math.prod(picture.data.shape[: -2 - picture.colour]) > 1)
        room = room.without(0 if is_mapped(picture.data) else 1.5 * picture.data.nbytes)
        if options.output.lower().endswith((".png", ".jpg", ".jpeg", ".bmp")):
            room.require(_ENCODING_BYTES * picture.data.size, f"{options.output}, which cannot be written in parts,")
        yield picture, room


def _typed(picture: files.Picture) -> np.ndarray:
    """The samples in a type that tells a recipe their range."""
    if picture.dtype.kind != "u" or is_mapped(picture.data):
        return picture.data
    blank = np.isnan(picture.data)
    if blank.any():
        return np.ma.masked_array(np.where(blank, 0, picture.data).astype(picture.dtype), blank)
    return picture.data.astype(picture.dtype)


def _write(options: Options, picture: files.Picture, image: np.ndarray) -> tuple[str, ...]:
    """Write the result in the picture's own type, or as floats if that is too narrow. Returns any warning."""
    ending = options.output.lower().rpartition(".")[2]
    doubts: tuple[str, ...] = ()
    if picture.dtype.kind in "iu":
        room = np.iinfo(picture.dtype)
        if any(band.max() > room.max + 0.5 or band.min() < room.min - 0.5 for band in bands(image)):
            if ending in ("tif", "tiff"):
                picture = dataclasses.replace(picture, dtype=np.dtype(np.float32))
            elif ending in ("png", "jpg", "jpeg", "bmp"):
                doubts = (
                    f"{options.output} is cut off at {room.min} and {room.max}: a .tif or .npy file would hold all.",
                )
    files.write_image(options.output, image, like=picture)
    return doubts


def _plotted(image: np.ndarray, colour: bool) -> np.ndarray:
    image = image[len(image) // 2] if image.ndim - colour == 3 else image
    return copied(image[tuple(slice(max(n - _PLOTTED, 0) // 2, (n + _PLOTTED) // 2) for n in image.shape[:2])])


def _recover(
    options: Options,
    opened: tuple[files.Picture, Budget],
    recipe: Recipe,
    workers: Workers,
    *,
    shown: Callable[[Any, np.ndarray], np.ndarray] = lambda frame, samples: samples,
    as_one_stack: bool = False,
    **summary: Any,
) -> int:
    """Run a recipe on each channel and time by itself. `summary` is for the `report`."""
    (picture, room), parts = opened, []
    frames, data, image = [()] if as_one_stack else list(picture.frames()), _typed(picture), picture.data
    if frames[1:] and workers.leads:
        image, room = result_array(data.shape, np.result_type(picture.data, np.float32), room)
    for count, frame in enumerate(frames):
        checkpoint = checkpoint_in(options.checkpoint, f"slice-{count:05}") if frames[1:] else options.checkpoint
        if (result := recipe(frame, data[frame], checkpoint, room)) is None:
            continue
        found = image_of(result)
        parts.append(figures_of(result))
        if options.plot and count == len(frames) // 2:
            before, after = (_plotted(panel, picture.colour) for panel in (shown(frame, picture.data[frame]), found))
            drawn = result._without_image()
        if frames[1:]:
            copy_into(image[frame], found)
        else:
            image = found.reshape(data.shape).astype(np.result_type(picture.data, np.float32), copy=False)
        del result, found
    if not workers.leads:
        return 0
    parts[0]["warnings"] += (_TAKEN_AS_DEPTH,) * as_one_stack + _write(options, picture, image)
    if options.plot:
        draw(options.plot, "input", before, after, drawn, picture.colour)
    return report(options, parts, image.shape, **summary)


def _communicator(options: Options) -> Communicator | None:
    """Launched ranks may as well be separate jobs. They share one if they are given a limit and the same output."""
    communicator = launched_communicator() if options.memory else None
    if communicator is None:
        return None
    return communicator if len(set(communicator.share(os.path.realpath(options.output)))) == 1 else None


def _parse_gamma(context: Any, option: Any, text: str | None) -> Gamma | None:
    """Linear values are 1 here, and None leaves the choice to the file."""
    if text is None:
        return None
    value: str | float = text
    with contextlib.suppress(ValueError):
        value = float(text)
    try:
        return as_gamma(value) or 1.0
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _gamma_summary(gamma: Gamma | None, *, is_given: bool) -> dict[str, Any]:
    if gamma is None:
        return {"gamma": None}
    curve = "the sRGB curve" if gamma == "srgb" else f"a gamma of {gamma:g}"
    source = "" if is_given else " from the camera's file (--gamma 1 turns that off)"
    return {"gamma": gamma, "remark": f"The blur was undone in linear light, with {curve}{source}."}


def _restore(options: Options, path: str, psf: str | None, given: Gamma | None = None) -> int:
    """Deblur, or without a PSF denoise. `given` is the user's gamma."""
    with contextlib.ExitStack() as stack:
        meter = stack.enter_context(contextlib.closing(Meter("recovering", "tiles")))
        workers = Workers(_communicator(options), None if options.quiet else meter)
        opened = workers.together(lambda: stack.enter_context(_opened(options, path, psf)))
        picture, plan = opened[0], Plan(options.noise, options.prior, "patches")
        ndim = picture.data[next(picture.frames())].ndim - picture.colour
        kernel = None if psf is None else workers.together(lambda: files.read_psf(psf, ndim))
        gamma = None if psf is None else as_gamma(given or files.camera_gamma(path, picture))
        summary = {} if psf is None else _gamma_summary(gamma, is_given=given is not None)

        def recipe(frame: Any, samples: np.ndarray, checkpoint: Any, room: Budget) -> imaging.Recovery | None:
            meter.restart()
            job, blur = options.job(checkpoint=checkpoint), NO_BLUR if kernel is None else kernel
            return restore(
                samples,
                blur,
                plan,
                job,
                gamma=gamma,
                limits=options.limits,
                colour=picture.colour,
                room=room,
                workers=workers,
            )

        # Programs that are not told what a stack's planes are often label them as channels or times.
        is_depth = (
            kernel is not None
            and kernel.ndim == 3
            and picture.axes in ("C", "T")
            and len(picture.data) > _MOST_CHANNELS
        )
        return int(
            workers.together(lambda: _recover(options, opened, recipe, workers, as_one_stack=is_depth, **summary))
        )


@click.command()
@click.argument("image")
@click.option(
    "--psf", required=True, help="FILE, gaussian:SIGMA, gaussian:Z,Y,X, disk:RADIUS or motion:LENGTH,DEGREES."
)
@click.option(
    "--gamma",
    callback=_parse_gamma,
    metavar="POWER|srgb",
    help="How the values encode light. By default what a camera's file says, and otherwise 1, which is linear.",
)
@solving(limits=True, memory=True)
def deblur(options: Options, image: str, psf: str, gamma: Gamma | None) -> int:
    """Undo a known blur in a photo or a stack."""
    return _restore(options, image, psf, gamma)


@click.command()
@click.argument("image")
@solving(limits=True, memory=True)
def denoise(options: Options, image: str) -> int:
    """Remove the noise from a photo or a stack."""
    return _restore(options, image, None)


@click.command()
@click.argument("image")
@click.option("--mask", required=True, metavar="FILE", help="White or non-zero where pixels are missing.")
@solving(limits=True)
def inpaint(options: Options, image: str, mask: str) -> int:
    """Fill the holes of a photo or a stack."""
    with _opened(options, image, mask) as opened:
        hole, colour, shape = files.read_mask(mask), opened[0].colour, opened[0].data.shape

        def holes(frame: Any) -> np.ndarray:
            return hole[frame] if hole.shape == shape[: len(shape) - colour] else hole

        def recipe(frame: Any, samples: np.ndarray, checkpoint: Any, room: Budget) -> imaging.Recovery:
            return imaging.inpaint(samples, holes(frame), colour=colour, **options.recipe | {"checkpoint": checkpoint})

        return _recover(
            options, opened, recipe, Workers(), shown=lambda frame, pixels: np.where(holes(frame).T, 0, pixels.T).T
        )
