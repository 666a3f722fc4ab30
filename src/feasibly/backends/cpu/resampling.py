"""Interpolation in each frame of a stack."""

import numpy as np

from feasibly.backends.cpu.compiler import kernel
from feasibly.backends.cpu.threads import parts_for, spread


@kernel
def _mix(first: int, last: int, frames: np.ndarray, columns: np.ndarray, entries: np.ndarray, out: np.ndarray) -> None:
    for frame in range(first, last):
        for pixel in range(columns.shape[1]):
            total = out.dtype.type(0)
            for tap in range(len(columns)):
                total += entries[tap, pixel] * frames[frame, np.uint32(columns[tap, pixel])]
            out[frame, pixel] = total


def mix_pixels(frames: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> np.ndarray:
    out = np.empty((len(frames), columns.shape[1]), frames.dtype)
    spread(_mix, len(out), parts_for(out.size * len(columns)), np.ascontiguousarray(frames), columns, entries, out)
    return out
