"""The matrix-free X-ray pair against ASTRA's CPU projector."""

from collections.abc import Iterator

import astra
import numpy as np

import feasibly as fs
from bench.harness import Race, Row, check_close, ms
from feasibly.imaging.phantom import draw_ellipses


def _rows(size: int, views: int, slices: int, fan: tuple[float, float] | None, rounds: int) -> Iterator[Row]:
    angles, x = np.arange(views) * np.pi / views, draw_ellipses(size).astype(np.float32)
    stack = x * np.linspace(0.5, 1, slices, dtype=np.float32)[:, None, None]
    spacing = fan[1] / fan[0] if fan else 1
    one, many = (fs.operators.XRay(own.shape, angles, fan=fan, spacing=spacing) for own in (x, stack))
    beam = ("fanflat", spacing, size, angles, fan[0], fan[1] - fan[0]) if fan else ("parallel", 1, size, angles)
    # ASTRA has no interpolating projector for a fan, and this is its fastest.
    model = "line_fanflat" if fan else "linear"
    theirs = astra.OpTomo(
        astra.create_projector(model, astra.create_proj_geom(*beam), astra.create_vol_geom(size, size))
    )
    race = Race(
        {
            "one": lambda: one.H @ (one @ x),
            "many": lambda: many.H @ (many @ stack),
            "astra": lambda: theirs.BP(theirs.FP(x)),
        },
        rounds,
    )
    check_close(one @ x, theirs.FP(x), 0.05 if fan else 1e-3, "the projection")
    for found in (race.answers["one"], race.answers["many"][-1]):
        check_close(found, race.answers["astra"], 0.05 if fan else 1e-3, "the adjoint")
    work = f"`XRay` forward and adjoint, {size}², {views} {'fan' if fan else 'parallel'} views"
    for label, seconds, target in (("", race["one"], 8), (f", each of {slices} slices", race["many"] / slices, 30)):
        detail, target = f"{ms(seconds)} against {ms(race['astra'])}", None if fan else target
        yield Row(
            work + label, "times faster than ASTRA", race["astra"] / seconds, target, None, detail, race.first_calls
        )


def measure(quick: bool) -> Iterator[Row]:
    size, views, slices = (64, 19, 4) if quick else (640, 181, 32)
    for fan in (None, (2.5 * size, 4.0 * size)):
        yield from _rows(size, views, slices, fan, 1 if quick else 3)
