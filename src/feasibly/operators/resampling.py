"""Reading each frame of a stack at other places than its pixels."""

import math
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.backends.selector import Neutral
from feasibly.operators.base import Operator

#: The columns and the entries of a sparse matrix, as (taps, rows).
Taps = tuple[Array, Array]


@tuned
def mix_pixels(backend: Backend, frames: Array, columns: Array, entries: Array) -> Array:
    """The matrix of these taps times each flat frame."""
    parts = (
        backend.xp.take(frames, backend.cast(columns[k, :], backend.index), axis=1) * entries[k, :]
        for k in range(columns.shape[0])
    )
    return sum(parts, next(parts))


def _taps(matrix: Any) -> Taps:
    """Of a CSR matrix. Short rows are filled with zeros."""
    counts = np.diff(matrix.indptr)
    taps = np.arange(counts.max())[:, None]
    at = np.where(taps < counts, matrix.indptr[:-1] + taps, 0)
    return matrix.indices[at].astype(np.int32).view(Neutral), (matrix.data[at] * (taps < counts)).view(Neutral)


def _along(places: np.ndarray, starts: np.ndarray, stride: int, size: int, reach: int) -> Any:
    """The matrix that interpolates at places along lines of a flat frame."""
    import scipy.sparse

    nodes = np.floor(places).astype(int)[..., None] + np.arange(1 - reach, 1 + reach)
    gaps = np.abs(nodes - places[..., None])
    weights = 1 - gaps
    if reach > 1:
        weights *= np.where(gaps < 1, 1 + gaps - 1.5 * gaps**2, 0.5 * (2 - gaps) ** 2)
    entries = weights.ravel(), (starts[..., None] + stride * nodes).ravel(), 2 * reach * np.arange(places.size + 1)
    return scipy.sparse.csr_array(entries, (places.size, size))


def spanned(places: np.ndarray, reach: int) -> range:
    """The pixels that interpolation at these places reads."""
    return range(math.floor(places.min()) + 1 - reach, math.floor(places.max()) + 1 + reach)


class Resampling(Operator):
    """In frames of the last two axes of `shape`: `down` each column, and then `across` each row that this gives.

    It is linear for a `reach` of 1, and Catmull and Rom's cubic for 2. The frames must hold what is `spanned`.
    """

    def __init__(self, shape: Shape, down: np.ndarray, across: np.ndarray, reach: int) -> None:
        self.input_shape, self.output_shape, (_, rows, width) = shape, (shape[0], *across.shape), shape
        first = _along(down, np.arange(width), width, rows * width, reach)
        second = _along(across, width * np.arange(len(down))[:, None], 1, down.size, reach)
        self._there, self._back = (_taps(first), _taps(second)), (_taps(second.T.tocsr()), _taps(first.T.tocsr()))

    def _mixed(self, frames: Array, passes: tuple[Taps, Taps], shape: Shape) -> Array:
        frames = self._backend.xp.reshape(frames, (frames.shape[0], -1))
        for taps in passes:
            frames = mix_pixels(self._backend, frames, *taps)
        return self._backend.xp.reshape(frames, (-1, *shape[1:]))

    def _forward(self, x: Array) -> Array:
        return self._mixed(x, self._there, self.output_shape)

    def _adjoint(self, y: Array) -> Array:
        return self._mixed(y, self._back, self.input_shape)
