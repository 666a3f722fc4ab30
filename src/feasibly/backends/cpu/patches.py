"""Shrinking the DCT of all sliding 8 x 8 patches, sixteen neighbouring patches at a time.

A strip of patches walks down a tile. Each row is transformed once, and serves the eight patches that hold it.
"""

import math
from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import helper, kernel
from feasibly.backends.cpu.lanes import LANES, load, store
from feasibly.backends.cpu.mirror import fill_mirrored
from feasibly.backends.cpu.threads import parts_for, spread

# A tile's pixels. With their margins they stay in the second-level cache.
_ROWS, _COLUMNS = 96, 9 * LANES - 7
_PITCH = 10 * LANES
_BLOCK = 64 * LANES  # the coefficients of a strip's patches
# The scratch array holds such blocks. The first three are rings of eight transformed rows.
_X, _GUIDE, _SUM, _KEPT = (k * _BLOCK for k in range(4))
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(k * math.pi / 16) / 2 for k in range(1, 8))


@helper
def _odd(a: Any, b: Any, c: Any, d: Any) -> Any:
    """The transform's odd half, which is its own transpose."""
    return (
        _C1 * a + _C3 * b + _C5 * c + _C7 * d,
        _C3 * a - _C7 * b - _C1 * c - _C5 * d,
        _C5 * a - _C1 * b + _C7 * c + _C3 * d,
        _C7 * a - _C5 * b + _C3 * c - _C1 * d,
    )


@helper
def _transform(v: Any) -> Any:
    a, b, c, d = v[0] + v[7], v[1] + v[6], v[2] + v[5], v[3] + v[4]
    c1, c3, c5, c7 = _odd(v[0] - v[7], v[1] - v[6], v[2] - v[5], v[3] - v[4])
    p, q, r, s = a + d, b + c, a - d, b - c
    return _C4 * (p + q), c1, _C2 * r + _C6 * s, c3, _C4 * (p - q), c5, _C6 * r - _C2 * s, c7


@helper
def _inverse(v: Any) -> Any:
    p, q, r, s = _C4 * (v[0] + v[4]), _C4 * (v[0] - v[4]), _C2 * v[2] + _C6 * v[6], _C6 * v[2] - _C2 * v[6]
    a, b, c, d = p + r, q + s, q - s, p - r
    e, f, g, h = _odd(v[1], v[3], v[5], v[7])
    return a + e, b + f, c + g, d + h, d - h, c - g, b - f, a - e


@helper
def _eight(array: np.ndarray, at: int, step: int, turn: int) -> Any:
    """Eight evenly spaced values, taken as a ring that begins at `turn`."""
    return (
        load(array, at + step * (turn & 7)),
        load(array, at + step * ((turn + 1) & 7)),
        load(array, at + step * ((turn + 2) & 7)),
        load(array, at + step * ((turn + 3) & 7)),
        load(array, at + step * ((turn + 4) & 7)),
        load(array, at + step * ((turn + 5) & 7)),
        load(array, at + step * ((turn + 6) & 7)),
        load(array, at + step * ((turn + 7) & 7)),
    )


@helper
def _shrink(work: np.ndarray, top: int, floor: Any, precisions: np.ndarray, steep: bool, weighted: bool) -> Any:
    """Add what is removed from the patches that begin at row `top` to the ring of sums. Returns their weights."""
    inverse = 1 / floor
    squares, one = 1 + 0 * inverse, work.dtype.type(1)
    for u in range(8):
        c = _transform(_eight(work, _X + u * LANES, 8 * LANES, top))
        p = _transform(_eight(work, _GUIDE + u * LANES, 8 * LANES, top))
        for v in range(8):
            ratio = p[v] * p[v] * (inverse * precisions[v, u])
            if steep:
                ratio = ratio * ratio
                ratio = ratio * ratio
            share = 1 / (1 + ratio)
            if u + v:
                squares = squares + (1 - share) * (1 - share)
            elif precisions[0, 0] == 0:
                share = 0 * share
            store(work, _KEPT + (8 * u + v) * LANES, share * c[v] * (one if weighted else precisions[v, u]))
    weight = 1 / squares if weighted else inverse
    for u in range(8):
        removed = _inverse(_eight(work, _KEPT + 8 * u * LANES, LANES, 0))
        for k in range(8):
            at = _SUM + (8 * ((top + k) & 7) + u) * LANES
            store(work, at, load(work, at) + weight * removed[k])
    return weight


