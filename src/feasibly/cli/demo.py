"""feasibly demo."""

import click
import numpy as np

from feasibly import files, imaging
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, image_of, report
from feasibly.imaging.ct.back_projection import back_project
from feasibly.imaging.phantom import draw_ellipses, scan_ellipses
from feasibly.operators import XRay

_SIDE = 256  # pixels
_VIEWS = 40
_NOISE = 0.3
_WHITE = 0.6  # shows the soft tissue, at the price of the skull


def _side_by_side(panels: dict[str, np.ndarray]) -> np.ndarray:
    from PIL import Image, ImageDraw, ImageFont

    strip = np.pad(np.hstack(list(panels.values())), ((24, 0), (0, 0)))
    picture = Image.fromarray((255 * np.clip(strip / _WHITE, 0, 1)).astype(np.uint8))
    for k, label in enumerate(panels):
        ImageDraw.Draw(picture).text((_SIDE * k + 8, 4), label, fill=255, font=ImageFont.load_default(14))
    return np.asarray(picture, np.float32)


@click.command()
@solving("demo.png")
def demo(options: Options) -> int:
    """Simulate a noisy sparse-view scan, reconstruct it and write a picture."""
    options.check()
    angles, truth = np.arange(_VIEWS) * np.pi / _VIEWS, draw_ellipses(_SIDE)
    exact = scan_ellipses(_SIDE, angles[:, None], np.arange(_SIDE) - (_SIDE - 1) / 2)
    sinogram = (exact + _NOISE * np.random.default_rng(0).normal(size=exact.shape)).astype(np.float32)
    result = imaging.ct(sinogram, angles, **options.recipe)
    image, classic = image_of(result), back_project(sinogram, XRay(truth.shape, angles))
    panels = {"phantom": truth, f"back-projection of {_VIEWS} views": classic, "feasibly, same views": image}
    picture = image if options.output.lower().endswith(".npy") else _side_by_side(panels)
    files.write_image(options.output, picture)
    if options.plot:
        draw(options.plot, "filtered back-projection", classic, image, result)
    ours, theirs = (float(np.linalg.norm(x - truth) / np.linalg.norm(truth)) for x in (image, classic))
    remark = f"From {_VIEWS} noisy views the error is {ours:.1%}, where filtered back-projection has {theirs:.1%}."
    return report(options, [figures_of(result)], picture.shape, remark, error=ours)
