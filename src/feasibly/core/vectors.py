"""Sweeps over arrays of x's size. Inner products are Re <a, b>, summed in the widest precision at hand.

A result that is "to be read" must go through `backend.read`, as a GPU may not have finished adding it up.
"""

from typing import Any

from feasibly.backends.arrays import Array, Scalar, Small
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
def squared_norm(backend: Backend, a: Array) -> Any:
    """|a|^2, to be read."""
    return dot(backend, a, a)


@tuned
def add_up(backend: Backend, parts: tuple[Array, ...], x: Array) -> tuple[Array, Any, Any]:
    """The sum of the parts; and to be read, its squared norm and that of x. The first part may be overwritten."""
    total = sum(parts[1:], parts[0])
    return total, dot(backend, total, total), dot(backend, x, x)


@tuned
def combine(backend: Backend, x: Array, d: Array, factors: Small, rows: Array) -> Array:
    """x plus the factors times the rows and then d."""
    mixed = backend.cast(factors[:-1], rows.dtype) @ rows
    return x + (backend.times(factors[-1], d) + backend.xp.reshape(mixed, x.shape))


@tuned
def project_rows(backend: Backend, rows: Array, vector: Array) -> Any:
    """The inner product of each row with the vector, to be read."""
    return backend.widen(rows @ backend.conj(backend.flat(vector)))


@tuned
def record_pair(
    backend: Backend, rows: Array, turn: Scalar, x: Array, trial: Array, d: Array, trial_d: Array, *twins: Array
) -> tuple[Array, Any]:
    """Store t = trial - x in the first half of the rows and y = d - trial_d in the second.

    If d and trial_d have `twins`, the difference of those is stored in place of y.
    `turn` counts the pairs stored before; they fill rows of zeros in order, and then replace the oldest.
    Returns the rows, and to be read, their inner products with t, y, d and trial_d as four columns.
    """
    slot = turn % (rows.shape[0] // 2)
    t, y = backend.flat(trial - x), backend.flat(d - trial_d)
    kept = backend.flat(twins[0] - twins[1]) if twins else y
    rows = backend.set_row(backend.set_row(rows, slot, t), slot + rows.shape[0] // 2, kept)
    return rows, backend.xp.stack([project_rows(backend, rows, vector) for vector in (t, y, d, trial_d)], axis=1)
