"""Reading each frame of a stack at other places than its pixels."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.selector import Neutral
from feasibly.operators.base import Operator


def _taps(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns and entries of a CSR matrix, as (taps, rows). Short rows are filled with zeros."""
    counts = np.diff(matrix.indptr)
    taps = np.arange(counts.max())[:, None]
    at = np.where(taps < counts, matrix.indptr[:-1] + taps, 0)
    return matrix.indices[at].astype(np.int32).view(Neutral), (matrix.data[at] * (taps < counts)).view(Neutral)


class Resampling(Operator):
    """Bilinear, in frames of the last two axes of `shape`. Each place has a pixel on all four sides."""

    def __init__(self, shape: Shape, down: np.ndarray, across: np.ndarray) -> None:
        import scipy.sparse

        self.input_shape, self.output_shape = shape, (shape[0], *down.shape)
        places = np.stack([down.ravel(), across.ravel()])[:, :, None]
        corners = np.floor(places).astype(int) + np.indices((2, 2)).reshape(2, 1, 4)
        entries = np.prod(1 - np.abs(corners - places), axis=0).ravel(), (corners[0] * shape[2] + corners[1]).ravel()
        matrix = scipy.sparse.csr_array((*entries, 4 * np.arange(down.size + 1)), (down.size, shape[1] * shape[2]))
        self._there, self._back = _taps(matrix), _taps(matrix.T.tocsr())

    def _mixed(self, frames: Array, taps: tuple[Array, Array], shape: Shape) -> Array:
        backend, xp, (columns, entries) = self._backend, self._backend.xp, taps
        flat = xp.reshape(frames, (frames.shape[0], -1))
        parts = (
            xp.take(flat, backend.cast(columns[k, :], backend.index), axis=1) * entries[k, :]
            for k in range(columns.shape[0])
        )
        return xp.reshape(sum(parts, next(parts)), (-1, *shape[1:]))

    def _forward(self, x: Array) -> Array:
        return self._mixed(x, self._there, self.output_shape)

    def _adjoint(self, y: Array) -> Array:
        return self._mixed(y, self._back, self.input_shape)
