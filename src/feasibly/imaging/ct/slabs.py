"""A volume as overlapping slabs, which fade into each other; or slice by slice where slabs cannot serve."""

import contextlib
import re
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.core.memory import Budget
from feasibly.imaging.check import verdict
from feasibly.imaging.ct.resuming import SAME_AXIS, check_axis
from feasibly.imaging.ct.slab import SlabRefinement, Slicewise
from feasibly.imaging.ct.slices import Slice
from feasibly.imaging.ct.trial_slices import settled_smoothing, trial_rows
from feasibly.imaging.ct.volume import Examined, Volume
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.job import Job, checkpoint_in
from feasibly.imaging.model import ForwardModel, Smoothing
from feasibly.imaging.partition.overlap import Watcher, Workers, cuts, fading
from feasibly.imaging.priors.variation_weights import Settings
from feasibly.imaging.recover import check_scale
from feasibly.imaging.recovery import Recovery

_DEEPEST, _OVERLAP, _GUARD = 32, 6, 1
_THINNEST = 2 * _OVERLAP
# A slab has no coarse start, and its error goes on falling for longer than a slice's.
_SETTLED, _SETTLED_IF_SPARSE, _LEAST_STAGES = 3.3e-3, 1.5e-3, 7
_SOLVING = 0.9  # of a slab's time; the rest goes to the verdicts
_FILLED = "A slice with no usable sample was filled in from its neighbours."

Solved = tuple[np.ndarray, list[Recovery | None]]  # the slices, and the results without their images


def _saved_depth(folder: Any) -> int | None:
    """Of the pieces that a checkpoint was begun with."""
    names = [path.name for path in Path(folder).glob("s*.npz")] if folder is not None and Path(folder).is_dir() else []
    spans = [found for name in names if (found := re.fullmatch(r"slab-\d+-(\d+)\.npz", name))]
    if spans:
        return max(int(found[1]) for found in spans)
    return 1 if any(re.fullmatch(r"slice-\d+\.npz", name) for name in names) else None


