"""feasibly ct."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import click
import numpy as np

from feasibly import files
from feasibly.backends.mpi import Team, launched_team
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, image_of, report
from feasibly.core.meter import Meter
from feasibly.imaging.job import Job, slice_checkpoint
from feasibly.imaging.recover import Plan
from feasibly.imaging.recovery import by_kind
from feasibly.imaging.tomography.backprojection import back_project
from feasibly.imaging.tomography.ct import LIMITS
from feasibly.imaging.tomography.geometry import as_orbit
from feasibly.imaging.tomography.scan import chosen_rows
from feasibly.imaging.tomography.volume import Volume

Slice = tuple[np.ndarray, dict[str, Any]]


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


class _Run:
    """A scan's chosen rows, reconstructed one at a time and written."""

    def __init__(self, options: Options, scan: files.Scan, settings: dict[str, Any]) -> None:
        self.options, self.scan, self.rows = options, scan, chosen_rows(scan, settings["rows"])
        options.check(*scan.paths, settings["angles"], stack=len(self.rows) > 1)
        degrees = _degrees(scan)
        fan = tuple(length / settings["bin"] for length in settings["fan"]) if settings["fan"] else scan.fan
        orbit = as_orbit(np.radians(degrees), fan, (scan.views, scan.bins)).of(slice(None, None, settings["every"]))
        self.volume = Volume(
            lambda row: scan.sinogram(row)[:: settings["every"]],
            self.rows,
            scan.bins,
            orbit,
            Plan(options.noise, options.prior, None, "variation"),
            settings["center"],
            settings["size"],
            options.limits or LIMITS,
        )
        self.volume.read_plain = lambda row: scan.sinogram(row, plain=True)[:: settings["every"]]
        self.shape = (len(self.rows), self.volume.side, self.volume.side)
        self.pixel_size = scan.pixel_size and scan.pixel_size * (fan[0] / fan[1] if fan else 1)

    def reconstruct(self, row: int) -> Slice:
        options, volume, is_alone = self.options, self.volume, len(self.rows) == 1
        checkpoint = options.checkpoint if is_alone else slice_checkpoint(options.checkpoint, row)
        result = volume.reconstruct(
            Job(None, (), options.backend, None, is_alone and not options.quiet, checkpoint), row
        )
        image = image_of(result)
        if options.plot and row == self.rows[len(self.rows) // 2]:
            rays = volume.orbit.rays(volume.side, volume.bins, volume.center_at(row))
            draw(options.plot, "filtered back-projection", back_project(volume.read(row), rays), image, result)
        return image, figures_of(result)

    def slices(self, team: Team | None) -> Iterator[Slice]:
        """All slices in order. Ranks take them in turn, and only rank 0 is handed them."""
        if team is None:
            yield from map(self.reconstruct, self.rows)
            return
        for first in range(0, len(self.rows), team.size):
            own = self.rows[first : first + team.size][team.rank :]
            yield from team.collect(team.attempt(functools.partial(self.reconstruct, own[0])) if own else None)

    def write(self, team: Team | None) -> list[dict[str, Any]]:
        parts: list[dict[str, Any]] = []

        def images() -> Iterator[np.ndarray]:
            with contextlib.closing(Meter("reconstructing", "slices", len(self.rows))) as meter:
                shown = not self.options.quiet and len(self.rows) > 1
                if shown:
                    meter.show(0)
                for image, figures in self.slices(team):
                    parts.append(figures)
                    if shown:
                        meter.show(len(parts))
                    yield image

        if len(self.rows) > 1:
            files.write_stack(self.options.output, images(), self.shape, pixel_size=self.pixel_size)
        else:
            files.write_image(self.options.output, *list(images()), pixel_size=self.pixel_size)
        return parts

    def report(self, parts: list[dict[str, Any]]) -> int:
        volume, views = self.volume, len(self.volume.orbit.angles)
        how = "" if volume.is_given else "guessed " if volume.doubts else "found "
        corrections = [first for (_, first), *_ in by_kind([part["corrections"] for part in parts])]
        remark = f"It used {views} views of {'raw counts' if self.scan.counts else 'line integrals'}"
        remark += f", with the axis {how}at bin {volume.axis.center:.2f}."
        return report(
            self.options,
            parts,
            self.shape[len(self.rows) == 1 :],
            " ".join([remark, *corrections]),
            (*self.scan.doubts, *volume.doubts),
            center=volume.axis.center,
            views=views,
            corrections=corrections,
        )


def _together(team: Team | None, work: Callable[[], Any]) -> Any:
    """Do work that may fail on some ranks, and fail on all if it does."""
    if team is None:
        return work()
    value = team.attempt(work)
    team.share()
    return value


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
    help="Join K x K pixels; --center, --rows and --size then count those.",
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
    "--size", type=click.IntRange(min=1), metavar="N", help="The image's side; by default it holds what was scanned."
)
@click.option(
    "--counts/--logged", default=None, help="What a scan without flat fields holds; told from the data by default."
)
@solving(limits=True)
def ct(options: Options, scan: tuple[str, ...], **settings: Any) -> int:
    """Reconstruct a CT scan: one file, or a folder or list of views. Under mpiexec the ranks share the slices."""
    team, reading = (
        launched_team(),
        {name: settings[name] for name in ("counts", "flat", "dark", "dataset", "angles", "bin")},
    )
    with _together(team, lambda: files.open_scan(scan, **reading)) as opened:
        run = _together(team, lambda: _Run(options, opened, settings))
        if team is not None and team.rank > 0:
            _together(team, lambda: collections.deque(run.slices(team), 0))
            return 0
        return run.report(_together(team, lambda: run.write(team)))
