"""The patch prior's two filters: DCT shrinkage and non-local means."""

import math
from typing import Any

from feasibly.backends.arrays import Array, DeviceArray
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import covering, launch, packed


def patch_removal(
    backend: Backend, x: DeviceArray, guide: DeviceArray, floor: DeviceArray, precisions: DeviceArray, rule: Any
) -> Array:
    (_, weighted, stride), (planes, height, width) = rule, x.shape
    x, guide, floor, precisions = (packed(backend, array, x.dtype) for array in (x, guide, floor, precisions))
    sums, weights = backend.zeros(x.shape, x.dtype), backend.zeros(x.shape if weighted else (1,), x.dtype)
    tables = floor, len(floor), floor.size > len(floor), precisions, len(precisions)
    grid = (covering(planes * (height + 7) * (width + 7) // stride),)
    launch(backend, "remove_from_patches", x.dtype, grid, x, guide, *tables, *x.shape, *rule, sums, weights)
    return sums / (weights if weighted else 64 / stride)


def non_local_correction(
    backend: Backend, values: DeviceArray, guide: DeviceArray, tolerance: DeviceArray, reach: int, stride: int
) -> Array:
    arrays = [packed(backend, array, guide.dtype) for array in (values, guide, tolerance)]
    out, grid = backend.xp.empty(guide.shape, guide.dtype), (covering(math.prod(guide.shape[1:])),)
    sizes = int(tolerance.size > 1), *guide.shape, reach, stride
    launch(backend, "non_local_correction", out.dtype, grid, *arrays, *sizes, out)
    return out
