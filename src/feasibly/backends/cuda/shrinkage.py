"""The threshold of an L1 projection, without a sort and without asking the device when it is found."""

from feasibly.backends.arrays import Array, DeviceArray, Scalar
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import launch, packed, reducing

# Every block reads the tallies of all, so their number is kept lower than for other sums.
_MOST_BLOCKS = 256
_POINTS = 17  # as in the kernel


def shrinkage(backend: Backend, values: DeviceArray, total: Scalar) -> Array:
    xp, real = backend.xp, values.dtype
    # The range, then rounds that each narrow it 16 times until it is a few roundings wide, then the result.
    blocks, turns = min(reducing(values.size), _MOST_BLOCKS), 7 if backend.is_single(real) else 14
    inputs = packed(backend, values), values.size, float(total)
    work = xp.empty((turns, _POINTS, blocks), backend.wide), blocks, xp.empty((turns, 2), real)
    level = xp.empty((), real)
    for turn in range(turns):
        last = turn == turns - 1
        launch(backend, "shrinkage_round", real, (1 if last else blocks,), *inputs, turn, last, *work, level)
    return level
