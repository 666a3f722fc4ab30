"""The three ways to reconstruct a scan, for `ct` and for the command: one slice, a stack in slabs, or a cone beam."""

import contextlib
from collections.abc import Generator
from typing import Any

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.core.memory import Budget
from feasibly.files.maps import release
from feasibly.imaging.ct.cone.reconstruction import ConeRun
from feasibly.imaging.ct.cone.survey import ConeScan, Mounting
from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.slabs import SlabSeries
from feasibly.imaging.ct.volume import Given, Sinograms, Volume
from feasibly.imaging.job import Job
from feasibly.imaging.partition.results import result_array
from feasibly.imaging.partition.workers import Workers
from feasibly.imaging.plan import Plan
from feasibly.imaging.recovery import Recovery

#: Each slice of the result in order, on the host, with its verdict. They end early if the run is stopped.
Slices = Generator[tuple[np.ndarray, Recovery], None, None]


class Reconstruction:
    """A surveyed scan, of which the slices that are level with the `wanted` rows are to be reconstructed."""

    def __init__(self, volume: Volume, wanted: range, budget: Budget) -> None:
        self.volume, self.wanted, self.budget = volume, wanted, budget
        self.shape = len(wanted), volume.side, volume.side
        #: About the scan as a whole. Solving may add to them.
        self.doubts = volume.doubts

    def slices(self, job: Job, workers: Workers) -> Slices:
        """Every rank must take them all, and only rank 0 is given any."""
        raise NotImplementedError

    def result(self, job: Job, workers: Workers) -> Recovery:
        """With the whole image, in a single process."""
        raise NotImplementedError

    def _canvas(self) -> np.ndarray:
        """The array for the whole image, which is taken out of the budget."""
        x, self.budget = result_array(self.shape, self.volume.source.dtype, self.budget)
        return x


def _written(x: np.ndarray, slices: Slices) -> list[Recovery]:
    parts = []
    for index, (image, part) in enumerate(slices):
        x[index] = image
        release(x)
        parts.append(part)
    return parts


class _OneSlice(Reconstruction):
    def slices(self, job: Job, workers: Workers) -> Slices:
        if workers.leads:
            result = self.result(job, workers)
            yield to_host(result.x), result

    def result(self, job: Job, workers: Workers) -> Recovery:
        self.budget.require(self.volume.bytes_for(1), "the slice")
        return self.volume.reconstruct(job, self.volume.examined(self.wanted[0]))


class _Stack(Reconstruction):
    def slices(self, job: Job, workers: Workers) -> Slices:
        slabs = SlabSeries(self.volume, job, self.budget, workers)
        self.doubts += slabs.doubts
        yield from slabs.slices()

    def result(self, job: Job, workers: Workers) -> Recovery:
        """The verdict of the worst slice, and `noise` and `bound` for each. Slices that a stop leaves out stay at 0."""
        x = self._canvas()
        slabs = SlabSeries(self.volume, job, self.budget, workers, keeps_sets=True)
        parts = _written(x, slabs.slices())
        noise = np.pad([part.noise for part in parts], (0, len(x) - len(parts)))
        bound = np.pad([part.bound for part in parts], (0, len(x) - len(parts)))
        result = Recovery._joined(parts, noise=noise, bound=bound, center=self.volume.axis.center)
        return result._replace(
            x=x if isinstance(x, np.memmap) else job.place(x),
            warnings=result.warnings + slabs.doubts,
            _constraints=slabs.sets(float(bound.sum())),
        )


class _Cone(Reconstruction):
    """All its slices have the same verdict."""

    volume: ConeScan

    def slices(self, job: Job, workers: Workers) -> Slices:
        with contextlib.closing(ConeRun(self.volume, job, self.budget, workers)) as run:
            result = run.solve()
            yield from ((image, result) for image in run.images())

    def result(self, job: Job, workers: Workers) -> Recovery:
        x = self._canvas()
        result = _written(x, self.slices(job, workers))[0]
        return result._replace(x=x if isinstance(x, np.memmap) else job.backend.in_slabs(x))


def check_beam(fan: Any, cone: Any, level: Any, roll: Any) -> None:
    if fan is not None and cone is not None:
        raise ValueError("a beam is a fan or a cone: give only one of them")
    if cone is None and (level is not None or roll is not None):
        raise ValueError("level and roll belong to a cone beam: give cone too, or leave them out")


def surveyed(
    source: Sinograms,
    orbit: Orbit,
    plan: Plan,
    given: Given,
    budget: Budget,
    *,
    wanted: range,
    is_stack: bool,
    cone: Mounting | None,
) -> Reconstruction:
    """`source` has all the detector's rows, since a cone beam uses every one that sees the `wanted` slices."""
    if cone is not None:
        return _Cone(ConeScan(source, orbit, plan, given, budget, cone, wanted), wanted, budget)
    volume = Volume(source._replace(rows=wanted), orbit, plan, given, budget)
    return (_Stack if is_stack else _OneSlice)(volume, wanted, budget)
