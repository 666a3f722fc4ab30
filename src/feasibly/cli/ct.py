"""feasibly ct."""

import collections
import contextlib
import math
from collections.abc import Generator, Iterator
from typing import Any

import click
import numpy as np

from feasibly import files
from feasibly.backends.mpi import launched_team
from feasibly.cli.options import Options, solving
from feasibly.cli.plot import draw
from feasibly.cli.report import figures_of, image_of, report
from feasibly.core.meter import Meter
from feasibly.core.relay import behind
from feasibly.imaging.ct.back_projection import back_project
from feasibly.imaging.ct.cone.reconstruction import Reconstruction
from feasibly.imaging.ct.cone.survey import ConeScan, Mounting
from feasibly.imaging.ct.geometry import Orbit, as_orbit
from feasibly.imaging.ct.preset import LIMITS, check_beam
from feasibly.imaging.ct.scan import chosen_rows
from feasibly.imaging.ct.slabs import SlabSeries
from feasibly.imaging.ct.volume import Sinograms, Volume
from feasibly.imaging.job import Job
from feasibly.imaging.partition.overlap import Workers
from feasibly.imaging.recover import Plan
from feasibly.imaging.recovery import Recovery, by_kind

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


class _Run:
    """A scan's chosen rows, reconstructed and written."""

    _BEAM = "fan"

    def __init__(self, options: Options, scan: files.Scan, settings: dict[str, Any], workers: Workers) -> None:
        self.options, self.scan, self.rows = options, scan, chosen_rows(scan, settings["rows"])
        options.check(*scan.paths, settings["angles"], stack=len(self.rows) > 1)
        given, every = settings["fan"] or settings["cone"], slice(None, None, settings["every"])
        fan = tuple(length / settings["bin"] for length in given) if given else scan.cone or scan.fan
        orbit = as_orbit(np.radians(_degrees(scan)), fan, (scan.views, scan.bins), self._BEAM).of(every)
        self.workers, self.budget = workers, options.budget()
        self.budget = self.budget.without(scan._cache_within(_CACHE_SHARE * self.budget.room))
        source = Sinograms(lambda row: scan.sinogram(row)[every], self.rows, scan.bins, np.dtype(np.float32))
        plan = Plan(options.noise, options.prior, None, "variation")
        self.volume = self._surveyed(source, orbit, plan, settings)
        self.doubts = (*scan.doubts, *self.volume.doubts)
        self.volume.read_plain = lambda row: scan.sinogram(row, plain=True)[every]
        self.shape = (len(self.rows), self.volume.side, self.volume.side)
        self.pixel_size = scan.pixel_size and scan.pixel_size * (fan[0] / fan[1] if fan else 1)

    def _given(self, settings: dict[str, Any]) -> tuple[Any, Any, Any]:
        return settings["center"], settings["size"], self.options.limits or LIMITS

    def _surveyed(self, source: Sinograms, orbit: Orbit, plan: Plan, settings: dict[str, Any]) -> Volume:
        return Volume(source, orbit, plan, self._given(settings), self.budget)

    def _alone(self) -> Generator[tuple[np.ndarray, Recovery], None, None]:
        options, volume = self.options, self.volume
        if self.workers.leads:
            self.budget.require(volume.bytes_for(1), "the slice")
            job = Job(None, (), options.backend, None, not options.quiet, options.checkpoint)
            result = volume.reconstruct(job, volume.examined(self.rows[0]))
            yield image_of(result), result

    def _in_slabs(self) -> Generator[tuple[np.ndarray, Recovery], None, None]:
        job = Job(None, (), self.options.backend, None, progress=False, checkpoint=self.options.checkpoint)
        slabs = SlabSeries(self.volume, job, self.budget, self.workers)
        self.doubts += slabs.doubts
        yield from slabs.slices()

    def _solved(self) -> Generator[tuple[np.ndarray, Recovery], None, None]:
        return self._in_slabs() if len(self.rows) > 1 else self._alone()

    def write(self) -> list[dict[str, Any]]:
        """Returns each slice's figures, on rank 0."""
        options, volume = self.options, self.volume
        parts: list[dict[str, Any]] = []

        def images() -> Iterator[np.ndarray]:
            for row, (image, result) in zip(self.rows, solved, strict=False):
                parts.append(figures_of(result))
                if options.plot and row == self.rows[len(self.rows) // 2]:
                    before = back_project(
                        volume.read(row), volume.orbit.rays(volume.side, volume.bins, volume.center_at(row))
                    )
                    draw(options.plot, "filtered back-projection", before, image, result)
                yield image
            collections.deque(solved, 0)

        def write_stack(slices: Iterator[np.ndarray]) -> None:
            files.write_stack(options.output, slices, self.shape, pixel_size=self.pixel_size)

        with contextlib.closing(self._solved()) as solved:
            if not self.workers.leads:
                collections.deque(solved, 0)
            elif len(self.rows) > 1:
                behind(write_stack, images(), 4)
            else:
                files.write_image(options.output, *list(images()), pixel_size=self.pixel_size)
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
            self.doubts,
            center=volume.axis.center,
            views=views,
            corrections=corrections,
        )


class _ConeRun(_Run):
    """The chosen rows name slices, for which all rows that see them are used. The slices share one result."""

    _BEAM = "cone"
    volume: ConeScan

    def _surveyed(self, source: Sinograms, orbit: Orbit, plan: Plan, settings: dict[str, Any]) -> Volume:
        level, roll, source = settings["level"], settings["roll"], source._replace(rows=range(self.scan.rows))
        mounting = Mounting(self.scan.level if level is None else level, roll and math.radians(roll), self.scan._axis)
        return ConeScan(source, orbit, plan, self._given(settings), self.budget, mounting, self.rows)

    def _solved(self) -> Generator[tuple[np.ndarray, Recovery], None, None]:
        options = self.options
        job = Job(None, (), options.backend, None, self.workers.leads and not options.quiet, options.checkpoint)
        with contextlib.closing(Reconstruction(self.volume, job, self.budget, self.workers)) as run:
            result = run.solve()
            yield from ((image, result) for image in run.images())

    def write(self) -> list[dict[str, Any]]:
        return super().write()[:1]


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
        workers = Workers(launched_team(), None if options.quiet else meter)
        with workers.together(lambda: files.open_scan(scan, **reading)) as opened:
            cone = settings["cone"] or (None if settings["fan"] else opened.cone)
            check_beam(settings["fan"], cone, settings["level"], settings["roll"])
            run = workers.together(lambda: (_ConeRun if cone else _Run)(options, opened, settings, workers))
            meter.total = len(run.rows)
            parts = workers.together(run.write)
    return run.report(parts) if workers.leads else 0
