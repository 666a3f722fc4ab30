"""A distributed volume: its split into slabs among ranks, and the array type that holds a rank's pieces."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.backends.mpi import Communicator
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import to_host
from feasibly.core.nodes import Node
from feasibly.imaging.partition.spill import Store

if TYPE_CHECKING:
    # `Pieces` passes for an `Array` under its own backend, though it has only a part of that protocol.
    _StandIn = Any
else:
    _StandIn = object


class _Call(Node):
    """A formula with its arguments, of which a compiler traces the arrays."""

    def __init__(self, *parts: Any) -> None:
        self.count = len(parts)
        for index, part in enumerate(parts):
            setattr(self, f"part_{index}", part)


def _made(call: _Call) -> Any:
    formula, *arguments = (getattr(call, f"part_{index}") for index in range(call.count))
    return formula(*arguments)


class Slicing:
    """A volume of this shape and dtype, cut into `slabs` of consecutive slices. Each rank has a run of them.

    Every rank must make the same calls of the methods that speak of all ranks.
    """

    def __init__(
        self,
        shape: Shape,
        dtype: np.dtype,
        slabs: Sequence[Sequence[range]],
        backend: Backend,
        store: Store,
        communicator: Communicator | None,
    ) -> None:
        self.shape, self.dtype, self.slabs = shape, dtype, slabs
        self.backend, self.store, self.communicator = backend, store, communicator
        self.rank = 0 if communicator is None else communicator.rank
        self.own = slabs[self.rank]

    def run(self, formula: Callable[..., Any], *arguments: Any) -> Any:
        """A module-level function of the backend and the arguments, compiled where the backend compiles."""
        backend = self.backend
        placed = (backend.asarray(np.asarray(one))[()] if isinstance(one, np.generic) else one for one in arguments)
        return backend.jit(_made)(_Call(formula, backend, *placed))

    def read(self, result: Any) -> np.ndarray:
        return np.asarray(to_host(self.backend.read(result)), np.float64)

    def of_all(self, value: Any) -> list[Any]:
        """Every rank's value."""
        return [value] if self.communicator is None else self.communicator.share(value)

    def total(self, terms: Iterable[Any]) -> Any:
        """The sum of all ranks' terms."""
        return sum(self.of_all(sum(terms)))

    def added(self, array: np.ndarray) -> np.ndarray:
        """The sum of all ranks' arrays, if they are too large to send to each."""
        self.of_all(None)
        return array if self.communicator is None else np.asarray(self.communicator.add(NUMPY, array))

    def swap(self, sent: Sequence[tuple[int, Array]], due: Sequence[tuple[int, Shape]]) -> list[Array]:
        """Among all ranks: send arrays to some, and return those that are due from some."""
        if self.communicator is None:
            return []
        arrivals = [(rank, np.empty(shape, self.dtype)) for rank, shape in due]
        self.communicator.swap([(rank, np.ascontiguousarray(to_host(array))) for rank, array in sent], arrivals)
        return [self.backend.asarray(array) for _, array in arrivals]

    def pieces(self, arrays: Iterable[Array], shape: Shape | None = None) -> "Pieces":
        """From an array for each of this rank's slabs."""
        return Pieces(self, [self.store.put(array) for array in arrays], shape or self.shape)


class Pieces(_StandIn):
    """Iterating gives this rank's arrays, one at a time."""

    __array_ufunc__ = None

    def __init__(self, slicing: Slicing, kept: list[Any], shape: Shape) -> None:
        self.slicing, self.kept, self.shape, self.dtype = slicing, kept, shape, slicing.dtype

    def __array_namespace__(self) -> Any:
        raise TypeError("a volume in pieces has only the functions of its own backend")

    def __iter__(self) -> Iterator[Array]:
        return map(self.slicing.store.get, self.kept)

    def map(self, function: Callable[..., Array], *others: "Pieces") -> "Pieces":
        return self.slicing.pieces(map(function, self, *others), self.shape)

    def _with(self, function: Callable[..., Array], other: Any) -> "Pieces":
        if isinstance(other, Pieces):
            return self.map(function, other)
        return self.map(lambda piece: function(piece, float(other)))

    def __add__(self, other: Any) -> "Pieces":
        return self._with(operator.add, other)

    def __sub__(self, other: Any) -> "Pieces":
        return self._with(operator.sub, other)

    def __iadd__(self, other: Any) -> "Pieces":
        return self._with(operator.iadd, other)

    def __isub__(self, other: Any) -> "Pieces":
        return self._with(operator.isub, other)

    def __mul__(self, other: Any) -> "Pieces":
        return self._with(operator.mul, other)

    def with_neighbours(self) -> Iterator[tuple[Array, Array | None, Array | None]]:
        """Halo exchange among all ranks: each piece with the planes before and after it, where there are any."""
        slicing, plane = self.slicing, self.slicing.store.plane
        ends = {slicing.rank - 1: (0, 0), slicing.rank + 1: (-1, len(slicing.own[-1]) - 1)}
        ranks = [rank for rank in ends if 0 <= rank < len(slicing.slabs)]
        sent = [(rank, plane(self.kept[ends[rank][0]], ends[rank][1])) for rank in ranks]
        beyond = dict(zip(ranks, slicing.swap(sent, [(rank, (1, *self.shape[1:])) for rank in ranks]), strict=True))
        for k, piece in enumerate(self):
            before = plane(self.kept[k - 1], len(slicing.own[k - 1]) - 1) if k else beyond.get(slicing.rank - 1)
            yield piece, before, plane(self.kept[k + 1], 0) if k + 1 < len(self.kept) else beyond.get(slicing.rank + 1)
