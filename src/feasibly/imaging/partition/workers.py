"""Sharing the pieces of a problem among MPI ranks."""

import contextlib
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from feasibly.backends.mpi import Communicator
from feasibly.core.meter import Meter
from feasibly.core.relay import ahead
from feasibly.imaging.job import Watcher

Piece = TypeVar("Piece")
Loaded = TypeVar("Loaded")


class Workers(NamedTuple):
    """Who works on the pieces, and the meter that shows it. Only rank 0 is handed the results."""

    communicator: Communicator | None = None
    meter: Meter | None = None

    @property
    def leads(self) -> bool:
        return self.communicator is None or self.communicator.rank == 0

    def together(self, work: Callable[[], Any]) -> Any:
        """Do work that may fail on some ranks, and fail on all if it does."""
        if self.communicator is None:
            return work()
        value = self.communicator.attempt(work)
        self.communicator.share()
        return value

    def least(self, work: Callable[[], Any]) -> Any:
        """The smallest of the ranks' values, so that they agree on a plan though their machines differ."""
        return work() if self.communicator is None else min(self.communicator.share(self.communicator.attempt(work)))

    def solved(
        self,
        pieces: Sequence[Piece],
        read: Callable[[Piece], Loaded],
        solve: Callable[[Piece, Loaded, Watcher], tuple[np.ndarray, Any]],
    ) -> Generator[tuple[np.ndarray, Any], None, None]:
        """Each piece's image and notes, in order. The ranks take them in turn."""
        communicator = self.communicator
        rank, size = (0, 1) if communicator is None else (communicator.rank, communicator.size)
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

                if communicator is None:
                    yield work()
                else:
                    yield from communicator.collect(communicator.attempt(work) if turn < len(own) else None)
                watch(1)
