"""Working as one of several MPI ranks, so that a failure on one ends all and none is left waiting."""

import collections
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import numpy as np

from feasibly.backends import launcher
from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend, BackendError

Value = TypeVar("Value")

_FAILED, _STOPPING = 2.0, 1.0
_MOST_BYTES = 2**30  # in one message


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    raw = array.reshape(-1).view(np.uint8)
    return [raw[start : start + _MOST_BYTES] for start in range(0, raw.size, _MOST_BYTES)]


class Communicator:
    """An mpi4py communicator, wrapped for one job.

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

    def collect(self, work: tuple[np.ndarray, Any] | None) -> Generator[tuple[np.ndarray, Any], None, None]:
        """On rank 0, each rank's array and notes, of those that have any. A failure is raised on all.

        Arrays travel as raw pieces, one rank at a time: before MPI 4, a message or a gather holds only 2 GiB.
        """
        heads = self.share(work and (work[0].shape, work[0].dtype.str, work[1]))
        if self.rank > 0:
            for piece in _pieces(np.ascontiguousarray(work[0])) if work else ():
                self.comm.Send(piece, 0)
            return
        arrivals = (self._receive(rank, head) for rank, head in enumerate(heads) if rank and head)
        try:
            yield from [work] if work else []
            for arrival in arrivals:  # noqa: UP028, since `yield from` would close them along with this generator
                yield arrival
        finally:
            collections.deque(arrivals, 0)  # no rank is left waiting to send

    def _receive(self, rank: int, head: Any) -> tuple[np.ndarray, Any]:
        array = np.empty(*head[:2])
        for piece in _pieces(array):
            self.comm.Recv(piece, rank)
        return array, head[2]

    def swap(self, sent: Sequence[tuple[int, np.ndarray]], due: Sequence[tuple[int, np.ndarray]]) -> None:
        """Send contiguous arrays to ranks, and fill those due from ranks. Each pair lists theirs in one order."""
        self.share()
        requests = [self.comm.Irecv(piece, rank) for rank, array in due for piece in _pieces(array)]
        requests += [self.comm.Isend(piece, rank) for rank, array in sent for piece in _pieces(array)]
        for request in requests:
            request.Wait()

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


def launched_communicator() -> Communicator | None:
    """The world's ranks, if a launcher started several."""
    if launcher.ranks() == 1:
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise BackendError(
            "running under mpiexec or srun needs mpi4py: install feasibly with its [mpi] extra"
        ) from error
    if MPI.COMM_WORLD.Get_size() != launcher.ranks():
        raise BackendError(
            f"{launcher.ranks()} processes were launched, but MPI joins {MPI.COMM_WORLD.Get_size()}, so they would "
            "overwrite each other's work: use the launcher of the MPI that mpi4py loads, or srun's matching --mpi="
        )
    return Communicator(MPI.COMM_WORLD)
