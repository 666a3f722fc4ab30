"""feasibly mri."""

import click
import numpy as np

from feasibly import files, imaging
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, image_of, report
from feasibly.operators import Fourier

_ENDINGS = (*files.IMAGE_ENDINGS, ".cfl")


def _read(options: Options, path: str) -> tuple[np.ndarray, tuple[int, ...] | None]:
    """An array, and where it lies among BART's axes if it is BART's."""
    if not files.is_cfl(path):
        return files.read_array(path), None
    cfl = files.read_cfl(path)
    options.check(str(cfl.path), endings=_ENDINGS)
    return cfl.data, cfl.space


@click.command()
@click.argument("kspace")
@click.option("--mask", metavar="FILE", help="White or non-zero where k-space was measured; else where it is not 0.")
@click.option("--sensitivities", metavar="FILE", help="Coil maps as .npy or .cfl; estimated by default.")
@solving()
def mri(options: Options, kspace: str, mask: str | None, sensitivities: str | None) -> int:
    """Reconstruct centred Cartesian k-space: BART's .cfl, or .npy of (coils, rows, columns) or (rows, columns).

    The result may be a .cfl file too.
    """
    options.check(kspace, mask, sensitivities, endings=_ENDINGS)
    (data, space), measured = _read(options, kspace), None
    if mask:
        measured = _read(options, mask)[0].any(axis=0) if files.is_cfl(mask) else files.read_mask(mask)
    maps = _read(options, sensitivities)[0] if sensitivities else None
    result = imaging.mri(data, mask=measured, sensitivities=maps, **options.recipe)
    image = image_of(result)
    if options.output.lower().endswith(".cfl"):
        files.write_cfl(options.output, image, space)
    else:
        files.write_image(options.output, image)
    if options.plot:
        coils = Fourier(data.shape, axes=(-2, -1), centered=True).H @ np.nan_to_num(data, posinf=0, neginf=0)
        draw(options.plot, "zero-filled", np.linalg.norm(coils.reshape(-1, *image.shape), axis=0), image, result)
    return report(options, [figures_of(result)], image.shape)
