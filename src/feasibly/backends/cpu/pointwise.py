"""Shares of a pass that treat each entry alone, in one sweep."""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import TILE, kernel, reals, tile_dot, tiles
from feasibly.backends.cpu.threads import parts_for, spread


@kernel
def _slab_update(first: int, last: int, values: np.ndarray, slabs: Any, weights: np.ndarray, out: np.ndarray) -> Any:
    s, largest = 0.0, 0.0
    for tile in range(first, last):
        here = slice(tile * TILE, (tile + 1) * TILE)
        value, lower, upper, inverse = values[here], slabs[0][here], slabs[1][here], slabs[2][here]
        pull = out[here]
        for i in range(value.size):
            pull[i] = (min(max(value[i], lower[i]), upper[i]) - value[i]) * inverse[i]
        total, beyond, bar = values.dtype.type(0), 0, values.dtype.type(largest)
        for i in range(value.size):
            beyond += abs(pull[i]) > bar
        if beyond:  # counting vectorises and a maximum does not, so look for one only where it has grown
            for i in range(value.size):
                largest = max(largest, abs(pull[i]))
        if weights.size == 1:
            weight = weights[0]
            total = weight * tile_dot(pull, pull)
            for i in range(value.size):
                pull[i] *= weight * inverse[i]
        else:
            run_weights = weights[here]
            for i in range(value.size):
                total += run_weights[i] * pull[i] * pull[i]
                pull[i] *= run_weights[i] * inverse[i]
        s += total
    return s, largest


def slab_update(values: np.ndarray, slabs: Any, weights: np.ndarray) -> Any:
    if "c" in (values.dtype.kind, slabs.lower.dtype.kind):
        return NotImplemented
    out = np.empty_like(values)
    args = np.ascontiguousarray(values), tuple(slabs), weights.reshape(-1), out
    sums, peaks = zip(*spread(_slab_update, tiles(out.size), parts_for(out.size), *args), strict=True)
    s = np.float64(sum(sums))
    return out, s, np.float64(max(peaks) if s == s else s)


@kernel
def _stretched_update(values: np.ndarray, slabs: Any, weights: np.ndarray, stretch: np.ndarray, out: np.ndarray) -> Any:
    lower, upper, inverse = slabs
    s, gap, plain_s, distance = 0.0, 0.0, 0.0, 0.0
    for i in range(values.size):
        weight, stretch_i = weights[min(i, weights.size - 1)], stretch[min(i, stretch.size - 1)]
        miss = min(max(values[i], lower[i]), upper[i]) - values[i]
        plain, factor = np.float64(miss * inverse[i]), inverse[i] * stretch_i
        out[i] = weight * np.float64(miss * factor) * factor
        s, plain_s = s + weight * (plain * stretch_i) ** 2, plain_s + weight * plain**2
        gap, distance = max(gap, abs(plain * stretch_i)), max(distance, abs(plain))
    return s, gap if s == s else s, plain_s, distance if s == s else s


def stretched_update(values: np.ndarray, slabs: Any, weights: np.ndarray, stretch: np.ndarray) -> Any:
    if "c" in (values.dtype.kind, slabs.lower.dtype.kind):
        return NotImplemented
    out = np.empty_like(values)
    return out, *map(np.float64, _stretched_update(values.ravel(), tuple(slabs), weights.ravel(), stretch.ravel(), out))


@kernel
def _box(first: int, last: int, x: np.ndarray, lower: float, upper: float, weight: float, d: np.ndarray) -> float:
    squares = 0.0
    for tile in range(first, last):
        point, out = x[tile * TILE : (tile + 1) * TILE], d[tile * TILE : (tile + 1) * TILE]
        total = x.dtype.type(0)
        for i in range(point.size):
            gap = min(max(point[i], lower), upper) - point[i]
            total += gap * gap
            out[i] = weight * gap
        squares += total
    return squares


@kernel
def _any_box(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, weight: float, stretch: np.ndarray, d: np.ndarray
) -> tuple[float, float]:
    """The bounds and the stretch have one entry, or one for each of x's."""
    squares, stretched = 0.0, 0.0
    for i in range(x.size):
        stretch_i = stretch[min(i, stretch.size - 1)]
        gap = np.float64(min(max(x[i], lower[min(i, lower.size - 1)]), upper[min(i, upper.size - 1)]) - x[i])
        d[i] = weight * (gap * stretch_i) * stretch_i
        squares, stretched = squares + gap**2, stretched + (gap * stretch_i) ** 2
    return squares, stretched


def box_share(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, weight: np.ndarray, stretch: np.ndarray | None
) -> Any:
    d = np.empty(x.shape, x.dtype)
    if stretch is None and not (lower.ndim or upper.ndim):
        args = reals(x), lower[()], upper[()], weight[()], d.reshape(-1)
        squares = np.float64(sum(spread(_box, tiles(x.size), parts_for(x.size), *args)))
        return d, squares, squares
    if not {lower.size, upper.size} <= {1, x.size}:
        return NotImplemented
    stretch = np.ones(1, x.dtype) if stretch is None else stretch.ravel()
    return d, *map(np.float64, _any_box(x.ravel(), lower.ravel(), upper.ravel(), weight[()], stretch, d.reshape(-1)))


@kernel
def _offset(first: int, last: int, x: np.ndarray, center: np.ndarray, out: np.ndarray) -> float:
    squares = 0.0
    for tile in range(first, last):
        here = slice(tile * TILE, (tile + 1) * TILE)
        point, middle, gap = x[here], center[here], out[here]
        for i in range(point.size):
            gap[i] = middle[i] - point[i]
        squares += tile_dot(gap, gap)
    return squares


def ball_share(x: np.ndarray, center: np.ndarray, radius: np.ndarray, weight: np.ndarray) -> Any:
    if center.shape != x.shape or center.dtype != x.dtype:
        return NotImplemented
    d = np.empty(x.shape, x.dtype)
    flat = reals(d)
    squares = np.float64(sum(spread(_offset, tiles(flat.size), parts_for(flat.size), reals(x), reals(center), flat)))
    length = np.sqrt(squares)
    flat *= flat.dtype.type(weight * np.maximum(length - np.float64(radius), 0.0) / length if length else 0)
    return d, squares
