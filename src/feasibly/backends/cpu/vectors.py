"""Fused sweeps over vectors.

Sums are kept a tile at a time and added in one order, so they do not depend on the number of threads.
"""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import TILE, inlined, kernel, real_rows, reals, tile_dot, tiles
from feasibly.backends.cpu.threads import parts_for, spread

# Partial sums of a whole basis are kept for this many tiles together.
_GROUP = 16


def _total(sums: np.ndarray) -> np.ndarray:
    return sums[0] if len(sums) == 1 else sums.sum(axis=0)


@kernel
def _dot(first: int, last: int, a: np.ndarray, b: np.ndarray, sums: np.ndarray) -> None:
    for tile in range(first, last):
        here = slice(tile * TILE, (tile + 1) * TILE)
        sums[tile] = tile_dot(a[here], b[here])


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype != b.dtype:
        return NotImplemented
    a, b = reals(a), reals(b)
    sums = np.empty(tiles(a.size))
    spread(_dot, sums.size, parts_for(a.size // 2), a, b, sums)
    return _total(sums)


@kernel
def _add_up(first: int, last: int, total: np.ndarray, others: Any, x: np.ndarray, sums: np.ndarray) -> None:
    for tile in range(first, last):
        here = slice(tile * TILE, (tile + 1) * TILE)
        out = total[here]
        for other in others:
            extra = other[here]
            for i in range(extra.size):
                out[i] += extra[i]
        sums[tile, 0] = tile_dot(out, out)
        sums[tile, 1] = tile_dot(x[here], x[here])


def add_up(parts: tuple[np.ndarray, ...], x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    total = reals(parts[0])
    for part in parts[3:]:
        total += reals(part)
    others = (*map(reals, parts[1:3]), total[:0], total[:0])[:2]  # always two, so that one kernel serves
    sums = np.empty((tiles(total.size), 2))
    spread(_add_up, len(sums), parts_for(total.size), total, others, reals(x), sums)
    squares = _total(sums)
    return total.view(x.dtype).reshape(x.shape), squares[0], squares[1]


@inlined
def combine_tiles(
    first: int, last: int, x: np.ndarray, d: np.ndarray, factors: np.ndarray, rows: np.ndarray, result: np.ndarray
) -> None:
    factor = factors[-1]
    for tile in range(first, last):
        start, stop = tile * TILE, (tile + 1) * TILE
        out, direction, origin = result[start:stop], d[start:stop], x[start:stop]
        for i in range(out.size):
            out[i] = factor * direction[i]
        for r in range(factors.size - 1):
            weight, row = factors[r], rows[r][start:stop]
            if weight != 0:
                for i in range(out.size):
                    out[i] += weight * row[i]
        for i in range(out.size):
            out[i] += origin[i]


def combine(x: np.ndarray, d: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    flat = reals(x)
    result = np.empty_like(flat)
    args = flat, reals(d), factors.astype(flat.dtype), real_rows(rows), result
    spread(combine_tiles, tiles(flat.size), parts_for(rows.size // 2), *args)
    return result.view(x.dtype).reshape(x.shape)


@kernel
def _project(first: int, last: int, rows: np.ndarray, vector: np.ndarray, sums: np.ndarray) -> None:
    for tile in range(first * _GROUP, min(last * _GROUP, -(-vector.size // TILE))):
        start, stop = tile * TILE, (tile + 1) * TILE
        for r in range(rows.shape[0]):
            sums[tile // _GROUP, r] += tile_dot(rows[r][start:stop], vector[start:stop])


def project_rows(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    rows = real_rows(rows)
    sums = np.zeros((-(-tiles(rows.shape[1]) // _GROUP), rows.shape[0]))
    spread(_project, len(sums), parts_for(rows.size // 2), rows, reals(vector), sums)
    return _total(sums)


@inlined
def record_groups(first: int, last: int, rows: np.ndarray, turn: int, vectors: Any, sums: np.ndarray) -> None:
    x, trial, d, new_d, twin, new_twin = vectors
    pairs, y = rows.shape[0] // 2, np.empty(TILE, rows.dtype)
    slot = turn % pairs
    for tile in range(first * _GROUP, min(last * _GROUP, -(-x.size // TILE))):
        start, stop = tile * TILE, (tile + 1) * TILE
        t, kept = rows[slot][start:stop], rows[slot + pairs][start:stop]
        before, after, old, new = x[start:stop], trial[start:stop], d[start:stop], new_d[start:stop]
        for i in range(t.size):
            t[i] = after[i] - before[i]
        for i in range(t.size):
            y[i] = old[i] - new[i]
        before, after = twin[start:stop], new_twin[start:stop]
        for i in range(t.size):
            kept[i] = before[i] - after[i]
        for r in range(rows.shape[0]):
            if r % pairs > turn:  # still zeros
                continue
            row = rows[r][start:stop]
            with_t = with_y = with_old = with_new = rows.dtype.type(0)
            for i in range(row.size):
                with_t += row[i] * t[i]
                with_y += row[i] * y[i]
                with_old += row[i] * old[i]
                with_new += row[i] * new[i]
            out = sums[tile // _GROUP, r]
            out[0] += with_t
            out[1] += with_y
            out[2] += with_old
            out[3] += with_new


def record_pair(rows: np.ndarray, turn: np.ndarray, *vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis = real_rows(rows)
    sums = np.zeros((-(-tiles(basis.shape[1]) // _GROUP), basis.shape[0], 4))
    flat = tuple(map(reals, vectors))
    spread(record_groups, len(sums), parts_for(basis.size // 2), basis, int(turn), flat[:4] + flat[-2:], sums)
    return rows, _total(sums)
