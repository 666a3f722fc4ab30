"""A volume as overlapping slabs, which fade into each other; or slice by slice where slabs cannot serve."""

import collections
import contextlib
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import to_host
from feasibly.core.memory import Budget
from feasibly.imaging.check import check
from feasibly.imaging.checkpoint import Checkpoint, resumed_state
from feasibly.imaging.ct.compat import SAME_AXIS, check_axis
from feasibly.imaging.ct.slab import SliceOutliers, Slicewise, slab_term
from feasibly.imaging.ct.slices import Slice
from feasibly.imaging.ct.stack_sets import SliceData, StackSets
from feasibly.imaging.ct.trial_slices import settled_smoothing, trial_rows
from feasibly.imaging.ct.volume import Examined, Volume
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.limits import as_limits
from feasibly.imaging.model import ForwardModel, Smoothing
from feasibly.imaging.partition.overlap import Piece, blended, pieces_of, saved_shape, spans
from feasibly.imaging.partition.workers import Workers
from feasibly.imaging.piecewise import total_variation
from feasibly.imaging.priors.curvature import Response
from feasibly.imaging.priors.total_variation import TotalVariation
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.runner import run
from feasibly.imaging.state import Settings, State

_DEEPEST = 32  # slices in a slab
_OVERLAP = 6
_GUARD = 1
_THINNEST = 2 * _OVERLAP
# A slab has no coarse start, and its error goes on falling for longer than a slice's. These are as in `Tuning`.
_SETTLED = 3.3e-3
_SETTLED_IF_SPARSE = 1.5e-3
_LEAST_STAGES = 7
_SHARE_FOR_SETS = 0.02  # of the memory: the sinograms are kept for the result's sets only if they take less
_FILLED = "A slice with no usable sample was filled in from its neighbours."


class _Checked(NamedTuple):
    """A slice without its image."""

    result: Recovery
    data: SliceData | None  # if it is kept for the sets

    def blended(self, other: "_Checked", share: float, image: np.ndarray) -> "_Checked":
        """For the image that is this share of the way to the other's. The sets are convex, so it meets what both do."""
        both = self.result, other.result
        noise, ignored = max(one.noise for one in both), max(one.ignored for one in both)
        result = Recovery._joined(both, noise=noise, bound=total_variation(NUMPY, image, (0, 1)), ignored=ignored)
        return _Checked(result, self.data and other.data and self.data.blended(other.data, share))


