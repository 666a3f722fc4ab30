"""Non-local means, sixteen pixels at a time."""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import kernel
from feasibly.backends.cpu.lanes import LANES, load, store
from feasibly.backends.cpu.mirror import fill_mirrored
from feasibly.backends.cpu.threads import parts_for, spread

_ROWS, _COLUMNS = 64, 16 * LANES  # of a tile


@kernel
def _tile(
    values: np.ndarray, guide: np.ndarray, tolerance: np.ndarray, offsets: np.ndarray, sizes: Any, out: np.ndarray
) -> None:
    rows, columns, stride = sizes
    channels, size, pitch, middle = len(guide), guide[0].size, guide.shape[2], offsets[offsets.size // 2]
    weights = np.empty(offsets.size * LANES, out.dtype)
    for i in range(rows):
        for j in range(0, columns, LANES):
            at, inverse = i * pitch + j, 1 / load(tolerance, i * _COLUMNS + j)
            total = 4 / stride + 0 * inverse
            for k in range(offsets.size):
                squares = 0 * inverse
                for c in range(channels):
                    step = load(guide, c * size + at + offsets[k]) - load(guide, c * size + at + middle)
                    squares = squares + step * step
                weight = 1 / (1 + squares * inverse)
                weight = weight * weight + 1e-12  # keeps the next square from underflowing, which is slow
                weight = weight * weight
                total = total + weight
                store(weights, k * LANES, weight)
            for c in range(channels):
                centre, pull = load(guide, c * size + at + middle), 0 * inverse
                for k in range(offsets.size):
                    pull = pull + load(weights, k * LANES) * (load(values, c * size + at + offsets[k]) - centre)
                store(out, (c * _ROWS + i) * _COLUMNS + j, pull / total)


@kernel
def _tiles(
    first: int, last: int, values: np.ndarray, guide: np.ndarray, tolerance: np.ndarray, window: Any, out: np.ndarray
) -> None:
    (channels, _, height, width), (reach, stride) = guide.shape, window
    down, across, side = -(-height // _ROWS), -(-width // _COLUMNS), 2 * reach + 1
    near = np.zeros((2, channels, _ROWS + 2 * reach, _COLUMNS + 2 * reach), out.dtype)
    tile_tolerance = np.full((_ROWS, _COLUMNS), tolerance[0, 0, 0])
    pulls = np.empty((channels, _ROWS, _COLUMNS), out.dtype)
    offsets = np.empty(-(-side * side // stride), np.intp)
    for k in range(offsets.size):
        offsets[k] = stride * k // side * near.shape[3] + stride * k % side
    for job in range(first, last):
        plane, top, left = job // (down * across), job // across % down * _ROWS, job % across * _COLUMNS
        rows, columns = min(_ROWS, height - top), min(_COLUMNS, width - left)
        for c in range(channels):
            fill_mirrored(values[c, plane], top - reach, left - reach, near[0, c][: rows + 2 * reach])
            fill_mirrored(guide[c, plane], top - reach, left - reach, near[1, c][: rows + 2 * reach])
        if tolerance.size > 1:
            fill_mirrored(tolerance[plane], top, left, tile_tolerance[:rows])
        _tile(near[0], near[1], tile_tolerance, offsets, (rows, columns, stride), pulls)
        for c in range(channels):
            for i in range(rows):
                source, target = pulls[c, i], out[c, plane, top + i][left : left + columns]
                for j in range(columns):
                    target[j] = source[j]


def non_local_correction(
    values: np.ndarray, guide: np.ndarray, tolerance: np.ndarray, reach: int, stride: int
) -> np.ndarray:
    _, planes, height, width = guide.shape
    out, jobs = np.empty(guide.shape, guide.dtype), planes * -(-height // _ROWS) * -(-width // _COLUMNS)
    arrays = (np.require(array, guide.dtype, ("C", "W")) for array in (values, guide, tolerance))
    spread(_tiles, jobs, parts_for(8 * guide.size), *arrays, (reach, stride), out)
    return out
