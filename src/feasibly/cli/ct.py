"""feasibly ct."""

import collections
import contextlib
import math
from collections.abc import Iterator
from typing import Any

import click
import numpy as np

from feasibly import files
from feasibly.backends.mpi import launched_communicator
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, report
from feasibly.core.meter import Meter
from feasibly.core.relay import behind
from feasibly.imaging.ct.back_projection import back_project
from feasibly.imaging.ct.cone.survey import Mounting
from feasibly.imaging.ct.geometry import as_orbit
from feasibly.imaging.ct.preset import LIMITS
from feasibly.imaging.ct.reconstruction import Reconstruction, check_beam, surveyed
from feasibly.imaging.ct.scan import chosen_rows
from feasibly.imaging.ct.volume import Given, Sinograms
from feasibly.imaging.partition.workers import Workers
from feasibly.imaging.plan import Plan
from feasibly.imaging.recovery import first_of_each_kind

_CACHE_SHARE = 0.08  # of the memory, for rows of the scan that were decoded ahead


def _parse_rows(context: Any, option: Any, text: str | None) -> int | slice:
    try:
        ends = [int(end) if end else None for end in (text or ":").split(":")]
        if len(ends) > 2:
            raise ValueError
    except ValueError:
        raise click.BadParameter(f"expected ROW or A:B, not {text!r}") from None
    return slice(*ends) if len(ends) == 2 else ends[0] or 0


