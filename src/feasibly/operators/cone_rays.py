"""Line integrals in a cone, by Joseph's method.

The rays of one bin lie in an upright plane, which cuts each slice as a fan's ray does. So a line of voxels gives them
all one column of values, in which each row interpolates at its own height. A few neighbouring lines share that height.
No index runs through more than one slice or one row of all views, so 32 bits hold it for any volume.
"""

from typing import Any

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.core.nodes import Node

#: The least distance of two rows, in slices. Only places within a voxel or two of the source come to it.
LEAST_SCALE = 1e-3


class ConeRays(Node):
    """Those of an upright detector.

    `table` is (views, bins, 5): whether the lines are a slice's rows, and not its columns; the offset and the slope
    with which the ray crosses them; and the scale at line 0 and its growth. At line i, row r is in slice
    ``plane + (r - level) * (scale + growth * i)``, where i is the middle of a `group` of lines.
    `cameras` is (views, 2, 3): the quotient of its products with a voxel's (row, column, 1) is the voxel's bin.
    """

    def __init__(self, table: Array, cameras: Array, level: Any, plane: Any, rows: int, group: int) -> None:
        self.table, self.cameras, self.level, self.plane = table, cameras, level, plane
        self.rows, self.group = rows, group


def _taps(backend: Backend, places: Array, size: Any) -> list[tuple[Array, Array]]:
    """The entries on both sides of each place, and their weights. One that does not exist is entry 0, with none."""
    xp = backend.xp
    left = xp.floor(places)
    return [
        (backend.cast(xp.where(inside, at, 0.0), backend.index), xp.where(inside, weight, 0.0))
        for at, weight in ((left, 1 - (places - left)), (left + 1, places - left))
        for inside in [(at >= 0) & (at < size)]
    ]


class _Walk:
    """All rays, as one flat list, through a volume of this shape."""

    def __init__(self, backend: Backend, rays: ConeRays, shape: Shape) -> None:
        xp, table, (self.slices, height, self.width) = backend.xp, backend.xp.reshape(rays.table, (-1, 5)), shape
        self.backend, self.rays, self.groups = backend, rays, -(-max(shape[1:]) // rays.group)
        steep, self.offsets, self.slopes, self.scales, self.growths = (table[:, k] for k in range(5))
        self.steep, self.each = steep > 0, backend.arange(table.shape[0])[:, None]
        self.lines, self.across = (a * steep + b * (1 - steep) for a, b in ((height, self.width), (self.width, height)))
        self.heights = backend.cast(backend.arange(rays.rows), table.dtype) - rays.level
        self.lengths = xp.sqrt((1 + self.slopes**2)[:, None] + (self.growths[:, None] * self.heights) ** 2)

    def columns(self, group: Array) -> list[tuple[Array, Array]]:
        """For each ray, the columns of voxels that it touches in a group of lines, and their weights."""
        backend, xp, found = self.backend, self.backend.xp, []
        for k in range(self.rays.group):
            line = group * self.rays.group + k
            along = backend.cast(line, self.slopes.dtype)
            exists = along < self.lines
            for at, weight in _taps(backend, self.offsets + self.slopes * along, self.across):
                column = xp.where(self.steep, line * self.width + at, at * self.width + line)
                found.append((xp.where(exists, column, 0), xp.where(exists, weight, 0.0)[:, None]))
        return found

    def levels(self, group: Array) -> list[tuple[Array, Array]]:
        """For each ray and row, the slices that it touches there, and their weights."""
        middle = self.backend.cast(group, self.slopes.dtype) * self.rays.group + (self.rays.group - 1) / 2
        scales = self.backend.xp.maximum(self.scales + self.growths * middle, LEAST_SCALE)
        return _taps(self.backend, self.rays.plane + scales[:, None] * self.heights, self.slices)


@tuned
def forward_project_cone(backend: Backend, x: Array, rays: ConeRays, squared: bool) -> Array:
    """(views, rows, bins): the line integrals, or the same with `squared` weights."""
    xp, walk, power = backend.xp, _Walk(backend, rays, tuple(x.shape)), 1 + squared
    columns = xp.reshape(xp.permute_dims(x, (1, 2, 0)), (-1, walk.slices))

    def add_group(group: Array, sums: Array) -> Array:
        met: Any = sum(weight**power * backend.gather(columns, at) for at, weight in walk.columns(group))
        return sums + sum(weight**power * met[walk.each, at] for at, weight in walk.levels(group))

    sums = backend.fori(walk.groups, add_group, xp.zeros_like(walk.lengths)) * walk.lengths**power
    return xp.permute_dims(xp.reshape(sums, (*rays.table.shape[:2], rays.rows)), (0, 2, 1))


@tuned
def back_project_cone(backend: Backend, y: Array, rays: ConeRays, shape: Shape) -> Array:
    """The adjoint of `forward_project_cone` for a volume of this shape."""
    xp, walk = backend.xp, _Walk(backend, rays, shape)
    values = xp.reshape(xp.permute_dims(y, (0, 2, 1)), (-1, rays.rows)) * walk.lengths

    def add_group(group: Array, columns: Array) -> Array:
        met = backend.zeros((values.shape[0], walk.slices), y.dtype)
        for at, weight in walk.levels(group):
            met = backend.add_at(met, (walk.each, at), weight * values)
        for at, weight in walk.columns(group):
            columns = backend.add_at(columns, (at,), weight * met)
        return columns

    columns = backend.fori(walk.groups, add_group, backend.zeros((shape[1] * shape[2], walk.slices), y.dtype))
    return xp.permute_dims(xp.reshape(columns, (*shape[1:], walk.slices)), (2, 0, 1))
