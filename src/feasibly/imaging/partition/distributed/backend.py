"""The backend of `Pieces`: what L-BFGS and total variation ask of a volume. Single numbers are NumPy's."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.backends.numpy_backend import NUMPY, NumpyBackend
from feasibly.core import vectors
from feasibly.imaging.partition.distributed.pieces import Pieces, Slicing
from feasibly.imaging.piecewise import PieceFormula
from feasibly.sets.abilities import steadied
from feasibly.sets.base import Family
from feasibly.sets.share import Figures, Share
from feasibly.sets.variation import huber_share, slope_lengths

_SPACE = (0, 1, 2)


def _sum(backend: Backend, x: Array) -> Array:
    return backend.xp.sum(x, dtype=backend.wide)


def _lengths(backend: Backend, x: Array, axes: Shape) -> tuple[None, Array]:
    return None, _sum(backend, slope_lengths(backend, x, axes))


def _with_seams(backend: Backend, term: Any, x: Array, before: Array, after: Array, *options: Any) -> Any:
    """A sum over slopes, and its gradient, for one piece. Returns the gradient, and sums to add and to take off.

    A seam adds what two planes have together beyond what each has alone. It counts for the piece before it.
    """
    d, total = term(backend, x, _SPACE, *options)
    added, taken, last = [total], [], x.shape[0] - 1
    for row, pair, side in ((0, (before, x[:1, ...]), 1), (last, (x[last:, ...], after), 0)):
        if pair[1 - side] is None:
            continue
        both, *alone = (term(backend, one, _SPACE, *options) for one in (backend.xp.concat(pair), *pair))
        if d is not None:
            change = both[0][side, ...] - alone[side][0][0, ...]
            d = backend.set_row(d, backend.full((), row, backend.index), d[row, ...] + change)
        if not side:
            added, taken = [total, both[1]], [one[1] for one in alone]
    return d, added, taken


def _blank_rows(backend: Backend, count: int, x: Array) -> Array:
    return backend.blank_rows(count, x)


class Split(NumpyBackend):
    """Its kernels have the arguments and results of the formulas of the same names."""

    _KERNELS = (
        *("dot", "add_up", "combine", "project_rows", "record_pair", "huber_share"),
        *("over_pieces", "each_piece", "bound_to_pieces", "total_variation"),
    )

    def __init__(self, slicing: Slicing) -> None:
        super().__init__()
        self.slicing, self.run, self.inner = slicing, slicing.run, slicing.backend
        self.xp.zeros_like = lambda x: x.map(self.inner.xp.zeros_like)
        self.xp.mean = lambda x: self._total(_sum, x) / math.prod(x.shape)

    @property
    def small(self) -> Backend:
        return NUMPY

    def kernel(self, name: str) -> Callable[..., Any] | None:
        return getattr(self, name) if name in self._KERNELS else None

    def _total(self, formula: Callable[..., Any], *arrays: Pieces) -> Any:
        return self.slicing.total(self.slicing.read(self.run(formula, *pieces)) for pieces in zip(*arrays, strict=True))

    def _with_total(self, results: Iterator[tuple[Array, Any]], shape: Shape | None = None) -> tuple[Pieces, Any]:
        """From each piece's array and sums."""
        kept, terms = [], []
        for array, sums in results:
            kept.append(self.slicing.store.put(array))
            terms.append(sums)
            del array
        return Pieces(self.slicing, kept, shape or self.slicing.shape), self.slicing.total(terms)

    def blank_rows(self, count: int, x: Any) -> Pieces:
        return self.slicing.pieces((self.run(_blank_rows, count, piece) for piece in x), (count, math.prod(x.shape)))

    def dot(self, a: Pieces, b: Pieces) -> Any:
        return self._total(vectors.dot, a, b)

    def project_rows(self, rows: Pieces, vector: Pieces) -> Any:
        return self._total(vectors.project_rows, rows, vector)

    def add_up(self, parts: tuple[Pieces, ...], x: Pieces) -> Any:
        def each(point: Array, *terms: Array) -> tuple[Array, Any]:
            total, *squares = self.run(vectors.add_up, terms, point)
            return total, np.array([*map(self.slicing.read, squares)])

        total, squares = self._with_total(map(each, x, *parts))
        return total, *squares

    def combine(self, x: Pieces, d: Pieces, factors: np.ndarray, rows: Pieces) -> Pieces:
        placed = self.inner.small.asarray(factors)
        return x.map(lambda piece, way, stored: self.run(vectors.combine, piece, way, placed, stored), d, rows)

    def record_pair(self, rows: Pieces, turn: Any, *arrays: Pieces) -> Any:
        def each(stored: Array, *pieces: Array) -> tuple[Array, Any]:
            stored, products = self.run(vectors.record_pair, stored, np.int64(turn), *pieces)
            return stored, self.slicing.read(products)

        return self._with_total(map(each, rows, *arrays), rows.shape)

    def _over_slopes(self, term: Any, x: Pieces, *options: Any) -> tuple[Pieces, Any]:
        def each(planes: tuple[Array, Array | None, Array | None]) -> tuple[Array, Any]:
            d, added, taken = self.run(_with_seams, term, *planes, *options)
            return d, sum(map(self.slicing.read, added)) - sum(map(self.slicing.read, taken))

        return self._with_total(map(each, x.with_neighbours()))

    def huber_share(self, x: Pieces, axes: Shape, huber_threshold: Any, weight: Any) -> Any:
        return self._over_slopes(huber_share, x, huber_threshold, weight)

    def total_variation(self, x: Pieces, axes: Shape) -> float:
        return float(self._over_slopes(_lengths, x)[1])

    def over_pieces(self, formula: PieceFormula, *arguments: Any) -> tuple[Pieces, tuple[Any, ...]]:
        places = [k for k, argument in enumerate(arguments) if isinstance(argument, Pieces)]

        def each(*pieces: Any) -> tuple[Any, np.ndarray]:
            parts = dict(enumerate(arguments)) | dict(zip(places, pieces, strict=True))
            result, sums = self.run(formula, *parts.values())
            return result, np.array([*map(self.slicing.read, sums)])

        result, sums = self._with_total(map(each, *(arguments[k] for k in places)), arguments[places[0]].shape)
        return result, tuple(sums)

    def each_piece(self, function: Callable[[Backend, Array], Array], x: Pieces) -> Pieces:
        return x.map(lambda piece: function(self.inner, piece))

    def bound_to_pieces(self, family: Family, x: Pieces) -> Family:
        dtype, shape = self.inner.asarray(np.zeros(1, x.dtype)).dtype, (len(self.slicing.own[0]), *x.shape[1:])
        return _Piecewise(self, family._bind(self.inner, shape, dtype))

    def share(self, family: Family, x: Pieces, weight: Any) -> Share:
        read, extremes = self.slicing.read, []

        def each(piece: Array) -> tuple[Array, Any]:
            d, figures = self.run(_share, family, piece, weight)
            extremes.append([read(figures.distance), 0.0 if figures.excess is None else read(figures.excess)])
            return d, read(figures.s)

        d, s = self._with_total(map(each, x))
        distance, excess = np.concatenate(self.slicing.of_all(extremes)).max(axis=0)
        return Share(d, lambda: Figures(s, distance, excess))


def _share(backend: Backend, family: Family, x: Array, weight: Array) -> tuple[Array, Figures]:
    share = family._share(x, weight)
    return share.d, share.figures()


class _Piecewise(Family):
    """A bound family that each piece is to meet by itself."""

    _backend: Split

    def __init__(self, backend: Split, family: Family) -> None:
        self._backend, self.family = backend, family
        self._size, self._exact, self._sharp = family._size, family._exact, family._sharp

    def _share(self, x: Any, weights: Array) -> Share:
        return self._backend.share(self.family, x, x.dtype.type(weights))

    def _steadied(self, x: Pieces) -> Family:
        return self._replace(family=steadied(self.family, next(iter(x))))