@kernel
def _strip(tiles: np.ndarray, left: int, rows: int, precisions: np.ndarray, rule: Any, work: np.ndarray) -> None:
    (steep, weighted, stride), size = rule, tiles[0].size
    for k in range(_SUM, _KEPT):
        work[k] = 0
    for top in range(-7, rows + 7):
        at = top * _PITCH + left
        for image in range(2):
            row = _transform(_eight(tiles, image * size + at + 7 * _PITCH, 1, 0))
            for u in range(8):
                store(work, image * _BLOCK + (8 * ((top + 7) & 7) + u) * LANES, row[u])
        if top < 0:
            continue
        if stride == 1 or top & 1:
            mid = 2 * size + at + 3 * _PITCH + 3
            floor = load(tiles, mid) + load(tiles, mid + 1) + load(tiles, mid + _PITCH) + load(tiles, mid + _PITCH + 1)
            store(tiles, 4 * size + at, _shrink(work, top, 0.25 * floor, precisions, steep, weighted))
        done = _SUM + 8 * (top & 7) * LANES
        row = _inverse(_eight(work, done, LANES, 0))
        for k in range(8):
            store(tiles, 3 * size + at + k, load(tiles, 3 * size + at + k) + row[k])
        for k in range(8 * LANES):
            work[done + k] = 0


@kernel
def _write(sums: np.ndarray, weights: np.ndarray, rule: Any, left: int, out: np.ndarray) -> None:
    """Divide by the weights of the patches that hold each pixel, or by their number."""
    _, weighted, stride = rule
    down, total = np.empty(_PITCH, out.dtype), np.full(_PITCH, 64 / stride, out.dtype)
    for i in range(out.shape[0]):
        for j in range(0, _PITCH if weighted else 0, LANES):
            v = _eight(weights, i * _PITCH + j, _PITCH, 0)
            store(down, j, v[0] + v[1] + v[2] + v[3] + v[4] + v[5] + v[6] + v[7])
        for j in range(0, _COLUMNS if weighted else 0, LANES):
            v = _eight(down, j, 1, 0)
            store(total, j, v[0] + v[1] + v[2] + v[3] + v[4] + v[5] + v[6] + v[7])
        source, target = sums[i + 7][7:], out[i][left : left + _COLUMNS]
        for j in range(target.size):
            target[j] = source[j] / total[j]


@kernel
def _tiles(
    first: int,
    last: int,
    x: np.ndarray,
    guide: np.ndarray,
    floor: np.ndarray,
    precisions: np.ndarray,
    rule: Any,
    out: np.ndarray,
) -> None:
    planes, height, width = x.shape
    down, across = -(-height // _ROWS), -(-width // _COLUMNS)
    tiles = np.zeros((5, _ROWS + 14, _PITCH), x.dtype)  # x, the guide, the floor, the sums and the patches' weights
    work = np.zeros(4 * _BLOCK + LANES, x.dtype)
    work = work[-(np.intp(work.ctypes.data) // work.itemsize) % LANES :]  # on a cache line
    for job in range(first, last):
        plane, top, left = job // (down * across), job // across % down * _ROWS, job % across * _COLUMNS
        rows = min(_ROWS, height - top)
        fill_mirrored(x[plane], top - 7, left - 7, tiles[0][: rows + 14])
        fill_mirrored(guide[plane], top - 7, left - 7, tiles[1][: rows + 14])
        if floor[0].size > 1:
            fill_mirrored(floor[plane % len(floor)], top - 7, left - 7, tiles[2][: rows + 14])
        else:
            tiles[2].fill(floor[plane % len(floor), 0, 0])
        tiles[3].fill(0)
        for strip in range(0, min(_COLUMNS, width - left) + 7, LANES):
            _strip(tiles, strip, rows, precisions[plane * len(precisions) // planes], rule, work)
        _write(tiles[3], tiles[4], rule, left, out[plane][top : top + rows])


def patch_removal(x: np.ndarray, guide: np.ndarray, floor: np.ndarray, precisions: np.ndarray, rule: Any) -> np.ndarray:
    planes, height, width = x.shape
    out, jobs = np.empty(x.shape, x.dtype), planes * -(-height // _ROWS) * -(-width // _COLUMNS)
    arrays = (np.require(array, x.dtype, ("C", "W")) for array in (x, guide, floor, precisions))
    spread(_tiles, jobs, parts_for(16 * x.size), *arrays, (bool(rule[0]), bool(rule[1]), int(rule[2])), out)
    return out
