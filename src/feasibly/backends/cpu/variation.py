"""Total variation without storing the gradient, and the threshold of an L1 projection without sorting."""

import math
from typing import Any

import numpy as np

from feasibly.backends.arrays import Shape
from feasibly.backends.cpu.compiler import TILE, kernel, reals, tiles
from feasibly.backends.cpu.threads import parts_for, spread


@kernel
def _above(first: int, last: int, values: np.ndarray, level: float) -> tuple[float, float]:
    """The sum of the parts above a level, and their number."""
    excess, count, zero = 0.0, 0.0, values.dtype.type(0)
    for tile in range(first, last):
        here, tile_excess, tile_count = values[tile * TILE : (tile + 1) * TILE], zero, np.int32(0)
        for i in range(here.size):  # written with max and a narrow count, it vectorises
            over = here[i] - level
            tile_excess += max(over, zero)
            tile_count = np.int32(tile_count + np.int32(over > zero))
        excess += tile_excess
        count += tile_count
    return excess, count


def _threshold(values: np.ndarray, total: float, level: Any, precision: float) -> Any:
    """Michelot's iteration: Newton's method from below on the sum above the level."""
    while True:
        sums = spread(_above, tiles(values.size), parts_for(values.size // 4), values, level)
        excess, count = map(sum, zip(*sums, strict=True))
        better = values.dtype.type(level + (excess - total) / max(count, 1))
        if not better - level > precision * abs(better):
            return max(better, level)
        level = better


def shrinkage(values: np.ndarray, total: np.ndarray) -> np.ndarray:
    start = max(values.mean(dtype=np.float64) - total / values.size, values.max() - total)
    return _threshold(reals(values), float(total), values.dtype.type(start), 0.0)


# Images are (channels, planes, rows, columns). Lines are the rows of all planes, counted through.


@kernel
def _add_squares(ahead: np.ndarray, here: np.ndarray, out: np.ndarray) -> None:
    for j in range(ahead.size):
        out[j] += (ahead[j] - here[j]) ** 2


@kernel
def _magnitudes(first: int, last: int, x: np.ndarray, lengths: np.ndarray) -> float:
    channels, planes, rows, _ = x.shape
    variation = 0.0
    for line in range(first, last):
        p, i = divmod(line, rows)
        out = lengths[p, i]
        for j in range(out.size):
            out[j] = 0
        for c in range(channels):
            here = x[c, p, i]
            _add_squares(here[1:], here, out)
            if i + 1 < rows:
                _add_squares(x[c, p, i + 1], here, out)
            if p + 1 < planes:
                _add_squares(x[c, p + 1, i], here, out)
        total = 0.0
        for j in range(out.size):
            out[j] = np.sqrt(out[j])
            total += out[j]
        variation += total
    return variation


@kernel
def _to_factors(first: int, last: int, lengths: np.ndarray, level: float, weight: float) -> float:
    """Replace each length by the share of it that the projection removes, times the weight."""
    squares = 0.0
    for tile in range(first, last):
        here, total = lengths[tile * TILE : (tile + 1) * TILE], lengths.dtype.type(0)
        for i in range(here.size):
            removed = here[i] if here[i] < level else level
            total += removed * removed
            here[i] = weight * (level / here[i]) if here[i] > level else weight
        squares += total
    return squares


@kernel
def _add_flow(other: np.ndarray, here: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    for j in range(min(other.size, out.size)):
        out[j] += factors[j] * (other[j] - here[j])


@kernel
def _divergence(first: int, last: int, x: np.ndarray, factors: np.ndarray, d: np.ndarray) -> None:
    channels, planes, rows, columns = x.shape
    for line in range(first, last):
        p, i = divmod(line, rows)
        for c in range(channels):
            here, row_factors, out = x[c, p, i], factors[p, i], d[c, p, i]
            for j in range(columns):
                out[j] = 0
            _add_flow(here[1:], here, row_factors, out)
            _add_flow(here, here[1:], row_factors, out[1:])
            if i + 1 < rows:
                _add_flow(x[c, p, i + 1], here, row_factors, out)
            if i > 0:
                _add_flow(x[c, p, i - 1], here, factors[p, i - 1], out)
            if p + 1 < planes:
                _add_flow(x[c, p + 1, i], here, row_factors, out)
            if p > 0:
                _add_flow(x[c, p - 1, i], here, factors[p - 1, i], out)


def _measure(x: np.ndarray, axes: Shape) -> Any:
    """x as a real image, its gradient's lengths and their sum; or None unless space is the last three axes or fewer."""
    if len(axes) > 3 or axes[0] != x.ndim - len(axes):
        return None
    space = (1, 1, *x.shape[axes[0] :])[-3:]
    image = (np.stack([x.real, x.imag]) if x.dtype.kind == "c" else np.ascontiguousarray(x)).reshape(-1, *space)
    lengths = np.empty(space, image.dtype)
    sums = spread(_magnitudes, math.prod(space[:2]), parts_for(2 * image.size), image, lengths)
    return image, lengths, np.float64(sum(sums))


def slope_lengths(x: np.ndarray, axes: Shape) -> np.ndarray:
    measured = _measure(x, axes)
    return NotImplemented if measured is None else measured[1].reshape(-1)


def _flow(
    x: np.ndarray, image: np.ndarray, lengths: np.ndarray, level: Any, weight: np.ndarray
) -> tuple[np.ndarray, Any]:
    """The divergence of the slopes, each capped at the level, and the sum of their squares. It uses up `lengths`."""
    flat, parts = lengths.reshape(-1), parts_for(2 * image.size)
    squares = sum(spread(_to_factors, tiles(flat.size), parts, flat, level, image.dtype.type(weight)))
    d = np.empty_like(image)
    spread(_divergence, math.prod(lengths.shape[:2]), parts, image, lengths, d)
    if x.dtype.kind == "c":
        d = d[: len(d) // 2] + 1j * d[len(d) // 2 :]
    return d.reshape(x.shape), np.float64(squares)


def variation_share(x: np.ndarray, axes: Shape, radius: np.ndarray, weight: np.ndarray) -> Any:
    if (measured := _measure(x, axes)) is None:
        return NotImplemented
    image, lengths, variation = measured
    if variation <= radius:
        return np.zeros(x.shape, x.dtype), np.float64(0), variation
    flat, real = lengths.reshape(-1), image.dtype.type
    level = _threshold(flat, float(radius), real((variation - radius) / flat.size), np.finfo(real).eps ** 0.5)
    return *_flow(x, image, lengths, level, weight), variation


def huber_share(x: np.ndarray, axes: Shape, huber_threshold: np.ndarray, weight: np.ndarray) -> Any:
    if (measured := _measure(x, axes)) is None:
        return NotImplemented
    image, lengths, _ = measured
    level = image.dtype.type(huber_threshold)
    sums = spread(_above, tiles(lengths.size), parts_for(lengths.size // 4), lengths.reshape(-1), level)
    d, squares = _flow(x, image, lengths, level, weight)
    return d, squares + 2 * float(level) * sum(excess for excess, _ in sums)