def _parse_fan(context: Any, option: Any, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        axis, detector, pitch = map(float, text.split(","))
        return axis / pitch, detector / pitch
    except (ValueError, ZeroDivisionError):
        raise click.BadParameter(f"expected three lengths, AXIS,DETECTOR,PITCH, not {text!r}") from None


def _degrees(scan: files.Scan) -> np.ndarray:
    if (degrees := scan.angles) is None:
        raise ValueError(f"{scan.name} holds no angles: pass --angles FILE, or a range such as --angles 0:180")
    if not np.isfinite(degrees).all():
        raise ValueError(f"{scan.name}: the angle of view {np.argmin(np.isfinite(degrees))} is not a number")
    return degrees


def _surveyed(options: Options, scan: files.Scan, settings: dict[str, Any]) -> Reconstruction:
    """The geometry is the file's, where the command line does not give it."""
    rows, every = chosen_rows(scan, settings["rows"]), slice(None, None, settings["every"])
    cone = settings["cone"] or (None if settings["fan"] else scan.cone)
    level, roll, distances = settings["level"], settings["roll"], settings["fan"] or settings["cone"]
    check_beam(settings["fan"], cone, level, roll)
    options.check(*scan.paths, settings["angles"], stack=len(rows) > 1)
    fan = tuple(length / settings["bin"] for length in distances) if distances else scan.cone or scan.fan
    orbit = as_orbit(np.radians(_degrees(scan)), fan, (scan.views, scan.bins), "cone" if cone else "fan").of(every)
    budget = options.budget()
    budget = budget.without(scan._cache_within(_CACHE_SHARE * budget.room))
    source = Sinograms(
        lambda row: scan.sinogram(row)[every],
        range(scan.rows),
        scan.bins,
        np.dtype(np.float32),
        lambda row: scan.sinogram(row, plain=True)[every],
    )
    plan = Plan(options.noise, options.prior, "variation")
    given = Given(settings["center"], settings["size"], options.limits or LIMITS)
    mounting = Mounting(scan.level if level is None else level, roll and math.radians(roll), scan._axis)
    return surveyed(source, orbit, plan, given, budget, wanted=rows, is_stack=len(rows) > 1, cone=cone and mounting)


def _write(options: Options, scan: files.Scan, run: Reconstruction, workers: Workers) -> list[dict[str, Any]]:
    """Returns the figures of each result, on rank 0. Slices that were solved as one problem share theirs."""
    volume, rows, fan, parts = run.volume, run.wanted, run.volume.orbit.fan, list[dict[str, Any]]()
    pixel_size = scan.pixel_size and scan.pixel_size * (fan[0] / fan[1] if fan else 1)

    def images() -> Iterator[np.ndarray]:
        former = None
        for row, (image, result) in zip(rows, solved, strict=False):
            if result is not former:
                parts.append(figures_of(former := result))
            if options.plot and row == rows[len(rows) // 2]:
                rays = volume.orbit.rays(volume.side, volume.bins, volume.center_at(row))
                draw(options.plot, "filtered back-projection", back_project(volume.read(row), rays), image, result)
            yield image
        collections.deque(solved, 0)

    def write_stack(slices: Iterator[np.ndarray]) -> None:
        files.write_stack(options.output, slices, run.shape, pixel_size=pixel_size)

    with contextlib.closing(run.slices(options.job(shows_progress=workers.leads), workers)) as solved:
        if not workers.leads:
            collections.deque(solved, 0)
        elif len(rows) > 1:
            behind(write_stack, images(), 4)
        else:
            files.write_image(options.output, *list(images()), pixel_size=pixel_size)
    return parts


def _report(options: Options, scan: files.Scan, run: Reconstruction, parts: list[dict[str, Any]]) -> int:
    volume, views = run.volume, len(run.volume.orbit.angles)
    how = "" if volume.is_given else "guessed " if volume.doubts else "found "
    corrections = first_of_each_kind([part["corrections"] for part in parts])
    remark = f"It used {views} views of {'raw counts' if scan.counts else 'line integrals'}"
    remark += f", with the axis {how}at bin {volume.axis.center:.2f}."
    return report(
        options,
        parts,
        run.shape[len(run.wanted) == 1 :],
        " ".join([remark, *corrections]),
        (*scan.doubts, *run.doubts),
        center=volume.axis.center,
        views=views,
        corrections=corrections,
    )


@click.command()
@click.argument("scan", nargs=-1, required=True)
@click.option("--flat", multiple=True, metavar="F", help="Flat fields: a file or a folder. May be repeated.")
@click.option("--dark", multiple=True, metavar="F", help="Dark fields: a file or a folder. May be repeated.")
@click.option("--dataset", metavar="PATH", help="In an HDF5 file, the dataset of the views or the NXtomo entry.")
@click.option(
    "--bin",
    type=click.IntRange(min=1),
    default=1,
    metavar="K",
    help="Join K x K pixels; bins and rows then count those.",
)
@click.option("--center", type=float, metavar="BIN", help="The rotation axis, counted from 0; found by default.")
@click.option("--rows", callback=_parse_rows, metavar="A:B", help="Detector rows A to B - 1; all by default.")
@click.option("--every", type=click.IntRange(min=1), default=1, metavar="K", help="Use every K-th view.")
@click.option(
    "--angles", metavar="FILE|A:B", help="In degrees: a list or a dataset, or even steps from A up to but without B."
)
@click.option(
    "--fan",
    callback=_parse_fan,
    metavar="AXIS,DETECTOR,PITCH",
    help="A fan beam: the source's distance to the axis and to the detector, and a bin's width, in one unit.",
)
@click.option(
    "--cone", callback=_parse_fan, metavar="AXIS,DETECTOR,PITCH", help="A cone beam, with the same three lengths."
)
@click.option(
    "--level", type=float, metavar="ROW", help="The row that is level with a cone's source; the middle by default."
)
@click.option("--roll", type=float, metavar="DEGREES", help="Of a cone's detector; found with the axis by default.")
@click.option(
    "--size", type=click.IntRange(min=1), metavar="N", help="The image's side; by default it holds what was scanned."
)
@click.option(
    "--counts/--logged", default=None, help="What a scan without flat fields holds; told from the data by default."
)
@solving(limits=True, memory=True)
def ct(options: Options, scan: tuple[str, ...], **settings: Any) -> int:
    """Reconstruct a CT scan: one file, or a folder or list of views. Under mpiexec the ranks share the slices."""
    reading = {name: settings[name] for name in ("counts", "flat", "dark", "dataset", "angles", "bin")}
    with contextlib.closing(Meter("reconstructing", "slices")) as meter:
        workers = Workers(launched_communicator(), None if options.quiet else meter)
        with workers.together(lambda: files.open_scan(scan, **reading)) as opened:
            run = workers.together(lambda: _surveyed(options, opened, settings))
            parts = workers.together(lambda: _write(options, opened, run, workers))
    return _report(options, opened, run, parts) if workers.leads else 0
