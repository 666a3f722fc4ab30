"""Fused sweeps over vectors. Inner products are summed in double precision, without a temporary of x's size."""

from typing import Any

from feasibly.backends.arrays import Array, DeviceArray, Scalar
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import Partials, covering, launch, packed, reals, reducing

_MOST_PARTIALS = 4096  # blocks for all stored vectors together, whose sums the host must fetch


def _partials(backend: Backend, rows: DeviceArray, count: int, vector: DeviceArray) -> DeviceArray:
    rows, vector = reals(backend, rows), reals(backend, vector)
    blocks = reducing(vector.size)
    partials = backend.xp.empty((count, blocks), backend.wide)
    launch(backend, "inner_products", rows.dtype, (blocks, count), rows, vector, vector.size, partials)
    return partials


def dot(backend: Backend, a: DeviceArray, b: DeviceArray) -> Any:
    if a.shape != b.shape or a.dtype != b.dtype:
        return NotImplemented
    return backend.xp.sum(_partials(backend, a, 1, b))


def squared_norm(backend: Backend, a: DeviceArray) -> Partials:
    return Partials(_partials(backend, a, 1, a)[0])


def project_rows(backend: Backend, rows: DeviceArray, vector: DeviceArray) -> Partials:
    return Partials(_partials(backend, rows, len(rows), vector))


def add_up(backend: Backend, parts: tuple[DeviceArray, ...], x: DeviceArray) -> tuple[Array, Partials, Partials]:
    total, point = reals(backend, sum(parts[2:], parts[0])), reals(backend, x)
    partials, other = backend.xp.empty((2, reducing(point.size)), backend.wide), reals(backend, parts[:2][-1])
    launch(backend, "add_up", x.dtype, partials.shape[1:], total, other, len(parts) > 1, point, point.size, partials)
    return backend.xp.reshape(total.view(x.dtype), x.shape), Partials(partials[0]), Partials(partials[1])


def combine(backend: Backend, x: DeviceArray, d: DeviceArray, factors: DeviceArray, rows: DeviceArray) -> Array:
    point = reals(backend, x)
    inputs = point, reals(backend, d), packed(backend, factors, point.dtype), reals(backend, rows)
    result = backend.xp.empty(point.shape, point.dtype)
    launch(backend, "combine", x.dtype, (covering(point.size),), *inputs, len(rows), point.size, result)
    return backend.xp.reshape(result.view(x.dtype), x.shape)


def record_pair(backend: Backend, rows: DeviceArray, turn: Scalar, *vectors: DeviceArray) -> tuple[Array, Partials]:
    stored, (x, trial, d, new_d, *twins) = reals(backend, rows), (reals(backend, vector) for vector in vectors)
    slot = int(turn) % (len(rows) // 2)
    t, y = stored[slot], stored[slot + len(rows) // 2]
    launch(backend, "store_pair", x.dtype, (covering(x.size),), x, trial, *(twins or (d, new_d)), x.size, t, y)
    blocks = max(1, min(reducing(x.size), _MOST_PARTIALS // len(rows)))
    partials = backend.xp.empty((len(rows), 4, blocks), backend.wide)
    launch(backend, "pair_products", x.dtype, (blocks, len(rows)), stored, t, d, new_d, x.size, partials)
    return rows, Partials(partials)
