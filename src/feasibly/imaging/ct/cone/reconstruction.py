"""From a surveyed scan to its checked volume, on one rank or on several."""

import contextlib
import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.core.memory import Budget
from feasibly.imaging.check import check, within_known
from feasibly.imaging.checkpoint import resumed_state, without_memory
from feasibly.imaging.ct.compat import NEAR_AXIS, SAME_AXIS, check_axis
from feasibly.imaging.ct.cone.chunks import RowChunks
from feasibly.imaging.ct.cone.fdk import back_projection
from feasibly.imaging.ct.cone.layout import lay_out
from feasibly.imaging.ct.cone.projector import Projector
from feasibly.imaging.ct.cone.response import ConeResponse
from feasibly.imaging.ct.cone.survey import SHOWS, ConeScan
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.partition.distributed.checkpoint import CheckpointOfPieces
from feasibly.imaging.partition.distributed.pieces import Pieces, Slicing
from feasibly.imaging.partition.spill import SpillFile, Store
from feasibly.imaging.partition.workers import Workers
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.total_variation import TotalVariation
from feasibly.imaging.priors.variation_weights import LEAST_SMOOTHING
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.residual import residual_of
from feasibly.imaging.runner import run
from feasibly.imaging.state import Settings, State, Stored

# As in `Tuning`, for three dimensions.
_STRENGTH = 3.6
_HUBER_THRESHOLD = 0.4
_SETTLED = 3.5e-3


def _priors(data: DataTerm, state: State, response: ConeResponse) -> Iterator[Prior]:
    """`solve` cannot take a volume in pieces, so a noise level that was given is reached by smoothing less."""
    yield TotalVariation(data, response)
    while data.model.given and state.settings.smoothing > LEAST_SMOOTHING:
        if residual_of(data, within_known(data, state.x)).misfit <= data.model.noise.level:
            return
        state.settings = state.settings._replace(done=False, smoothing=state.settings.smoothing / 2)
        yield TotalVariation(data, response)


