"""The partition into overlapping pieces that are solved apart and fade into each other: tiles and slabs alike."""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Shape
from feasibly.imaging.checkpoint import checkpoint_in
from feasibly.imaging.job import Job, Watcher
from feasibly.imaging.partition.workers import Loaded, Workers


class Spans(NamedTuple):
    """Spans of one length. The outermost `guard` entries of an overlap are dropped, and the others fade."""

    size: int
    length: int
    starts: tuple[int, ...]
    guard: int

    def span(self, index: int) -> slice:
        return slice(self.starts[index], self.starts[index] + self.length)

    def core(self, index: int) -> slice:
        """The part of a span that is nearer to its middle than to another's, counted from its start."""
        ends = [(a + b + self.length) // 2 for a, b in itertools.pairwise(self.starts)]
        start, stop = [0, *ends, self.size][index : index + 2]
        return slice(start - self.starts[index], stop - self.starts[index])

    def _ramp(self, index: int) -> np.ndarray:
        """On the whole axis."""
        inward, span = np.arange(self.size) + 0.5, self.span(index)
        ends = inward - span.start - self.guard * (index > 0), span.stop - inward - self.guard * (span.stop < self.size)
        return np.maximum(np.minimum(*ends), 0.0)

    def weights(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The blending weights of a span's entries, and the sum of the earlier spans' there. All add up to 1."""
        span, near = self.span(index), range(max(index - 3, 0), min(index + 4, len(self.starts)))
        ramps = np.array([self._ramp(other)[span] for other in near])
        shares = ramps / ramps.sum(axis=0)
        return shares[near.index(index)], shares[: near.index(index)].sum(axis=0)


def fading(grid: Sequence[Spans], place: Sequence[int]) -> np.ndarray:
    """This piece's weight in a running mean of the pieces. Unlike a weighted sum, that stays within the limits."""
    weight, all_so_far = np.ones((), np.float32), np.ones((), np.float32)
    for axis, index in zip(grid[::-1], place[::-1], strict=True):
        weights, earlier = (part.astype(np.float32).reshape(-1, *[1] * weight.ndim) for part in axis.weights(index))
        weight, all_so_far = weights * weight, earlier + weights * all_so_far
    return np.divide(weight, all_so_far, out=weight, where=all_so_far > 0)


def spans(size: int, longest: int, overlap: int, guard: int, grain: int = 1) -> Spans:
    """As few spans as can be, starting at multiples of the `grain`. Several need a `longest` of twice the overlap."""
    if longest >= size:
        return Spans(size, size, (0,), guard)
    count = math.ceil((size - overlap) / (longest - (longest - size) % grain - overlap))
    length = math.ceil((size - overlap) / count) + overlap
    length += (size - length) % grain
    starts = np.linspace(0, (size - length) // grain, count)
    return Spans(size, length, tuple(grain * round(at) for at in starts), guard)


def saved_shape(folder: Any, pattern: str) -> Shape | None:
    """Of the pieces that a checkpoint was begun with: the numbers in the groups of a pattern for their names."""
    paths = Path(folder).glob("*.npz") if folder is not None and Path(folder).is_dir() else ()
    matches = (re.fullmatch(pattern, path.stem) for path in paths)
    return max((tuple(map(int, match.groups())) for match in matches if match), default=None)


class Piece(NamedTuple):
    """One box of a grid, which has the spans of each axis."""

    number: int
    grid: tuple[Spans, ...]
    place: Shape

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(axis.span(at) for axis, at in zip(self.grid, self.place, strict=True))

    @property
    def core(self) -> tuple[slice, ...]:
        """The part that no other piece accounts for, counted from this one's corner."""
        return tuple(axis.core(at) for axis, at in zip(self.grid, self.place, strict=True))

    @property
    def shares(self) -> np.ndarray:
        return fading(self.grid, self.place)


def pieces_of(grid: Sequence[Spans]) -> list[Piece]:
    places = itertools.product(*(range(len(axis.starts)) for axis in grid))
    return [Piece(number, tuple(grid), place) for number, place in enumerate(places)]


def blended(
    pieces: Sequence[Piece],
    canvas: Any,
    job: Job,
    workers: Workers,
    *,
    name: Callable[[Piece], str],
    read: Callable[[Piece], Loaded],
    solve: Callable[[Piece, Loaded, Job], tuple[np.ndarray, Any]],
) -> Generator[tuple[Piece, Any], None, None]:
    """Solve the pieces and fade their images into the canvas. Yields each with its notes, in order, on rank 0.

    `canvas[k]` is plane k of the result. `solve` is given what was `read` ahead for its piece, and a part of the job
    whose checkpoint has the piece's `name`. It returns the image, and notes that can be sent between ranks. The run
    ends after a piece whose job was stopped.
    """

    def solved(piece: Piece, loaded: Loaded, watch: Watcher) -> tuple[np.ndarray, Any]:
        part = job.part(checkpoint_in(job.checkpoint, name(piece)), watch)
        image, notes = solve(piece, loaded, part)
        return image, (notes, part.stopped)

    with contextlib.closing(workers.solved(pieces, read, solved)) as arrivals:
        for piece in pieces if workers.leads else ():
            image, (notes, stopped) = next(arrivals)
            _fade(canvas, piece, image)
            del image
            yield piece, notes
            if stopped:
                return
        for _ in arrivals:  # the other ranks do their work here
            pass


def _fade(canvas: Any, piece: Piece, image: np.ndarray) -> None:
    planes, *rest = piece.box
    for plane, shares, part in zip(range(planes.start, planes.stop), piece.shares, image, strict=True):
        target = canvas[plane][(*rest, ...)]
        target += np.reshape(shares, shares.shape + (1,) * (target.ndim - shares.ndim)) * (part - target)
