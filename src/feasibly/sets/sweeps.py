"""Projecting onto one member after another."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.core.vectors import dot
from feasibly.sets.abilities import has


@runtime_checkable
class Sweepable(Protocol):
    """A family of several members."""

    def _sweep(self, x: Array, order: Array, relaxation: float, reflect: bool) -> tuple[Array, Array]: ...


def sweep(family: Any, x: Array, order: Array, relaxation: float, reflect: bool) -> tuple[Array, Array]:
    """Project onto the members in `order`, skipping -1. Returns the point and which turns moved it.

    With `reflect`, slabs take the step of ART3.
    """
    if has(family, Sweepable):
        return family._sweep(x, order, relaxation, reflect)
    backend = family._backend
    share = family._share(x, backend.full((), 1.0, backend.real_dtype(x.dtype)))
    wanted = backend.xp.any(order >= 0)
    factor = relaxation * backend.ratio(share.s, dot(backend, share.d, share.d))
    return x + backend.times(backend.xp.where(wanted, factor, 0.0), share.d), (order >= 0) & (share.s > 0)


def sweep_members(
    backend: Backend, step: Callable[[Array, Array], Array], x: Array, order: Array
) -> tuple[Array, Array]:
    """Add `step(member, x)` to x for each member in `order` but -1."""
    xp = backend.xp

    def visit(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        member = backend.row(order, turn)
        change = step(xp.maximum(member, 0), state[0]) * backend.cast(member >= 0, x.dtype)
        return state[0] + change, backend.set_row(state[1], turn, xp.any(change != 0))

    return backend.fori(order.shape[0], visit, (x, backend.zeros(order.shape, xp.bool)))