class SlabSeries:
    """`job` has the user's options, and its checkpoint is a folder. A piece of one slice is solved in 2-D."""

    def __init__(self, volume: Volume, job: Job, budget: Budget, workers: Workers) -> None:
        self.volume, self.job, self.workers, self.budget = volume, job, workers, budget.within(job.backend.free_bytes())
        self.trial_rows: list[int] = []
        self.doubts: tuple[str, ...] = ()
        depth = workers.least(self._depth)
        if self.trial_rows and depth == 1:
            needed = budget.enough_for(volume.bytes_for(min(_THINNEST, len(volume.rows))))
            self.doubts = (
                f"The slices were solved one by one, for want of memory: give it {needed} for a lower error.",
            )
        self.cuts = cuts(len(volume.rows), depth, *((_OVERLAP, _GUARD) if depth > 1 else (0, 0)))
        self.smoothing: Smoothing | None = None

    def _depth(self) -> int:
        volume, saved, count = self.volume, _saved_depth(self.job.checkpoint), len(self.volume.rows)
        self.budget.require(volume.bytes_for(1), "one slice")
        if count == 1 or saved == 1 or self.job.sets or volume.plan.prior != "variation":
            return 1
        self.trial_rows = trial_rows(volume)
        if not self.trial_rows:
            return 1
        if saved is not None and (saved > _OVERLAP or saved == count):
            self.budget.require(volume.bytes_for(min(saved, count)), f"the checkpoint's slab of {saved} slices")
            return saved
        depths = range(min(_DEEPEST, count), min(_THINNEST, count) - 1, -1)
        return next((depth for depth in depths if volume.bytes_for(depth) <= self.budget.room), 1)

    def _read(self, index: int) -> list[Examined]:
        return [self.volume.examined(row) for row in self.volume.rows[self.cuts.span(index)]]

    def _solve(self, index: int, rows: list[Examined], watch: Watcher) -> Solved:
        if self.cuts.length == 1:
            job = self.job.part(checkpoint_in(self.job.checkpoint, f"slice-{rows[0].row:05}"), watch)
            results: list[Recovery | None] = [self.volume.reconstruct(job, rows[0])]
        else:
            job = self.job.part(
                checkpoint_in(self.job.checkpoint, f"slab-{rows[0].row:05}-{len(rows)}"),
                lambda share: watch(_SOLVING * share),
            )
            with job.backend.context():
                results = self._together(job, rows, self.cuts.weights(index)[0] > 0, watch)
        side, real = self.volume.side, rows[0].y.dtype
        images = np.stack([np.zeros((side, side), real) if own is None else to_host(own.x) for own in results])
        return images, [own and own._without_image() for own in results]

    def _model(self, whole: Slice) -> ForwardModel:
        model = self.volume.model(whole)
        settled = min(model.tuning.settled, _SETTLED_IF_SPARSE if whole.orbit.is_sparse(self.volume.side) else _SETTLED)
        return model._replace(tuning=model.tuning._replace(settled=settled, least_stages=_LEAST_STAGES))

    def _together(self, job: Job, rows: list[Examined], needed: np.ndarray, watch: Watcher) -> list[Recovery | None]:
        volume, margin = self.volume, max(row.margin for row in rows)
        wholes = [volume.slice_of(row._replace(margin=margin)) for row in rows]
        dtype = job.place(np.zeros(1, rows[0].y.dtype)).dtype
        works = [Fitting(job.unseen(), self._model(whole), dtype) for whole in wholes]
        for work in works:
            check_scale(work)
        job.look_through(volume.window(margin)._replace(middle_plane=True))
        x, results = self._refined(job, rows, wholes, works), []
        for k, (row, work) in enumerate(zip(rows, works, strict=True)):
            results.append(self._judged(job, row, work, margin, x[k, ...]) if needed[k] else None)
            watch(_SOLVING + (1 - _SOLVING) * k / len(rows))
        return results

    def _refined(self, job: Job, rows: list[Examined], wholes: list[Slice], works: list[Fitting]) -> Any:
        volume, side = self.volume, wholes[0].side
        assert self.smoothing is not None
        saved = None
        if job.checkpoint is not None:  # an identity copies all the sinograms
            identity = "slab", [next(volume.identities(row)) for row in rows], volume.plan.noise
            saved = job.resume([identity], "variation")
        job.notes = {"center": rows[0].center}
        if saved is not None:
            check_axis(job, float(saved["center"]), rows[0].center, is_given=volume.is_given)
            if abs(saved["center"] - rows[0].center) > SAME_AXIS or saved["x"].shape[1] != side:
                saved = None
        x, settings = np.zeros((len(rows), side, side), rows[0].y.dtype), Settings(0.0, warming_up=False)
        if saved is not None:
            x, settings, (layers, places) = saved["x"], Settings(*saved["numbers"].tolist()), saved["outliers"]
            for k, work in enumerate(works):
                work.leave_out(places[layers == k])
        if settings.done:
            return job.place(x)
        A = Slicewise([work.model.A for work in works]) if volume.axis.tilt else wholes[0].rays(len(rows))
        run = SlabRefinement(job, A, works, self.smoothing, job.place(x), settings)
        del x
        try:
            run.begin(saved)
            while not (run.settings.done or job.stopped):
                run.stage()
                outliers = np.hstack([[np.full_like(own.outliers, k), own.outliers] for k, own in enumerate(works)])
                last = run.settings.done
                job.save(run.x, run.settings, () if last else run.memory, last=last, outliers=outliers)
        except KeyboardInterrupt:
            job.stopped = True
        return run.x

    def _judged(self, job: Job, row: Examined, work: Fitting, margin: int, x: Any) -> Recovery:
        """A slice's own verdict. One that misses a given noise level gets a weight of its own."""
        assert self.smoothing is not None
        work.job.take_over(job)
        work.job.look_through(self.volume.window(margin))
        work.job.warnings += work.model.doubts
        if not work.count:
            work.model = work.model._replace(corrections=(*work.model.corrections, _FILLED))
        result = verdict(work, x, self.smoothing.noise)
        if work.model.given and result.status == "stalled":
            return self.volume.reconstruct(job.unseen(), row)
        return result

    def slices(self) -> Generator[tuple[np.ndarray, Recovery], None, None]:
        """Each slice and its result, in order, on rank 0. They end early if the run is stopped."""
        if self.cuts.length > 1:
            self.smoothing = self.workers.together(lambda: settled_smoothing(self.volume, self.job, self.trial_rows))
        with contextlib.closing(self.workers.solved(range(len(self.cuts.starts)), self._read, self._solve)) as solved:
            yield from self._faded(solved)

    def _faded(self, solved: Iterator[Solved]) -> Iterator[tuple[np.ndarray, Recovery]]:
        begun: dict[int, tuple[np.ndarray, Recovery]] = {}
        starts = (*self.cuts.starts, self.cuts.size)
        for index, (images, results) in enumerate(solved):
            stopped = any(own is not None and own.status == "stopped" for own in results)
            for at, (share, image, result) in enumerate(
                zip(fading([self.cuts], [index]).tolist(), images, results, strict=True), starts[index]
            ):
                if result is None:
                    continue
                if at in begun:
                    image = begun[at][0] + share * (image - begun[at][0])
                    begun[at] = image, begun[at][1]._blended(result, image)
                else:
                    begun[at] = image.copy(), result
            del images
            for at in sorted(begun):
                if at < starts[index + 1] or stopped:
                    yield begun.pop(at)
            if stopped:
                return
