"""A place for a result that may be too large for memory."""

import math
import tempfile
from typing import Any

import numpy as np

from feasibly.core.memory import Budget

_MOST_SHARE = 1 / 3  # of the budget, for a result that is held in memory


def result_array(shape: tuple[int, ...], dtype: Any, budget: Budget) -> tuple[np.ndarray, Budget]:
    """Zeros, and what is left of the budget. Large ones map a temporary file, which goes when the array does."""
    count = math.prod(shape) * np.dtype(dtype).itemsize
    if count <= _MOST_SHARE * budget.room:
        return np.zeros(shape, dtype), budget.without(count)
    with tempfile.TemporaryFile() as file:
        # Writing to a map would end the process when the disk is full, so the space is claimed first.
        zeros = bytes(min(count, 2**20))
        for start in range(0, count, len(zeros)):
            file.write(zeros[: count - start])
        file.flush()
        return np.memmap(file, dtype, "r+", shape=shape), budget
