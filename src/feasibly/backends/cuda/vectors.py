"""Inner products in one sweep, summed in double precision, without a temporary of x's size."""

from typing import Any

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import launch, reals, reducing

_MOST_ROWS = 65535  # CUDA's limit on a grid's second dimension


def _partials(backend: Backend, rows: Array, count: int, vector: Array) -> Array:
    rows, vector = reals(backend, rows), reals(backend, vector)
    blocks = reducing(vector.size)
    partials = backend.xp.empty((count, blocks), backend.wide)
    launch(backend, "inner_products", rows.dtype, (blocks, count), rows, vector, vector.size, partials)
    return partials


def dot(backend: Backend, a: Array, b: Array) -> Any:
    if a.shape != b.shape or a.dtype != b.dtype:
        return NotImplemented
    return backend.xp.sum(_partials(backend, a, 1, b))


def project_rows(backend: Backend, rows: Array, vectors: tuple[Array, ...]) -> Any:
    xp, (count, size) = backend.xp, rows.shape
    if count > _MOST_ROWS or any(vector.dtype != rows.dtype or vector.size != size for vector in vectors):
        return NotImplemented
    return xp.stack([xp.sum(_partials(backend, rows, count, vector), axis=1) for vector in vectors], axis=1)
