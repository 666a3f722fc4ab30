"""The cone beam's projection and its adjoint."""

from typing import Any

from feasibly.backends.arrays import Array, DeviceArray, Shape
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import covering, launch, packed


def _walk(backend: Backend, name: str, columns: DeviceArray, rays: Any, *more: Any) -> None:
    (height, width, slices), count = columns.shape, rays.table.size // 5
    cone = (
        packed(backend, rays.table, columns.dtype),
        count,
        rays.rows,
        float(rays.level),
        float(rays.plane),
        rays.group,
    )
    launch(backend, name, columns.dtype, (covering(count * rays.rows),), columns, slices, height, width, *cone, *more)


def forward_project_cone(backend: Backend, x: DeviceArray, rays: Any, squared: bool) -> Array:
    xp = backend.xp
    sums = xp.empty((*rays.table.shape[:2], rays.rows), x.dtype)
    _walk(backend, "forward_project_cone", packed(backend, xp.permute_dims(x, (1, 2, 0))), rays, squared, sums)
    return packed(backend, xp.permute_dims(sums, (0, 2, 1)))


def back_project_cone(backend: Backend, y: DeviceArray, rays: Any, shape: Shape) -> Array:
    xp = backend.xp
    columns = xp.zeros((*shape[1:], shape[0]), y.dtype)
    _walk(backend, "back_project_cone", columns, rays, packed(backend, xp.permute_dims(y, (0, 2, 1))))
    return packed(backend, xp.permute_dims(columns, (2, 0, 1)))
