"""feasibly mri."""

import click
import numpy as np

from feasibly import files, imaging
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, image_of, report
from feasibly.operators import Fourier


@click.command()
@click.argument("kspace")
@click.option("--mask", metavar="FILE", help="White or non-zero where k-space was measured; else where it is not 0.")
@click.option("--sensitivities", metavar="FILE", help="Coil maps as .npy; estimated by default.")
@solving()
def mri(options: Options, kspace: str, mask: str | None, sensitivities: str | None) -> int:
    """Reconstruct centred Cartesian k-space: a .npy file of (coils, rows, columns) or (rows, columns)."""
    options.check(kspace, mask, sensitivities)
    data = files.read_array(kspace)
    result = imaging.mri(
        data,
        mask=files.read_mask(mask) if mask else None,
        sensitivities=files.read_array(sensitivities) if sensitivities else None,
        **options.recipe,
    )
    image = image_of(result)
    files.write_image(options.output, image)
    if options.plot:
        coils = Fourier(data.shape, axes=(-2, -1), centered=True).H @ np.nan_to_num(data, posinf=0, neginf=0)
        draw(options.plot, "zero-filled", np.linalg.norm(coils.reshape(-1, *image.shape), axis=0), image, result)
    return report(options, [figures_of(result)], image.shape)
