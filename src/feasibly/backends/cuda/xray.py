"""The X-ray transform and its adjoint."""

from typing import Any

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import covering, launch, packed


def _geometry(backend: Backend, rays: Any, real: Any) -> tuple[Array, Array]:
    return packed(backend, rays.offsets, real), packed(backend, rays.slopes, real)


def trace_rays(backend: Backend, lines: Array, rays: Any, squared: bool) -> Array:
    real, count = lines.dtype, rays.offsets.size
    sums = backend.xp.empty(count, real)
    inputs = packed(backend, lines), *lines.shape, *_geometry(backend, rays, real)
    launch(backend, "trace_rays", real, (covering(count),), *inputs, count, squared, sums)
    return sums


def smear_rays(backend: Backend, values: Array, rays: Any, shape: tuple[int, int]) -> Array:
    real = values.dtype
    inputs = packed(backend, values), *_geometry(backend, rays, real)
    if rays.steps is None:
        lines = backend.xp.zeros(shape, real)
        launch(backend, "smear_each", real, (covering(values.size),), *inputs, values.size, *shape, lines)
        return lines
    lines, steps = backend.xp.empty(shape, real), packed(backend, rays.steps, real)
    sizes = steps.size, values.size // steps.size, *shape
    launch(backend, "smear_views", real, (covering(lines.size),), *inputs, steps, *sizes, lines)
    return lines
