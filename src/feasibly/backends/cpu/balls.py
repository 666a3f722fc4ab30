"""Passes and sweeps over many balls, without the array of all their displacements."""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import gather_shares, kernel, real_rows, reals
from feasibly.backends.cpu.threads import parts_for, spread


@kernel
def _length(center: np.ndarray, x: np.ndarray) -> float:
    squares = 0.0
    for j in range(x.size):
        squares += np.float64(center[j] - x[j]) ** 2
    return np.sqrt(squares)


@kernel
def _pull(center: np.ndarray, x: np.ndarray, factor: float, out: np.ndarray) -> None:
    for j in range(x.size):
        out[j] += factor * (center[j] - x[j])


@kernel
def _share(first: int, last: int, centers: np.ndarray, radii: np.ndarray, x: np.ndarray, weights: np.ndarray) -> Any:
    d, s, largest = np.zeros(x.size), 0.0, 0.0
    for i in range(first, last):
        length = _length(centers[i], x)
        if not length <= radii[i]:
            distance = length - radii[i]
            pull = weights[min(i, weights.size - 1)] * distance
            s += pull * distance
            largest = max(largest, distance)
            _pull(centers[i], x, pull / length, d)
    return d, s, largest


@kernel
def _sweep(
    centers: np.ndarray, radii: np.ndarray, x: np.ndarray, order: np.ndarray, relaxation: float, moved: np.ndarray
) -> None:
    for turn, i in enumerate(order):
        length = _length(centers[i], x) if i >= 0 else 0.0
        if length > radii[i]:
            moved[turn] = True
            _pull(centers[i], x, relaxation * (length - radii[i]) / length, x)


def _comparable(centers: np.ndarray, x: np.ndarray) -> bool:
    """Whether both can be read as reals that line up."""
    return centers.dtype.kind == x.dtype.kind and (x.dtype.kind == "f" or centers.flags.c_contiguous)


def balls_share(centers: np.ndarray, radii: np.ndarray, x: np.ndarray, weights: np.ndarray) -> Any:
    if not _comparable(centers, x):
        return NotImplemented
    flat = reals(x)
    args = real_rows(centers), radii, flat, weights.reshape(-1)
    d, s, largest = gather_shares(spread(_share, len(centers), parts_for(centers.size), *args))
    return d.astype(flat.dtype, copy=False).view(x.dtype), s, largest


def balls_sweep(centers: np.ndarray, radii: np.ndarray, x: np.ndarray, order: np.ndarray, relaxation: float) -> Any:
    if not _comparable(centers, x):
        return NotImplemented
    x, moved = x.copy(), np.zeros(order.size, bool)
    _sweep(real_rows(centers), radii, reals(x), order, relaxation, moved)
    return x, moved
