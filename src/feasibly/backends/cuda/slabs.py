"""The slab update in one sweep."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import DeviceArray
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import Partials, launch, packed, reducing, spread_out


def stretched_update(
    backend: Backend, values: DeviceArray, bounds: Any, weights: DeviceArray, stretch: DeviceArray | float
) -> Any:
    xp, real = backend.xp, values.dtype
    if backend.is_complex(real) or any(part.dtype != real or part.shape != values.shape for part in bounds):
        return NotImplemented
    blocks = reducing(values.size)
    pulls, partials = xp.empty(values.shape, real), xp.empty((4, blocks), backend.wide)
    inputs = [packed(backend, part, real) for part in (values, *bounds)]
    factors = *spread_out(backend, weights, real), *spread_out(backend, stretch, real)
    launch(backend, "slab_update", real, (blocks,), *inputs, *factors, values.size, pulls, partials)
    return (
        pulls,
        Partials(partials[0]),
        Partials(partials[1], np.max),
        Partials(partials[2]),
        Partials(partials[3], np.max),
    )


def slab_update(backend: Backend, values: DeviceArray, bounds: Any, weights: DeviceArray) -> Any:
    results = stretched_update(backend, values, bounds, weights, np.float64(1))
    return results if results is NotImplemented else results[:3]
