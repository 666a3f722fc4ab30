"""feasibly ct."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import click
import numpy as np

from feasibly import files, imaging
from feasibly.backends.mpi import Team, launched_team
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, image_of, report
from feasibly.core.meter import Meter
from feasibly.imaging.job import slice_checkpoint
from feasibly.imaging.tomography.backprojection import back_project
from feasibly.imaging.tomography.ct import scanner, survey
from feasibly.imaging.tomography.scan import chosen_rows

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


class _Volume:
    """A scan's chosen rows, reconstructed one at a time."""

    def __init__(self, options: Options, path: str, scan: files.Scan, settings: dict[str, Any]) -> None:
        self.options, self.scan, self.rows = options, scan, chosen_rows(scan, settings["rows"])
        options.check(path, settings["angles"], stack=len(self.rows) > 1)
        degrees = files.read_angles(settings["angles"], scan.views) if settings["angles"] else scan.angles
        if degrees is None:
            raise ValueError(f"{path} holds no angles: pass --angles FILE, or a range such as --angles 0:180")
        if not np.isfinite(degrees).all():
            raise ValueError(f"{path}: the angle of view {np.argmin(np.isfinite(degrees))} is not a number")
        self.every, self.fan = settings["every"], settings["fan"] or scan.fan
        # With another count of angles than views, keep all of both so that the error gives the true counts.
        self.every = self.every if len(degrees) == scan.views else 1
        self.angles, self.side = np.radians(degrees)[:: self.every], settings["size"] or scan.bins
        self.center = survey(self.read, self.rows, self.angles, settings["center"], fan=self.fan is not None)
        self.shape = (len(self.rows), self.side, self.side)[len(self.rows) == 1 :]
        self.center_given = settings["center"] is not None

    def read(self, row: int) -> np.ndarray:
        return self.scan.sinogram(row)[:: self.every]

    def reconstruct(self, row: int) -> Slice:
        sinogram, recipe = self.read(row), self.options.recipe
        dead = len(self.rows) > 1 and np.isnan(sinogram).all()  # one dead row must not cost the volume
        if len(self.rows) > 1:
            recipe |= {"checkpoint": slice_checkpoint(self.options.checkpoint, row), "progress": False}
        geometry: dict[str, Any] = {"center": self.center, "size": self.side, "fan": self.fan}
        result = imaging.ct(np.nan_to_num(sinogram) if dead else sinogram, self.angles, **geometry, **recipe)
        image = image_of(result)
        if self.options.plot and row == self.rows[len(self.rows) // 2]:
            rays = scanner(self.side, self.angles, self.scan.bins, self.center, self.fan)
            draw(self.options.plot, "filtered back-projection", back_project(sinogram, rays), image, result)
        return image, figures_of(result) | ({"ignored": sinogram.size} if dead else {})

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
            files.write_stack(self.options.output, images(), (len(self.rows), self.side, self.side))
        else:
            files.write_image(self.options.output, *list(images()))
        return parts


def _together(team: Team | None, work: Callable[[], Any]) -> Any:
    """Do work that may fail on some ranks, and fail on all if it does."""
    if team is None:
        return work()
    value = team.attempt(work)
    team.share()
    return value


@click.command()
@click.argument("scan")
@click.option("--center", type=float, metavar="BIN", help="The rotation axis, counted from 0; found by default.")
@click.option("--rows", callback=_parse_rows, metavar="A:B", help="Detector rows A to B - 1; all by default.")
@click.option("--every", type=click.IntRange(min=1), default=1, metavar="K", help="Use every K-th view.")
@click.option("--angles", metavar="FILE|A:B", help="In degrees: a list, or even steps from A up to but without B.")
@click.option(
    "--fan",
    callback=_parse_fan,
    metavar="AXIS,DETECTOR,PITCH",
    help="A fan beam: the source's distance to the axis and to the detector, and a bin's width, in one unit.",
)
@click.option(
    "--size", type=click.IntRange(min=1), metavar="N", help="The image's side; the number of bins by default."
)
@click.option(
    "--counts/--logged", default=None, help="What a scan without flat fields holds; told from the data by default."
)
@solving(limits=True)
def ct(options: Options, scan: str, counts: bool | None, **settings: Any) -> int:
    """Reconstruct a CT scan, slice by slice. Under mpiexec the ranks share the slices."""
    team = launched_team()
    with _together(team, lambda: files.open_scan(scan, counts=counts)) as opened:
        volume = _together(team, lambda: _Volume(options, scan, opened, settings))
        if team is not None and team.rank > 0:
            _together(team, lambda: collections.deque(volume.slices(team), 0))
            return 0
        parts = _together(team, lambda: volume.write(team))
        remark = f"It used {len(volume.angles)} views of {'raw counts' if opened.counts else 'line integrals'}"
        remark += f", with the axis {'' if volume.center_given else 'found '}at bin {volume.center:.2f}."
        return report(options, parts, volume.shape, remark, center=volume.center, views=len(volume.angles))
