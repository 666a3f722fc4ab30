"""Deblurring and denoising within a memory budget: whole if the picture fits, and else in overlapping tiles."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from feasibly.backends.arrays import Shape
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import to_host
from feasibly.core.memory import Budget
from feasibly.files.limits import MAX_SAMPLES
from feasibly.files.maps import release
from feasibly.imaging.job import Job
from feasibly.imaging.partition.overlap import Piece, Spans, blended, pieces_of, saved_shape, spans
from feasibly.imaging.partition.results import result_array, result_bytes
from feasibly.imaging.partition.workers import Workers
from feasibly.imaging.pictures.overview import Overview, Source, overview, tried_shape
from feasibly.imaging.pictures.picture import ChannelsFirst
from feasibly.imaging.pictures.psf import reaches
from feasibly.imaging.pictures.restoring import Restoring
from feasibly.imaging.recovery import Recovery, first_of_each_kind
from feasibly.imaging.samples import part_of
from feasibly.sets.variation import slope_lengths

_COPIES = 28  # of the unknowns, at the peak of a solve
_COPIES_IN_LIGHT = 35  # the same with the Jacobian's arrays, under a gamma
_COPIES_OF_SAMPLE = 10  # while it is examined
_LEAST_SAMPLED = 2**17  # pixels
_MOST_SAMPLED = 2**21
_SURVEY_BYTES = 27 * 2**20  # for the blocks of a channel that show its noise
_PATCH_REACHES = (2, 10, 10)  # across planes, rows and columns: how far a border is felt through the patches
_FADES = (2, 8, 8)  # the pixels that fade
_GRAIN = 2  # patches begin in every other plane or row, and a tile keeps to those of the whole
# Arrays above this size come fresh from the system each time, which costs about so much more.
_QUICK_BYTES = 2**25
_SLOWER = 1.15
_NAMES = r"tile-\d+-(\d+)x(\d+)x(\d+)"  # of the checkpoints
_BLANK = "Whole tiles have no usable sample, and were filled with the image's mean: do not trust the result there."


class Tiles:
    """`job` has the user's options. Under MPI, only rank 0 is given a result."""

    def __init__(self, source: Source, task: Restoring, job: Job, budget: Budget, workers: Workers) -> None:
        self.source, self.task, self.job, self.workers = source, task, job, workers
        self.budget, self.widths = budget.within(job.backend.free_bytes()), (1, 1, *task.kernel.shape)[-3:]
        guards = [math.ceil(a + b) for a, b in zip((0, 0, *reaches(task.kernel))[-3:], _PATCH_REACHES, strict=True)]
        #: Each axis's overlap and guard.
        self.overlaps = [(2 * guard + fade, guard) for guard, fade in zip(guards, _FADES, strict=True)]
        self.copies = _COPIES if task.gamma is None else _COPIES_IN_LIGHT
        self.dtype = part_of("image", source.image, (slice(1),) * source.ndim).dtype

    def _bytes(self, shape: Iterable[int]) -> int:
        """Of one array of unknowns."""
        padded = math.prod(size + width - 1 for size, width in zip(shape, self.widths, strict=True))
        return padded * self.source.channels * self.dtype.itemsize

    def _is_whole(self) -> bool:
        job, limits, need = self.job, self.task.limits, self.copies * self._bytes(self.source.space)
        if job.sets or any(np.ndim(limit) for limit in (limits if isinstance(limits, tuple | list) else ())):
            self.budget.require(need, "the image, which further sets or arrays of limits keep from being tiled,")
        elif job.checkpoint is not None and Path(job.checkpoint).is_file():
            self.budget.require(need, "the image, which the checkpoint holds whole,")
        elif saved_shape(job.checkpoint, _NAMES) or math.prod(self.source.image.shape) > MAX_SAMPLES:
            return False
        elif need > self.budget.room:
            if need > self._least():
                return False
            self.budget.require(need, "the image")
        return True

    def _least(self) -> int:
        """The bytes for the smallest tiles, and for what is settled before them."""
        source = self.source
        tile = (min(size, 2 * overlap) for size, (overlap, _) in zip(source.space, self.overlaps, strict=True))
        sample = _SURVEY_BYTES + _COPIES_OF_SAMPLE * min(math.prod(source.space), _LEAST_SAMPLED) * self.dtype.itemsize
        solve = self.copies * max(self._bytes(tile), self._bytes(tried_shape(source, self.task.kernel)))
        return max(solve, source.channels * sample)

    def _sampled(self) -> int:
        fitting = (self.budget.room / self.source.channels - _SURVEY_BYTES) / (_COPIES_OF_SAMPLE * self.dtype.itemsize)
        return int(min(max(fitting, _LEAST_SAMPLED), _MOST_SAMPLED))

    def _tile_shape(self, room: float) -> Shape:
        """The one that fits and takes the least work."""
        if saved := saved_shape(self.job.checkpoint, _NAMES):
            self.budget.require(self.copies * self._bytes(saved), "a tile of the checkpoint's")
            return saved

        def choices(size: int, overlap: int) -> set[tuple[int, int]]:
            least = min(size, 2 * overlap)
            found = (spans(size, round(longest), overlap, 0, _GRAIN) for longest in np.geomspace(least, size, 24))
            return {(cut.length, len(cut.starts)) for cut in found}

        def cost(choice: tuple[tuple[int, int], ...]) -> tuple[Any, ...]:
            shape, counts = zip(*choice, strict=True)
            each = self._bytes(shape)
            work = math.prod(counts) * (each + 2**18) * (_SLOWER if each > _QUICK_BYTES else 1)
            return max(self.copies * each - room, 0), work, shape

        each_axis = (
            choices(size, overlap) for size, (overlap, _) in zip(self.source.space, self.overlaps, strict=True)
        )
        return min(map(cost, itertools.product(*each_axis)))[2]

    def result(self) -> Recovery | None:
        source, workers, job = self.source, self.workers, self.job
        if workers.least(self._is_whole):
            return self.task.recover(job, ChannelsFirst(source.image[...], source.colour)) if workers.leads else None
        workers.together(lambda: self.budget.require(self._least(), "the smallest tile"))
        pixels = workers.least(self._sampled)
        view = workers.together(lambda: overview(source, self.task, job, pixels))
        shape = tuple(source.image.shape)
        room = workers.least(lambda: self.budget.room - result_bytes(shape, self.dtype, self.budget))
        longest = workers.least(lambda: self._tile_shape(room))
        grid = [
            spans(size, most, *overlap, _GRAIN)
            for size, most, overlap in zip(source.space, longest, self.overlaps, strict=True)
        ]
        x = workers.together(lambda: result_array(shape, self.dtype, self.budget)[0] if workers.leads else None)
        parts, blank = self._fill(x, view, grid)
        if not workers.leads:
            return None
        doubts = (*job.warnings, *first_of_each_kind([part.warnings for part in parts]))
        ignored, doubts = blank + sum(part.ignored for part in parts), doubts + (_BLANK,) * bool(blank)
        details = {
            "ignored": ignored,
            "noise": max(part.noise for part in parts),
            "bound": self._variation(x, grid),
            "warnings": doubts,
        }
        return Recovery._joined(parts, x=x if isinstance(x, np.memmap) else job.place(x), **details)

    def _fill(self, x: np.ndarray, view: Overview, grid: list[Spans]) -> tuple[list[Recovery], int]:
        """Returns the tiles' results, and the number of samples in the tiles that have none."""
        source, pieces, parts, blank = self.source, pieces_of(grid), [], 0
        shape = tuple(axis.length for axis in grid)

        def solve(piece: Piece, tile: np.ndarray | None, job: Job) -> tuple[np.ndarray, Recovery | None]:
            if tile is None:
                return np.full(shape[:1], view.character.mean, self.dtype), None
            picture, origin = ChannelsFirst(tile, source.colour), [span.start for span in piece.box[1:]]
            model = view.model(self.task, job, picture, piece.core[-source.ndim :], origin)
            result = self.task.recover(job, picture, (model, view.character))
            return source.as_stack(to_host(result.x)), result._without_image()

        if self.workers.meter is not None:
            self.workers.meter.total = len(pieces)
        tiles = blended(
            pieces,
            None if x is None else source.as_stack(x),
            self.job,
            self.workers,
            name=lambda piece: f"tile-{piece.number:05}-{'x'.join(map(str, shape))}",
            read=lambda piece: source.read(piece.box),
            solve=solve,
        )
        for piece, result in tiles:
            release(x)
            if result is None:
                blank += source.channels * math.prod(span.stop - span.start for span in piece.core)
            else:
                parts.append(result)
        return parts, blank

    def _variation(self, x: np.ndarray, grid: list[Spans]) -> float:
        """From blocks that do not overlap, each with the next one's first pixels."""
        total, source = 0.0, Source(x, self.source.colour)
        for corner in itertools.product(*(range(0, axis.size, axis.length) for axis in grid)):
            box = tuple(slice(at, at + axis.length + 1) for at, axis in zip(corner, grid, strict=True))
            block = part_of("result", x, box[-source.ndim :])
            planes = np.moveaxis(block, -1, 0) if source.colour else block[None]
            lengths = np.asarray(slope_lengths(NUMPY, planes, tuple(range(1, planes.ndim)))).reshape(planes.shape[1:])
            total += float(lengths[tuple(slice(axis.length) for axis in grid[-source.ndim :])].sum(dtype=float))
        return total
