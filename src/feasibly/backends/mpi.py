"""Working as one of several MPI ranks, so that a failure on one ends all and none is left waiting."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend, BackendError

Value = TypeVar("Value")

_FAILED, _STOPPING = 2.0, 1.0


class Team:
    """The ranks of a communicator during one job.

    Work that may fail on one rank goes through `attempt`. The failure then travels with the next `merge`
    or `share`, and is raised on every rank.
    """

    def __init__(self, comm: Any) -> None:
        if not (hasattr(comm, "Allreduce") and hasattr(comm, "allgather")):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self.wants_to_stop = False
        #: Whether any rank wanted to stop at the last `merge`.
        self.stopping = False
        self._error: BaseException | None = None
        self._ended = False  # all ranks know of a failure, and none will communicate again

    def attempt(self, work: Callable[[], Value], otherwise: Any = None) -> Value:
        if self._error is None:
            try:
                return work()
            except BaseException as error:  # also SystemExit, which would leave the others waiting
                self._error = error
        return otherwise

    def share(self, value: Any = None) -> list[Any]:
        """Every rank's value, or the first failure raised on all ranks."""
        error = self._error
        if self._ended and error is not None:
            raise error
        # Only built-in types are sure to be rebuilt from a message on another rank.
        kinds = (BackendError, ValueError, TypeError, OSError, MemoryError, KeyboardInterrupt)
        kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
        reports = self.comm.allgather((value, None if error is None else (kind, str(error) or type(error).__name__)))
        for rank, (_, failure) in enumerate(reports):
            if failure is not None:
                self._error, self._ended = error or failure[0](f"rank {rank}: {failure[1]}"), True
                raise self._error
        return [value for value, _ in reports]

    def collect(self, value: Any) -> list[Any]:
        """Every rank's value on rank 0, and none on the others; or a failure raised on all."""
        self.share()
        return self.comm.gather(value) or []

    def merge(self, backend: Backend, figures: Sequence[Array], rules: Sequence[str]) -> list[Array]:
        """Reduce a few numbers, each by "sum", "max", "min" or "same", in one small collective."""
        flag = _FAILED if self._error is not None else _STOPPING * self.wants_to_stop
        own = np.append(backend.to_numpy(backend.xp.stack(list(figures))), flag).astype(np.float64)
        table = np.empty((self.size, own.size))
        self.comm.Allgather(own, table)
        if table[:, -1].max() == _FAILED:
            self.share()
        self.stopping = bool(table[:, -1].max())
        merged = []
        for column, rule in zip(table.T, rules, strict=False):
            if rule == "same" and not np.array_equal(column, np.full_like(column, column[0]), equal_nan=True):
                raise RuntimeError("the ranks no longer hold the same x: run them on one kind of machine")
            merged.append(backend.full((), float(getattr(column, "max" if rule == "same" else rule)())))
        return merged

    def add(self, backend: Backend, array: Array) -> Array:
        own = np.ascontiguousarray(backend.to_numpy(array))
        total = np.empty_like(own)
        self.comm.Allreduce(own, total)
        return backend.asarray(total.reshape(array.shape))

    def furthest(self, backend: Backend, array: Array, origin: Array) -> Array:
        """Entry by entry, the ranks' largest value if any is above the origin's, and else their smallest."""
        from mpi4py import MPI

        own = np.ascontiguousarray(backend.to_numpy(array))
        most, least = np.empty_like(own), np.empty_like(own)
        self.comm.Allreduce(own, most, MPI.MAX)
        self.comm.Allreduce(own, least, MPI.MIN)
        return backend.asarray(np.where(most > backend.to_numpy(origin), most, least).reshape(array.shape))


def launched_team() -> Team | None:
    """The world's ranks, if a launcher started several."""
    sizes = (os.environ.get(name, "1") for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    if all(size == "1" for size in sizes):
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise BackendError("running under mpiexec needs mpi4py: install feasibly with its [mpi] extra") from error
    return Team(MPI.COMM_WORLD)