class ConeRun:
    """Every rank makes one, and calls its methods alike. Close it after taking the volume."""

    x: Pieces

    def __init__(self, scan: ConeScan, job: Job, budget: Budget, workers: Workers) -> None:
        backend, communicator = job.backend, workers.communicator
        if communicator is not None:  # the ranks must agree on these even if their rounding differs
            found = scan.axis, scan.side, scan.margin, scan.covered, scan.confirmed, scan.typical.noise
            scan.axis, scan.side, scan.margin, scan.covered, scan.confirmed, noise = communicator.share(found)[0]
            scan.typical = scan.typical._replace(noise=noise)
        self.scan, (self.span, self.rows, self.window) = scan, scan.extent(backend.slabs)
        beam, dtype = scan.beam(self.span, self.rows), to_host(job.place(np.zeros(1, scan.source.dtype))).dtype
        budget = budget.within(backend.free_bytes() * backend.slabs)
        least = budget._replace(room=workers.least(lambda: budget.room), most=workers.least(lambda: budget.most))
        is_voxelwise = any(np.ndim(limit) > 2 for limit in scan.limits)
        whole = "sets" if job.sets else "such limits" if is_voxelwise else "a mesh" if backend.slabs > 1 else ""
        ranks = 1 if communicator is None else communicator.size
        layout = lay_out(beam, dtype.itemsize, ranks, least, needs_whole=whole)
        store = SpillFile(backend, budget.folder) if layout.on_disk else Store()
        self.slicing = Slicing(beam.input_shape, dtype, layout.slabs, backend, store, communicator)
        self.projector, self.job = Projector(beam, self.slicing, layout), job
        job.look_through(self.window, self._middle_slice)
        job.stoppable = communicator is None  # the other ranks would wait for this one

    def _middle_slice(self, x: Any) -> Array:
        """Of the volume's pieces, or of its only one."""
        (first, last), *sides = self.window.margins
        middle = first + (self.slicing.shape[0] - first - last) // 2
        if isinstance(x, Pieces):
            slab, kept = next(pair for pair in zip(self.slicing.own, x.kept, strict=True) if middle in pair[0])
            x, middle = self.slicing.store.plane(kept, middle - slab.start), 0
        return self.window._replace(margins=tuple(sides)).show(self.job.backend, x[middle, ...])

    def _data_term(self, chunks: RowChunks) -> DataTerm:
        """Its model has the whole beam, and a typical row's samples and noise."""
        typical, heights = self.scan.typical, np.array([row.height for row in chunks.rows])
        settled = min(typical.tuning.settled, _SETTLED)
        model = typical._replace(
            A=self.projector.beam,
            axes=(0, 1, 2),
            tuning=typical.tuning._replace(strength=_STRENGTH, huber_threshold=_HUBER_THRESHOLD, settled=settled),
            corrections=chunks.remarks("corrections"),
            filled=float(np.mean(heights >= SHOWS * heights.max())),
        )
        return DataTerm(self.job, model, self.slicing.dtype, chunks)

    def _checkpoint(self, chunks: RowChunks) -> CheckpointOfPieces:
        scan = self.scan
        geometry = scan.orbit, scan.level, repr(scan.given_tilt), scan.wanted.start, scan.wanted.stop, scan.size
        limits = [np.array(limit, float) for limit in scan.limits]
        identity = "cone", [row.digest for row in chunks.rows], geometry, limits, scan.plan.noise
        notes = {"center": scan.axis.center, "lean": scan.axis.tilt, "first": self.span.start}
        return CheckpointOfPieces(self.job, self.slicing, [identity], "variation", **notes)

    def _stored(self, checkpoint: CheckpointOfPieces) -> Stored | None:
        """The axis is found anew. If it has moved a little, only the volume still holds; if far, nothing does."""
        if (stored := checkpoint.load()) is None:
            return None
        axis = self.scan.axis
        check_axis(checkpoint, float(stored["center"]), axis.center, is_given=self.scan.is_given)
        moved = abs(stored["center"] - axis.center) + abs(stored["lean"] - axis.tilt) * len(self.scan.rows)
        if moved >= NEAR_AXIS or (stored["first"], *stored["x"]) != (self.span.start, *self.slicing.shape):
            return None
        stored = checkpoint.with_pieces(stored)
        return stored if moved < SAME_AXIS else without_memory(stored)

    def solve(self) -> Recovery:
        """The result, without its image."""
        scan, job = self.scan, self.job
        with job, job.backend.context():
            response = ConeResponse(DataTerm(Job(), scan.typical, self.slicing.dtype))
            chunks = RowChunks(scan, self.rows, self.projector, response.gain, digests=job.checkpoint is not None)
            if not chunks.count:
                raise ValueError("the rows that see these slices have no usable sample")
            data, checkpoint = self._data_term(chunks), self._checkpoint(chunks)
            job.warnings += [*scan.doubts, *scan.view_doubts, *scan.confirmed.doubts, *chunks.remarks("doubts")]
            if (stored := self._stored(checkpoint)) is None:
                start = back_projection(scan, self.span, self.rows, chunks)
                state = State(data.within_limits(start), Settings(warming_up=False))
                del start
            else:
                chunks.restore(stored)
                state = resumed_state(stored, stored.pop("x"))
            run(job, state, _priors(data, state, response), checkpoint, chunks.stored)
            result = check(data, state.x, state.settings.noise)
        roll = math.degrees(math.atan(scan.axis.tilt))
        turned = (f"The detector is rolled by {roll:.3g} degrees, which was followed.",) * bool(roll)
        assert isinstance(result.x, Pieces)
        self.x = result.x
        return result._replace(x=None, center=scan.axis.center, corrections=turned + result.corrections)

    def _cropped(self) -> Iterator[np.ndarray]:
        """The part of each of this rank's slabs that is in the result."""
        (first, last), *sides = self.window.margins
        for slab, piece in zip(self.slicing.own, self.x, strict=True):
            kept = slice(max(first - slab.start, 0), max(len(self.span) - last - slab.start, 0))
            yield np.asarray(self.window._replace(margins=tuple(sides)).show(self.job.backend, to_host(piece)[kept]))

    def images(self) -> Generator[np.ndarray, None, None]:
        """The result's slices in order, on rank 0."""
        communicator, own = self.slicing.communicator, self._cropped()
        for rank in (rank for rank, slabs in enumerate(self.slicing.slabs) for _ in slabs):
            if communicator is None:
                yield from next(own)
                continue
            collected = communicator.collect((next(own), None) if rank == communicator.rank else None)
            with contextlib.closing(collected) as arrivals:
                for slab, _ in arrivals:
                    yield from slab

    def close(self) -> None:
        self.slicing.store.close()
