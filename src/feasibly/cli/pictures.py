"""feasibly deblur, denoise and inpaint."""

from collections.abc import Callable
from typing import Any

import click
import numpy as np

from feasibly import files, imaging
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, image_of, report


def _read(options: Options, path: str, other_input: str | None = None) -> files.Picture:
    options.check(path, other_input)
    picture = files.read_image(path)
    options.check(stack=picture.data.ndim - picture.colour > 2)
    return picture


def _recover(
    options: Options, picture: files.Picture, recipe: Callable[..., Any], *args: Any, before: Any = None
) -> int:
    """Run a recipe within the range of the picture's own type, and write the result in that type."""
    bounded = picture.dtype.kind == "u" and recipe is not imaging.inpaint
    limits = (0, float(np.iinfo(picture.dtype).max)) if bounded else None
    result = recipe(picture.data, *args, colour=picture.colour, limits=limits, **options.recipe)
    image = image_of(result)
    files.write_image(options.output, image, like=picture)
    if options.plot:
        draw(options.plot, "input", picture.data if before is None else before, image, result, picture.colour)
    return report(options, [figures_of(result)], image.shape)


@click.command()
@click.argument("image")
@click.option("--psf", required=True, help="FILE, gaussian:SIGMA, disk:RADIUS or motion:LENGTH,DEGREES.")
@solving()
def deblur(options: Options, image: str, psf: str) -> int:
    """Undo a known blur in a photo or a stack."""
    picture = _read(options, image, psf)
    ndim = picture.data.ndim - picture.colour if psf.lower().startswith("gaussian:") else 2
    return _recover(options, picture, imaging.deblur, files.read_psf(psf, ndim))


@click.command()
@click.argument("image")
@solving()
def denoise(options: Options, image: str) -> int:
    """Remove white noise from a photo or a stack."""
    return _recover(options, _read(options, image), imaging.denoise)


@click.command()
@click.argument("image")
@click.option("--mask", required=True, metavar="FILE", help="White or non-zero where pixels are missing.")
@solving()
def inpaint(options: Options, image: str, mask: str) -> int:
    """Fill the holes of a photo or a stack."""
    picture, hole = _read(options, image, mask), files.read_mask(mask)
    fits = hole.shape == picture.data.shape[: hole.ndim]
    before = np.where(hole.T, 0, picture.data.T).T if fits and options.plot else None
    return _recover(options, picture, imaging.inpaint, hole, before=before)
