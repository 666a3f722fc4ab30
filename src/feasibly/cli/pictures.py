"""feasibly deblur, denoise and inpaint."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import click
import numpy as np

from feasibly import files, imaging
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, image_of, report
from feasibly.imaging.job import checkpoint_in

_MOST_CHANNELS = 4
_TAKEN_AS_DEPTH = (
    "The file calls its planes channels or times, but the PSF is 3-D, so they were taken as depth: give a 2-D PSF if "
    "they are separate images."
)


def _read(options: Options, path: str, other_input: str | None = None) -> files.Picture:
    options.check(path, other_input)
    picture = files.read_image(path)
    options.check(stack=math.prod(picture.data.shape[: -2 - picture.colour]) > 1)
    return picture


def _typed(picture: files.Picture) -> np.ndarray:
    """The samples in a type that tells a recipe their range."""
    if picture.dtype.kind != "u":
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
        if image.max() > room.max + 0.5 or image.min() < room.min - 0.5:
            if ending in ("tif", "tiff"):
                picture = dataclasses.replace(picture, dtype=np.dtype(np.float32))
            elif ending in ("png", "jpg", "jpeg", "bmp"):
                doubts = (
                    f"{options.output} is cut off at {room.min} and {room.max}: a .tif or .npy file would hold all.",
                )
    files.write_image(options.output, image, like=picture)
    return doubts


def _recover(
    options: Options,
    picture: files.Picture,
    recipe: Callable[..., Any],
    *,
    hole: np.ndarray | None = None,
    as_one_stack: bool = False,
) -> int:
    """Run a recipe on each channel and time by itself."""
    frames = [()] if as_one_stack else list(picture.frames())
    data, image, parts = _typed(picture), np.empty_like(picture.data), []
    greys = data.shape[: data.ndim - picture.colour]
    for count, frame in enumerate(frames):
        keywords = options.recipe | (
            {"checkpoint": checkpoint_in(options.checkpoint, f"slice-{count:05}")} if frames[1:] else {}
        )
        masks = [] if hole is None else [hole[frame] if hole.shape == greys else hole]
        result = recipe(data[frame], *masks, colour=picture.colour, **keywords)
        image[frame] = image_of(result)
        parts.append(figures_of(result))
        if options.plot and count == len(frames) // 2:
            before = np.where(masks[0].T, 0, picture.data[frame].T).T if masks else picture.data[frame]
            shown = before, image[frame], result
    parts[0]["warnings"] += (_TAKEN_AS_DEPTH,) * as_one_stack + _write(options, picture, image)
    if options.plot:
        draw(options.plot, "input", *shown, picture.colour)
    return report(options, parts, image.shape)


@click.command()
@click.argument("image")
@click.option(
    "--psf", required=True, help="FILE, gaussian:SIGMA, gaussian:Z,Y,X, disk:RADIUS or motion:LENGTH,DEGREES."
)
@solving(limits=True)
def deblur(options: Options, image: str, psf: str) -> int:
    """Undo a known blur in a photo or a stack."""
    picture = _read(options, image, psf)
    kernel = files.read_psf(psf, picture.data[next(picture.frames())].ndim - picture.colour)
    # Programs that are not told what a stack's planes are often label them as channels or times.
    is_depth = kernel.ndim == 3 and picture.axes in ("C", "T") and len(picture.data) > _MOST_CHANNELS
    return _recover(options, picture, functools.partial(imaging.deblur, psf=kernel), as_one_stack=is_depth)


@click.command()
@click.argument("image")
@solving(limits=True)
def denoise(options: Options, image: str) -> int:
    """Remove the noise from a photo or a stack."""
    return _recover(options, _read(options, image), imaging.denoise)


@click.command()
@click.argument("image")
@click.option("--mask", required=True, metavar="FILE", help="White or non-zero where pixels are missing.")
@solving(limits=True)
def inpaint(options: Options, image: str, mask: str) -> int:
    """Fill the holes of a photo or a stack."""
    return _recover(options, _read(options, image, mask), imaging.inpaint, hole=files.read_mask(mask))
