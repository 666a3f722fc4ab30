"""From a surveyed scan to its checked volume, on one rank or on several."""

import contextlib
import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.core.memory import Budget
from feasibly.imaging.ct.cone.bands import Bands
from feasibly.imaging.ct.cone.fdk import back_projection
from feasibly.imaging.ct.cone.fitting import ConeFitting, ConeRefinement
from feasibly.imaging.ct.cone.layout import lay_out
from feasibly.imaging.ct.cone.projector import Projector
from feasibly.imaging.ct.cone.survey import ConeScan
from feasibly.imaging.ct.cone.verdict import Checked, checked, verdict
from feasibly.imaging.ct.resuming import NEAR_AXIS, SAME_AXIS, check_axis
from feasibly.imaging.job import Job
from feasibly.imaging.partition.distributed.checkpoint import SplitJob
from feasibly.imaging.partition.distributed.pieces import Pieces, Slicing
from feasibly.imaging.partition.overlap import Workers
from feasibly.imaging.partition.spill import SpillFile, Store
from feasibly.imaging.priors.variation_weights import LEAST_SMOOTHING, Settings
from feasibly.imaging.recover import check_scale
from feasibly.imaging.recovery import Recovery


class Reconstruction:
    """Every rank of the workers makes one, and calls its methods alike. Close it after taking the volume."""

    x: Pieces

    def __init__(self, scan: ConeScan, job: Job, budget: Budget, workers: Workers) -> None:
        backend, team = job.backend, workers.team
        if team is not None:  # the ranks must agree on these even if their rounding differs
            scan.axis, scan.side, scan.margin, scan.covered = team.share(
                (scan.axis, scan.side, scan.margin, scan.covered)
            )[0]
        self.scan, (self.span, self.rows, self.window) = scan, scan.extent(backend.slabs)
        beam, dtype = scan.beam(self.span, self.rows), to_host(job.place(np.zeros(1, scan.source.dtype))).dtype
        budget = budget.within(backend.free_bytes() * backend.slabs)
        least = budget._replace(room=workers.least(lambda: budget.room), most=workers.least(lambda: budget.most))
        is_voxelwise = any(np.ndim(limit) > 2 for limit in scan.limits)
        whole = "sets" if job.sets else "such limits" if is_voxelwise else "a mesh" if backend.slabs > 1 else ""
        ranks = 1 if team is None else team.size
        layout = lay_out(beam, dtype.itemsize, ranks, least, needs_whole=whole)
        store = SpillFile(backend, budget.folder) if layout.on_disk else Store()
        self.slicing = Slicing(beam.input_shape, dtype, layout.slabs, backend, store, team)
        self.projector, self.job = Projector(beam, self.slicing, layout), SplitJob(job, self.slicing)
        self.job.look_through(self.window)

    def _saved(self, bands: Bands) -> dict[str, Any] | None:
        """The axis is found anew. If it has moved a little, only the volume still holds; if far, nothing does."""
        scan, job = self.scan, self.job
        geometry = scan.orbit, scan.level, repr(scan.given_tilt), scan.wanted.start, scan.wanted.stop, scan.size
        limits = [np.array(limit, float) for limit in scan.limits]
        saved = job.resume(
            [("cone", [row.digest for row in bands.rows], geometry, limits, scan.plan.noise)], "variation"
        )
        job.notes = {"center": scan.axis.center, "lean": scan.axis.tilt, "first": self.span.start}
        if saved is None:
            return None
        check_axis(job, float(saved["center"]), scan.axis.center, is_given=scan.is_given)
        moved = abs(saved["center"] - scan.axis.center) + abs(saved["lean"] - scan.axis.tilt) * len(scan.rows)
        if moved >= NEAR_AXIS or (saved["first"], *saved["x"]) != (self.span.start, *self.slicing.shape):
            return None
        loaded = job.with_pieces(saved)
        return {name: own for name, own in loaded.items() if moved < SAME_AXIS or not name.startswith("state")}

    def _refined(self, work: ConeFitting, saved: dict[str, Any] | None) -> tuple[Checked, Settings]:
        job = self.job
        if saved is None:
            start = work.within_limits(back_projection(self.scan, self.span, self.rows, work.bands))
            run = ConeRefinement(work, start, Settings(0.0, warming_up=False))
            del start
        else:
            work.drop(saved["views"], saved["outliers"])
            run = ConeRefinement(work, saved.pop("x"), Settings(*saved["numbers"].tolist()))
        while True:
            try:
                if not run.settings.done:
                    run.begin(saved)
                if saved:
                    saved.clear()
                while not (run.settings.done or job.stopped):
                    run.stage()
                    last, more = run.settings.done, {"views": work.late_views, "outliers": work.outliers}
                    job.save(run.x, run.settings, () if last else run.memory, last=last, **more)
            except KeyboardInterrupt:
                if self.slicing.team is not None:
                    raise
                job.stopped = True
            run.end()
            at, settings = checked(work, run.x), run.settings
            is_missed = work.model.given and at.misfit > work.model.noise.level
            if job.stopped or not is_missed or settings.smoothing <= LEAST_SMOOTHING:
                return at, settings
            del at
            run.settings = settings._replace(done=False, smoothing=settings.smoothing / 2)

    def solve(self) -> Recovery:
        """The result, without its image."""
        scan, job = self.scan, self.job
        with job, job.backend.context():
            bands = Bands(scan, self.rows, self.projector, digests=job.checkpoint is not None)
            if not bands.trusted:
                raise ValueError("the rows that see these slices have no usable sample")
            work = ConeFitting(job, scan, bands)
            check_scale(work)
            job.warnings += [*scan.doubts, *scan.view_doubts, *bands.remarks("doubts")]
            at, settings = self._refined(work, self._saved(bands))
            roll = math.degrees(math.atan(scan.axis.tilt))
            self.x, turned = at.x, (f"The detector is rolled by {roll:.3g} degrees, which was followed.",) * bool(roll)
            return verdict(work, at, settings.noise, turned)._replace(center=scan.axis.center)

    def _cropped(self) -> Iterator[np.ndarray]:
        """The part of each of this rank's slabs that is in the result."""
        (first, last), *sides = self.window.margins
        for slab, piece in zip(self.slicing.own, self.x, strict=True):
            kept = slice(max(first - slab.start, 0), max(len(self.span) - last - slab.start, 0))
            yield self.window._replace(margins=tuple(sides)).show(self.job.backend, to_host(piece)[kept])

    def images(self) -> Generator[np.ndarray, None, None]:
        """The result's slices in order, on rank 0."""
        team, own = self.slicing.team, self._cropped()
        for rank in (rank for rank, slabs in enumerate(self.slicing.slabs) for _ in slabs):
            if team is None:
                yield from next(own)
                continue
            with contextlib.closing(team.collect((next(own), None) if rank == team.rank else None)) as arrivals:
                for slab, _ in arrivals:
                    yield from slab

    def close(self) -> None:
        self.slicing.store.close()
