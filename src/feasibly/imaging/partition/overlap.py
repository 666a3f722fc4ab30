"""Cutting an axis into overlapping spans, fading between them, and sharing the pieces among MPI ranks."""

import contextlib
import itertools
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from feasibly.backends.mpi import Team
from feasibly.core.meter import Meter
from feasibly.core.relay import ahead

Piece = TypeVar("Piece")
Loaded = TypeVar("Loaded")
#: Is told the share of a piece's work that is done.
Watcher = Callable[[float], None]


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
        """Of a span's entries, and what the earlier spans have there. Those of all spans add up to 1."""
        span, near = self.span(index), range(max(index - 3, 0), min(index + 4, len(self.starts)))
        ramps = np.array([self._ramp(other)[span] for other in near])
        shares = ramps / ramps.sum(axis=0)
        return shares[near.index(index)], shares[: near.index(index)].sum(axis=0)


def fading(grid: Sequence[Spans], place: Sequence[int]) -> np.ndarray:
    """The share of the way from the earlier tiles' mean to this tile. Unlike a weighted sum, it passes no limit."""
    own, all_so_far = np.ones((), np.float32), np.ones((), np.float32)
    for axis, index in zip(grid[::-1], place[::-1], strict=True):
        weights, earlier = (part.astype(np.float32).reshape(-1, *[1] * own.ndim) for part in axis.weights(index))
        own, all_so_far = weights * own, earlier + weights * all_so_far
    return np.divide(own, all_so_far, out=own, where=all_so_far > 0)


def cuts(size: int, longest: int, overlap: int, guard: int, grain: int = 1) -> Spans:
    """As few spans as can be, starting at multiples of the `grain`. Several need a `longest` of twice the overlap."""
    if longest >= size:
        return Spans(size, size, (0,), guard)
    count = math.ceil((size - overlap) / (longest - (longest - size) % grain - overlap))
    length = math.ceil((size - overlap) / count) + overlap
    length += (size - length) % grain
    starts = np.linspace(0, (size - length) // grain, count)
    return Spans(size, length, tuple(grain * round(at) for at in starts), guard)


class Workers(NamedTuple):
    """Who works on the pieces, and the meter that shows it. Only rank 0 is handed the results."""

    team: Team | None = None
    meter: Meter | None = None

    @property
    def leads(self) -> bool:
        return self.team is None or self.team.rank == 0

    def together(self, work: Callable[[], Any]) -> Any:
        """Do work that may fail on some ranks, and fail on all if it does."""
        if self.team is None:
            return work()
        value = self.team.attempt(work)
        self.team.share()
        return value

    def least(self, work: Callable[[], Any]) -> Any:
        """The smallest of the ranks' values, so that they agree on a plan though their machines differ."""
        return work() if self.team is None else min(self.team.share(self.team.attempt(work)))

    def solved(
        self,
        pieces: Sequence[Piece],
        read: Callable[[Piece], Loaded],
        solve: Callable[[Piece, Loaded, Watcher], tuple[np.ndarray, Any]],
    ) -> Generator[tuple[np.ndarray, Any], None, None]:
        """Each piece's image and notes, in order. The ranks take them in turn."""
        team = self.team
        rank, size = (0, 1) if team is None else (team.rank, team.size)
        own, rounds = pieces[rank::size], math.ceil(len(pieces) / size)
        with contextlib.closing(ahead(read, own)) as loaded:
            for turn in range(rounds):

                def watch(share: float, turn: int = turn) -> None:
                    if self.meter is not None and self.leads:
                        share = (turn + share) / rounds
                        self.meter.show(int(share * (self.meter.total or 0)), share=share)

                def work(turn: int = turn) -> tuple[np.ndarray, Any]:
                    watch(0)
                    return solve(own[turn], next(loaded), watch)

                if team is None:
                    yield work()
                else:
                    yield from team.collect(team.attempt(work) if turn < len(own) else None)
                watch(1)
