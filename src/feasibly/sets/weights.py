"""The `weights` argument, as a weight for each member."""

import math
from collections.abc import Sequence
from typing import Any

from feasibly.backends.arrays import Array, is_array
from feasibly.backends.base import Backend
from feasibly.backends.selector import move
from feasibly.core.checks import as_data, require
from feasibly.sets.base import Family


def member_weights(backend: Backend, families: Sequence[Family], weights: Any) -> list[Array]:
    """For each family, the weight of all its members or of each one."""
    sizes = [family._size for family in families]
    if weights is None:
        return [backend.full((), 1.0) for _ in sizes]

    def checked(name: str, value: Any) -> Array:
        array = as_data(name, value, real=True)
        require(array > 0, f"{name} is not positive")
        return move(backend, array, backend.wide)

    length = (
        weights.shape[0]
        if is_array(weights) and weights.ndim
        else len(weights)
        if isinstance(weights, list | tuple)
        else None
    )
    if length not in (len(sizes), sum(sizes)):
        raise ValueError(
            f"weights must have one entry for each of the {len(sizes)} families or each of the {sum(sizes)} "
            f"members, not {length or 'a single number'}"
        )
    if length == len(sizes):
        entries = [
            checked(f"weights[{k}]", weights[k, ...] if is_array(weights) else weights[k]) for k in range(length)
        ]
    else:
        flat = checked("weights", weights)
        entries = [flat[sum(sizes[:k]) : sum(sizes[: k + 1]), ...] for k in range(len(sizes))]
    for k, (entry, size) in enumerate(zip(entries, sizes, strict=True)):
        if entry.ndim and math.prod(entry.shape) != size:
            raise ValueError(f"weights[{k}] has shape {tuple(entry.shape)}, but that family has {size} members")
    return [
        backend.xp.reshape(entry, (size,) if size > 1 else ()) if entry.ndim else entry / size
        for entry, size in zip(entries, sizes, strict=True)
    ]
