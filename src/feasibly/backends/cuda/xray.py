"""The X-ray transform and its adjoint."""

from typing import Any

from feasibly.backends.arrays import Array, DeviceArray, DType
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import covering, launch, packed

_GROUP = 8  # slices that a thread serves, as in xray.cu


def _grid(slices: int, each: int) -> tuple[int]:
    return (covering(-(-slices // _GROUP) * each),)


def _geometry(backend: Backend, rays: Any, real: DType) -> tuple[DeviceArray, DeviceArray]:
    return packed(backend, rays.offsets, real), packed(backend, rays.slopes, real)


def forward_project_rays(backend: Backend, lines: DeviceArray, rays: Any, squared: bool) -> Array:
    real, count = lines.dtype, rays.offsets.size
    sums = backend.xp.empty((len(lines), count), real)
    inputs = packed(backend, lines), *lines.shape, *_geometry(backend, rays, real)
    launch(backend, "forward_project_rays", real, _grid(len(lines), count), *inputs, count, squared, sums)
    return sums


def back_project_rays(backend: Backend, values: DeviceArray, rays: Any, shape: tuple[int, int], flipped: bool) -> Array:
    real, (slices, count) = values.dtype, values.shape
    inputs = packed(backend, values), *_geometry(backend, rays, real)
    if rays.steps is None:
        lines = backend.xp.zeros((slices, *shape), real)
        launch(backend, "back_project_each", real, _grid(slices, count), *inputs, count, *lines.shape, lines)
    else:
        lines, steps = backend.xp.empty((slices, *shape), real), packed(backend, rays.steps, real)
        sizes = steps.size, rays.bins, *lines.shape
        launch(backend, "back_project_views", real, _grid(slices, shape[0] * shape[1]), *inputs, steps, *sizes, lines)
    return backend.xp.permute_dims(lines, (0, 2, 1)) if flipped else lines
