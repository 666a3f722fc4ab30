"""The subproblem of the methods that remember cuts, in one launch where the formula would take thousands."""

from typing import Any

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import launch, packed


def solve_nnls(backend: Backend, gram: Array, gaps: Array) -> Any:
    xp, real, count = backend.xp, gaps.dtype, gaps.size
    if count >= 2**15:  # the kernel counts the entries of its system in 32 bits
        return NotImplemented
    inputs = packed(backend, gram, real), packed(backend, gaps), count, real.type(backend.eps(real))
    work = xp.empty(count, backend.index), xp.empty((count, count + 1), real), xp.empty(count, real)
    point = xp.empty(count, real)
    launch(backend, "solve_nnls", real, (1,), *inputs, *work, point)
    return point
