"""The matrix-free X-ray pair against ASTRA's CPU projector."""

from collections.abc import Iterator

import astra
import numpy as np

import feasibly as fs
from bench.harness import Race, Row, check_close, ms
from feasibly.imaging.phantom import draw_ellipses


def measure(quick: bool) -> Iterator[Row]:
    size, views = (64, 19) if quick else (640, 181)
    angles, x = np.arange(views) * np.pi / views, draw_ellipses(size).astype(np.float32)
    ours = fs.operators.XRay(x.shape, angles)
    geometry = astra.create_proj_geom("parallel", 1, size, angles)
    theirs = astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(size, size)))
    check_close(ours @ x, theirs.FP(x), 1e-3, "the projection")
    race = Race({"ours": lambda: ours.H @ (ours @ x), "astra": lambda: theirs.BP(theirs.FP(x))}, 1 if quick else 7)
    check_close(race.answers["ours"], race.answers["astra"], 1e-3, "the adjoint")
    work, detail = (
        f"`XRay` forward and adjoint, {size}², {views} views",
        f"{ms(race['ours'])} against {ms(race['astra'])}",
    )
    yield Row(work, "times faster than ASTRA", race["astra"] / race["ours"], 6, None, detail, race.first_calls)
