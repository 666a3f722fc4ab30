"""Filtering a stack a plane at a time, so that its spectrum stays in the cache.

The planes are mixed by a kernel, as the threads of BLAS would go on spinning and slow the work that follows.
"""

import numpy as np
import scipy.fft

from feasibly.backends.arrays import Shape
from feasibly.backends.cpu.compiler import kernel
from feasibly.backends.cpu.lanes import LANES, aligned_zeros, load, store
from feasibly.backends.cpu.threads import parts_for, spread

_RUN = 12 * LANES  # pixels of each plane that are mixed at a time


@kernel
def _mix(first: int, last: int, matrix: np.ndarray, planes: np.ndarray, out: np.ndarray) -> None:
    """`out` may be the planes."""
    runs, sums = aligned_zeros(len(planes), _RUN, planes), aligned_zeros(1, _RUN, planes)
    for start in range(first * _RUN, last * _RUN, _RUN):
        for k in range(len(planes)):
            source = planes[k][start : start + _RUN]
            for j in range(source.size):
                runs[k, j] = source[j]
        for r in range(len(planes)):
            for j in range(0, _RUN, 4 * LANES):
                a = b = c = d = load(runs, j) * 0
                for k in range(len(planes)):
                    at, weight = k * _RUN + j, matrix[r, k]
                    a, b = a + load(runs, at) * weight, b + load(runs, at + LANES) * weight
                    c, d = c + load(runs, at + 2 * LANES) * weight, d + load(runs, at + 3 * LANES) * weight
                store(sums, j, a)
                store(sums, j + LANES, b)
                store(sums, j + 2 * LANES, c)
                store(sums, j + 3 * LANES, d)
            target = out[r][start : start + _RUN]
            for j in range(target.size):
                target[j] = sums[0, j]


def _filter(first: int, last: int, planes: np.ndarray, factors: np.ndarray, sizes: Shape) -> None:
    for plane, gains in zip(planes[first:last], factors[first:last], strict=True):
        waves = scipy.fft.rfft2(plane, sizes)
        waves *= gains
        rows = scipy.fft.ifft(waves, axis=0, overwrite_x=True)[: len(plane)]
        plane[:] = scipy.fft.irfft(rows, sizes[1])[:, : plane.shape[1]]


def filtered(planes: np.ndarray, factors: np.ndarray, sizes: Shape, dct: np.ndarray | None) -> np.ndarray:
    if len(planes) == 1:
        return NotImplemented
    out, parts = np.empty(planes.shape, planes.dtype), parts_for(8 * planes.size)
    if dct is None:
        out[...] = planes
        spread(_filter, len(out), parts, out, np.broadcast_to(factors, (len(out), *factors.shape[1:])), sizes)
        return out
    rows, runs = out.reshape(len(out), -1), -(-out[0].size // _RUN)
    spread(_mix, runs, parts, dct, np.ascontiguousarray(planes).reshape(rows.shape), rows)
    spread(_filter, len(out), parts, out, factors, sizes)
    spread(_mix, runs, parts, np.ascontiguousarray(dct.T), rows, rows)
    return out


def dct_of_all_axes(x: np.ndarray, inverse: bool) -> np.ndarray:
    workers = parts_for(10 * x.size)
    return (scipy.fft.idctn if inverse else scipy.fft.dctn)(x, norm="ortho", workers=workers)
