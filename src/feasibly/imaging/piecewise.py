"""What the shared parts ask of an array that may be in pieces. One in memory is a single piece.

`partition.distributed` has kernels of these names for a volume that is spread over ranks or waits on disk.
"""

from collections.abc import Callable
from typing import Any

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.sets.base import Family
from feasibly.sets.variation import slope_lengths

#: From a backend and one piece of each argument: that piece of the result or None, and sums that are yet to be read.
PieceFormula = Callable[..., tuple[Any, tuple[Array, ...]]]


@tuned
def over_pieces(backend: Backend, formula: PieceFormula, *arguments: Any) -> tuple[Any, tuple[Array, ...]]:
    """The result of a module-level formula, and its sums over all pieces."""
    return formula(backend, *arguments)


@tuned
def each_piece(backend: Backend, function: Callable[[Backend, Array], Array], x: Array) -> Array:
    """For a function that cannot be compiled."""
    return function(backend, x)


@tuned
def bound_to_pieces(backend: Backend, family: Family, x: Array) -> Family:
    """The family, bound. If there are several pieces, it must constrain single entries."""
    return family._bind(backend, tuple(x.shape), x.dtype)


@tuned
def total_variation(backend: Backend, x: Array, axes: Shape) -> float:
    return float(backend.xp.sum(slope_lengths(backend, x, axes), dtype=backend.wide))
