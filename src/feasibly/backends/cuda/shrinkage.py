"""The threshold of an L1 projection, without a sort and without asking the device when it is found."""

import math

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import launch, packed, reducing

# Every block reads the tallies of all, so their number is kept lower than for other sums.
_MOST_BLOCKS = 512


def _rounds(size: int, eps: float) -> int:
    """Enough for any values, though most need far fewer.

    A round is a step of Newton's method on a convex, piecewise linear function. It divides the function's value
    times its slope by at least 4, and that product starts below 2 size^2 times the largest value. A round that
    is not the last also drops at least one value.
    """
    return 2 + min(size, math.ceil(math.log(2 * size**2 / eps, 4)))


def shrinkage(backend: Backend, values: Array, total: Array) -> Array:
    xp, real = backend.xp, values.dtype
    blocks, rounds = min(reducing(values.size), _MOST_BLOCKS), _rounds(values.size, backend.eps(real))
    inputs = packed(backend, values), values.size, packed(backend, total, backend.wide)
    tallies, levels = xp.empty((rounds, 2, blocks), backend.wide), xp.full(rounds, -math.inf, backend.wide)
    level = xp.empty((), real)
    for turn in range(rounds):
        launch(backend, "shrinkage_round", real, (blocks,), *inputs, turn, tallies, levels, level)
    return level
