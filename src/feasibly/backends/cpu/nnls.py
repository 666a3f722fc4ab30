"""Lawson and Hanson's method on a Gram matrix, with a Cholesky factor that grows a row at a time."""

import numpy as np

from feasibly.backends.cpu.compiler import helper, inlined

_EPS = 2.0**-52


@helper
def _solve_free(
    gram: np.ndarray, gaps: np.ndarray, free: np.ndarray, size: int, kept: int, factor: np.ndarray, out: np.ndarray
) -> None:
    """Solve on free[:size], given that the factor's first `kept` rows still hold.

    The factor's diagonal holds reciprocals, and its last row the gaps after the forward substitution.
    """
    forward = factor[-1]
    for i in range(kept, size):
        for j in range(i + 1):
            value = gram[free[i], free[j]]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            # Rounding can leave no pivot. The ridge on the diagonal is the least that it can truly be.
            factor[i, j] = value * factor[j, j] if j < i else 1 / np.sqrt(max(value, gram[0, 0] - 1, _EPS))
        value = gaps[free[i]]
        for k in range(i):
            value -= factor[i, k] * forward[k]
        forward[i] = value * factor[i, i]
    for i in range(size):
        out[i] = forward[i]
    for back in range(size):
        last = np.uint64(size - 1 - back)
        value = out[last] = out[last] * factor[last, last]
        for k in range(last):
            out[k] -= value * factor[last, k]


@helper
def _solve(
    gram: np.ndarray, gaps: np.ndarray, point: np.ndarray, free: np.ndarray, factor: np.ndarray, target: np.ndarray
) -> None:
    # Typed, or what they are passed to would be compiled again for the constants.
    size, kept, clear, pulls = np.int64(0), np.int64(0), True, np.empty(gaps.size)
    for _ in range(3 * gaps.size):
        if clear:
            best, most = -1, 0.0
            for i in range(gaps.size):
                pulls[i] = gaps[i]
            for k in range(size):
                row, value = free[k], point[free[k]]
                most += 4 * _EPS * value
                for i in range(gaps.size):
                    pulls[i] -= value * gram[row, i]
                pulls[row] = -np.inf
            for i in range(gaps.size):
                if pulls[i] > most:
                    best, most = i, pulls[i]
            if best < 0:
                return
            free[size] = best
            size += 1
        _solve_free(gram, gaps, free, size, kept, factor, target)
        kept, share = size, 1.0
        for k in range(size):
            here = point[free[k]]
            if target[k] <= 0 and here <= share * (here - target[k]):
                kept, share = np.int64(k), here / (here - target[k]) if here > 0 else 0.0
        for k in range(size):
            point[free[k]] = max(point[free[k]] + share * (target[k] - point[free[k]]), 0.0)
        clear = kept == size
        if not clear:
            point[free[kept]] = 0
            size -= 1
            for k in range(kept, size):
                free[k] = free[k + 1]


@inlined
def multipliers(gram: np.ndarray, gaps: np.ndarray, eps: float) -> np.ndarray:
    count = gaps.size
    scale, unit, scaled, point = np.empty(count), np.empty((count, count)), np.empty(count), np.zeros(count)
    for i in range(count):
        scale[i] = 1 / np.sqrt(gram[i, i]) if gram[i, i] > 0 else 0.0
    for i in range(count):
        for j in range(count):
            unit[i, j] = gram[i, j] * scale[i] * scale[j]
        unit[i, i], scaled[i] = 1 + 8 * eps, gaps[i] * scale[i]
    _solve(unit, scaled, point, np.empty(count, np.uint64), np.empty((count + 1, count)), np.empty(count))
    finite = True
    for i in range(count):
        point[i] *= scale[i]
        finite = finite and np.isfinite(point[i])
    for i in range(count * (not finite)):
        point[i] = 0
    return point


def cut_multipliers(gram: np.ndarray, gaps: np.ndarray, eps: float) -> np.ndarray:
    return multipliers(np.ascontiguousarray(gram), gaps, eps)
