"""The weighted least-squares misfit, and its gradient."""

from typing import Any, NamedTuple

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.core.vectors import dot
from feasibly.imaging.offsets import Elimination
from feasibly.imaging.piecewise import PieceFormula, over_pieces
from feasibly.operators.base import Operator
from feasibly.sets.base import Family
from feasibly.sets.share import Figures, Share


class Chunk(NamedTuple):
    """Samples that are on a backend together."""

    y: Array
    weights: Array | None = None  # the inverse of each relative variance, and 0 for what is left out
    saturated: Array | None = None  # these pull only from below
    elimination: Elimination | None = None  # of the offsets that many samples share

    def residual(self, backend: Backend, predicted: Array) -> Array:
        xp, residual = backend.xp, self.y - predicted
        return residual if self.saturated is None else xp.where(self.saturated, xp.maximum(residual, 0.0), residual)

    def without_offsets(self, backend: Backend, residual: Array) -> Array:
        if self.elimination is None:
            return residual
        return residual - self.elimination.offsets_in(backend, residual, self.weights)

    def times_weights(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def weighted(self, backend: Backend, residual: Array) -> Array:
        """Its product with the residual is the squared misfit."""
        return self.times_weights(self.without_offsets(backend, residual))


def _pulls(backend: Backend, chunk: Chunk, predicted: Array, factor: Array) -> tuple[Array, tuple[Array]]:
    residual = chunk.residual(backend, predicted)
    pulls = chunk.weighted(backend, residual)
    squares = dot(backend, residual, pulls)
    del residual
    return backend.times(factor, pulls), (squares,)


def _forward(A: Operator, x: Array) -> Array:
    return A._forward(x)


def _adjoint(A: Operator, values: Array) -> Array:
    return A._adjoint(values)


class Misfit(Family):
    """The set A x = y, whose squared distance is the weighted sum of squares over `gain`, which is |A|^2.

    `A` is bound. `chunks` is a `Chunk`, or pieces that each are one.
    """

    _exact = False

    def __init__(self, backend: Backend, A: Operator, chunks: Any, gain: Array) -> None:
        self._backend, self.A, self.chunks, self.gain = backend, A, chunks, gain

    def each(self, formula: PieceFormula, *arguments: Any) -> tuple[Any, list[float]]:
        """A formula of a chunk and the arguments, for all chunks: its result and its sums."""
        result, sums = over_pieces(self._backend, formula, self.chunks, *arguments)
        return result, [float(self._backend.read(one)) for one in sums]

    def predicted(self, x: Array) -> Array:
        return self._backend.jit(_forward)(self.A, x)

    def back(self, values: Array, like: Array) -> Array:
        """A.H times the values; its real part for a real image."""
        return self._backend.cast(self._backend.jit(_adjoint)(self.A, values), like.dtype)

    def _share(self, x: Array, weights: Array) -> Share:
        backend = self._backend
        pulls, (squares,) = over_pieces(backend, _pulls, self.chunks, self.predicted(x), weights / self.gain)

        def measure() -> Figures:
            total = backend.read(squares) / self.gain
            return Figures(backend.widen(weights) * total, backend.xp.sqrt(total))

        return Share(self.back(pulls, x), measure)
