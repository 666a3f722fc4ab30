"""Running kernels on all cores.

Kernels release the GIL and run on plain Python threads. numba's own pools may abort when entered from two
threads or after a fork, and they spin while idle, which slows the FFT's threads.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from feasibly.backends import launcher

# Waking a thread costs about as much as this many multiply-adds.
_WORK_PER_THREAD = 200_000
_CORES = os.cpu_count() or 1


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_CORES, "feasibly")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def thread_count() -> int:
    """What the environment asks for, or else this process's share of the cores."""
    if asked := launcher.setting("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        return asked
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _CORES
    return max(1, min(cores, _CORES // launcher.ranks_on_node()))


def parts_for(work: int) -> int:
    """How many threads a job of this many multiply-adds is worth."""
    return 1 if work < 2 * _WORK_PER_THREAD else min(thread_count(), work // _WORK_PER_THREAD)


def spread(kernel: Callable[..., Any], count: int, parts: int, *args: Any) -> list[Any]:
    """Call `kernel(start, stop, *args)` on `parts` even shares of range(count)."""
    if parts == 1 or count < 2:
        return [kernel(0, count, *args)]
    parts = min(parts, count)
    edges = [count * part // parts for part in range(parts + 1)]
    others = [_begin(kernel, edges[part], edges[part + 1], *args) for part in range(1, parts)]
    return [kernel(0, edges[1], *args), *(finish() for finish in others)]


def _begin(kernel: Callable[..., Any], *args: Any) -> Callable[[], Any]:
    try:
        return _pool.submit(kernel, *args).result
    except RuntimeError:  # pools close when the main thread ends, though other threads may go on
        return lambda: kernel(*args)
