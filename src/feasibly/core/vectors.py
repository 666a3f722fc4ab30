"""Sweeps over arrays of x's size. Inner products are Re <a, b>, summed in the widest precision at hand."""

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend, tuned


@tuned
def dot(backend: Backend, a: Array, b: Array) -> Array:
    products = a * backend.conj(b)
    return backend.xp.sum(backend.cast(products, backend.real_dtype(a.dtype)), dtype=backend.wide)


def norm(backend: Backend, a: Array) -> Array:
    return backend.root(dot(backend, a, a))


def safe_norm(backend: Backend, a: Array) -> Array:
    """The norm of an array whose squares may vanish or overflow."""
    largest = backend.xp.max(backend.xp.abs(a))
    return backend.widen(largest) * norm(backend, a / backend.xp.where(largest > 0, largest, 1.0))


@tuned
def add_up(backend: Backend, parts: tuple[Array, ...], x: Array) -> tuple[Array, Array, Array]:
    """The sum of the parts, its squared norm, and that of x. The first part may be overwritten."""
    total = sum(parts[1:], parts[0])
    return total, dot(backend, total, total), dot(backend, x, x)


@tuned
def combine(backend: Backend, x: Array, factor: Array, d: Array, factors: Array, rows: Array) -> Array:
    """x + (factor d + factors @ rows)."""
    mixed = backend.cast(factors, rows.dtype) @ rows
    return x + (backend.times(factor, d) + backend.xp.reshape(mixed, x.shape))


@tuned
def project_rows(backend: Backend, rows: Array, vectors: tuple[Array, ...]) -> Array:
    """The inner product of each row with each vector, as (rows, vectors)."""
    products = [backend.widen(rows @ backend.conj(backend.flat(vector))) for vector in vectors]
    return backend.xp.stack(products, axis=1)


@tuned
def record_pair(
    backend: Backend, rows: Array, turn: Array, x: Array, trial: Array, d: Array, trial_d: Array
) -> tuple[Array, Array]:
    """Store t = trial - x in the first half of the rows and y = d - trial_d in the second.

    `turn` counts the pairs stored before; they fill rows of zeros in order, and then replace the oldest.
    Returns the rows and their inner products with t, y, d and trial_d.
    """
    slot = turn % (rows.shape[0] // 2)
    t, y = backend.flat(trial - x), backend.flat(d - trial_d)
    rows = backend.set_row(backend.set_row(rows, slot, t), slot + rows.shape[0] // 2, y)
    return rows, project_rows(backend, rows, (t, y, d, trial_d))