class SlabSeries:
    """`job` has the user's options, and its checkpoint is a folder. A piece of one slice is solved in 2-D."""

    smoothing: Smoothing

    def __init__(self, volume: Volume, job: Job, budget: Budget, workers: Workers, *, keeps_sets: bool = False) -> None:
        self.volume, self.job, self.workers, self.budget = volume, job, workers, budget.within(job.backend.free_bytes())
        self.trial_rows: list[int] = []
        self.doubts: tuple[str, ...] = ()
        depth = workers.least(self._depth)
        if self.trial_rows and depth == 1:
            needed = budget.enough_for(volume.bytes_for(min(_THINNEST, len(volume.rows))))
            self.doubts = (
                f"The slices were solved one by one, for want of memory: give it {needed} for a lower error.",
            )
        self.spans = spans(len(volume.rows), depth, *((_OVERLAP, _GUARD) if depth > 1 else (0, 0)))
        size = len(volume.rows) * len(volume.orbit.angles) * volume.bins * volume.source.dtype.itemsize
        self._keeps_sets, self._kept = keeps_sets and size <= _SHARE_FOR_SETS * budget.room, list[SliceData]()

    def _depth(self) -> int:
        volume, folder, count = self.volume, self.job.checkpoint, len(self.volume.rows)
        saved = saved_shape(folder, r"slab-\d+-(\d+)")
        self.budget.require(volume.bytes_for(1), "one slice")
        has_slices = saved is None and saved_shape(folder, r"slice-\d+") is not None
        if count == 1 or has_slices or self.job.sets or volume.plan.prior != "variation":
            return 1
        self.trial_rows = trial_rows(volume)
        if not self.trial_rows:
            return 1
        if saved is not None and ((depth := saved[0]) > _OVERLAP or depth == count):
            self.budget.require(volume.bytes_for(min(depth, count)), f"the checkpoint's slab of {depth} slices")
            return depth
        depths = range(min(_DEEPEST, count), min(_THINNEST, count) - 1, -1)
        return next((depth for depth in depths if volume.bytes_for(depth) <= self.budget.room), 1)

    def _name(self, piece: Piece) -> str:
        first, depth = self.volume.rows[piece.box[0].start], self.spans.length
        return f"slice-{first:05}" if depth == 1 else f"slab-{first:05}-{depth}"

    def _read(self, piece: Piece) -> list[Examined]:
        return [self.volume.examined(row) for row in self.volume.rows[piece.box[0]]]

    def _solve(self, piece: Piece, rows: list[Examined], job: Job) -> tuple[np.ndarray, list[_Checked | None]]:
        """A slice that has no share in the result is not checked."""
        side = self.volume.side
        images, checked = np.zeros((len(rows), side, side), rows[0].y.dtype), list[_Checked | None]([None] * len(rows))
        with job.backend.context():
            for k, result in self._results(job, rows, piece.shares > 0):
                images[k], job.stopped = to_host(result.x), job.stopped or result.status == "stopped"
                data = SliceData.of(result._constraints) if self._keeps_sets else None
                checked[k] = _Checked(result._without_image(), data)
        return images, checked

    def _results(self, job: Job, rows: list[Examined], needed: np.ndarray) -> Iterator[tuple[int, Recovery]]:
        volume, margin = self.volume, max(row.margin for row in rows)
        if len(rows) == 1:
            yield 0, volume.reconstruct(job, rows[0])
            return
        wholes = [volume.slice_of(row._replace(margin=margin)) for row in rows]
        dtype = job.place(np.zeros(1, rows[0].y.dtype)).dtype
        terms = [DataTerm(job.unseen(), self._model(whole), dtype) for whole in wholes]
        job.look_through(volume.window(margin)._replace(middle_plane=True))
        x = self._together(job, rows, wholes[0], SliceOutliers(terms))
        for k in np.flatnonzero(needed).tolist():
            yield k, self._checked(job, rows[k], terms[k], margin, x[k, ...])

    def _model(self, whole: Slice) -> ForwardModel:
        model = self.volume.model(whole)
        settled = min(model.tuning.settled, _SETTLED_IF_SPARSE if whole.orbit.is_sparse(self.volume.side) else _SETTLED)
        return model._replace(tuning=model.tuning._replace(settled=settled, least_stages=_LEAST_STAGES))

    def _together(self, job: Job, rows: list[Examined], first: Slice, outliers: SliceOutliers) -> Array:
        volume, center, terms = self.volume, rows[0].center, outliers.slices

        def identities() -> Iterator[tuple[object, ...]]:  # an identity copies all the sinograms
            yield "slab", [next(volume.identities(row)) for row in rows], volume.plan.noise

        checkpoint = Checkpoint(job, identities(), "variation", center=center)
        if (stored := checkpoint.load()) is not None:
            check_axis(checkpoint, float(stored["center"]), center, is_given=volume.is_given)
        if stored is not None and abs(stored["center"] - center) <= SAME_AXIS and stored["x"].shape[1] == first.side:
            outliers.restore(stored)
            state = resumed_state(stored, job.place(stored.pop("x")))
        else:
            shape = len(rows), first.side, first.side
            state = State(job.place(np.zeros(shape, rows[0].y.dtype)), Settings(warming_up=False))
        del stored
        if not state.settings.done:
            A = Slicewise([term.model.A for term in terms]) if volume.axis.tilt else first.rays(len(rows))
            response = Response(max(terms, key=lambda term: term.count))
            prior = TotalVariation(slab_term(job, A, outliers, self.smoothing), response)
            run(job, state, [prior], checkpoint, outliers.stored)
        return state.x

    def _checked(self, job: Job, row: Examined, data: DataTerm, margin: int, x: Array) -> Recovery:
        """A slice's own verdict. One that misses a given noise level gets a weight of its own."""
        data.job.take_over(job)
        data.job.look_through(self.volume.window(margin))
        data.job.warnings += data.model.doubts
        if not data.count:
            data.model = data.model._replace(corrections=(*data.model.corrections, _FILLED))
        result = check(data, x, self.smoothing.noise)
        if data.model.given and result.status == "stalled":
            return self.volume.reconstruct(job.unseen(), row)
        return result

    def slices(self) -> Generator[tuple[np.ndarray, Recovery], None, None]:
        """Each slice and its result, in order, on rank 0. They end early if the run is stopped."""
        volume, pieces = self.volume, pieces_of([self.spans])
        if self.spans.length > 1:
            self.smoothing = self.workers.together(lambda: settled_smoothing(volume, self.job, self.trial_rows))
        if self.workers.meter is not None:
            self.workers.meter.total = len(volume.rows)
        canvas: dict[int, np.ndarray] = collections.defaultdict(
            lambda: np.zeros((volume.side, volume.side), volume.source.dtype)
        )
        begun, starts = dict[int, _Checked](), (*self.spans.starts, self.spans.size)
        slabs = blended(pieces, canvas, self.job, self.workers, name=self._name, read=self._read, solve=self._solve)
        with contextlib.closing(slabs):
            for piece, checked in slabs:
                for at, (share, one) in enumerate(zip(piece.shares.tolist(), checked, strict=True), piece.box[0].start):
                    if one is not None:
                        begun[at] = begun[at].blended(one, share, canvas[at]) if at in begun else one
                yield from self._handed_over(begun, canvas, starts[piece.number + 1])
        yield from self._handed_over(begun, canvas, self.spans.size)  # after a stop

    def _handed_over(
        self, begun: dict[int, _Checked], canvas: dict[int, np.ndarray], before: int
    ) -> Iterator[tuple[np.ndarray, Recovery]]:
        for at in sorted(at for at in begun if at < before):
            result, data = begun.pop(at)
            self._kept += [] if data is None else [data]
            yield canvas.pop(at), result

    def sets(self, bound: float) -> StackSets | None:
        """Once all the slices have been taken, if their data was kept. `bound` is the sum of theirs."""
        volume = self.volume
        if len(self._kept) < len(volume.rows):
            return None
        centers, limits = [volume.center_at(row) for row in volume.rows], as_limits(volume.limits)
        return StackSets(volume.orbit, volume.side, centers, self._kept, bound, limits, tuple(self.job.sets))
