"""Copying a tile out of an image whose borders are mirrors."""

import numpy as np

from feasibly.backends.cpu.compiler import helper, kernel

# No kernel uses what lies further than this beyond the last column, so it is left as it was.
_MARGIN = 16


@helper
def _mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@kernel
def fill_mirrored(plane: np.ndarray, top: int, left: int, tile: np.ndarray) -> None:
    """tile[i, j] = plane[top + i, left + j]."""
    height, width = plane.shape
    first, last = max(-left, 0), min(width - left, tile.shape[1])
    for i in range(len(tile)):
        row, out = plane[_mirrored(top + i, height)], tile[i]
        source, target = row[left + first :], out[first:last]
        for j in range(target.size):
            target[j] = source[j]
        for j in range(first):
            out[j] = row[_mirrored(left + j, width)]
        for j in range(last, min(last + _MARGIN, out.size)):
            out[j] = row[_mirrored(left + j, width)]
