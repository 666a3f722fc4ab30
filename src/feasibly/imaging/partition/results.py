"""A place for a result that may be too large for memory."""

import math
from typing import Any

import numpy as np

from feasibly.core.memory import Budget
from feasibly.files.maps import temporary_array

_MOST_SHARE = 1 / 4  # of the budget, for a result that is held in memory


def result_bytes(shape: tuple[int, ...], dtype: Any, budget: Budget) -> int:
    """What it takes of the budget: nothing, if it is so large that it goes to a file."""
    count = math.prod(shape) * np.dtype(dtype).itemsize
    return count if count <= _MOST_SHARE * budget.room else 0


def result_array(shape: tuple[int, ...], dtype: Any, budget: Budget) -> tuple[np.ndarray, Budget]:
    """Zeros, and what is left of the budget."""
    count = result_bytes(shape, dtype, budget)
    return np.zeros(shape, dtype) if count else temporary_array(shape, dtype, budget.folder), budget.without(count)
