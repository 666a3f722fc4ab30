"""How kernels are compiled, and the pieces that they share."""

import functools
import hashlib
import logging
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

#: Entries handled at a time: they fit the first-level cache, and a float32 sum of them stays accurate.
TILE = 1024


class _Notice(event.Listener):
    """Tells a person at a terminal, once, why the first solve is slow."""

    given = False

    def on_start(self, compiling: Any) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.given and sys.stderr is not None and sys.stderr.isatty():
            self.given = True
            logging.getLogger("feasibly").warning("feasibly: compiling CPU kernels; they are kept for later runs")

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Notice())


@functools.cache
def _digest(module: str) -> str:
    """Of a kernel module's source, and that of all in this folder that it imports."""
    try:
        source = Path(__file__).with_name(f"{module}.py").read_bytes()
    except OSError:  # a frozen program, whose cache numba ties to the executable
        return ""
    imported = re.findall(rb"^from feasibly\.backends\.cpu\.(\w+) import", source, re.MULTILINE)
    return hashlib.sha256(source + "".join(_digest(name.decode()) for name in imported).encode()).hexdigest()[:12]


def kernel(function: Callable[..., Any], **more: bool) -> Any:
    """Compile on first use and cache on disk. Sums may be reordered; NaN and infinity keep their meaning."""
    # numba checks only the kernel's own file, by date and size, and its cache outlives an upgrade. The name of the
    # cache's file is taken from the function's, so a digest there covers the helpers that were compiled into it.
    function.__qualname__ += "_" + _digest(function.__module__.rpartition(".")[2])
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    options.update(more, no_cfunc_wrapper=True)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A kernel that large kernels call too.

    Each of those gets its own copy. A shared one would be whichever build the process had loaded first, and
    builds may order their sums differently, so a run would not repeat to the last bit.
    """
    return kernel(function, forceinline=True)


def helper(function: Callable[..., Any]) -> Any:
    """As `inlined`, for a function that Python must never call. It compiles faster without the means to."""
    return kernel(function, forceinline=True, no_cpython_wrapper=True)


def reals(array: np.ndarray) -> np.ndarray:
    """A flat, contiguous view of an array, with each complex entry as two reals."""
    flat = array.ravel()
    return flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat


def real_rows(matrix: np.ndarray) -> np.ndarray:
    return matrix.view(matrix.real.dtype) if matrix.dtype.kind == "c" else matrix


def tiles(size: int) -> int:
    return -(-size // TILE)


def gather_shares(shares: list[tuple[np.ndarray, float, float]]) -> tuple[np.ndarray, np.float64, np.float64]:
    """Join the (d, s, largest distance) of each thread."""
    d, s, distance = shares[0]
    for other in shares[1:]:
        d += other[0]
        s += other[1]
        distance = max(distance, other[2])
    # A maximum can lose a NaN, but a sum cannot.
    return d, np.float64(s), np.float64(distance if s == s else s)


@kernel
def tile_dot(a: np.ndarray, b: np.ndarray) -> float:
    total = a.dtype.type(0)
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def long_dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for start in range(0, a.size, TILE):
        total += tile_dot(a[start : start + TILE], b[start : start + TILE])
    return total


@kernel
def slab_step(value: float, lower: float, upper: float, relaxation: float, reflect: bool) -> float:
    """How far a row's value moves in a sequential sweep."""
    gap = min(max(value, lower), upper) - value
    if reflect:
        return gap + np.sign(gap) * min(abs(gap), (upper - lower) / 2)
    return relaxation * gap
