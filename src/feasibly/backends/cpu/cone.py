"""Cone-beam forward and back-projection, with a column of voxels in the lanes. Nothing is gathered or scattered.

The volume is taken a tile of columns at a time, which stays in the second-level cache while all views cross it. Rows
lie about a slice apart, so the slices that sixteen rows meet are in a few loads, each shifted by one from the last.
The adjoint reads the rows in the same way.
"""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Shape
from feasibly.backends.cpu.compiler import helper, kernel, slab_step
from feasibly.backends.cpu.lanes import LANES, aligned_zeros, hat, load, store
from feasibly.backends.cpu.threads import parts_for, spread

_SIDE = 16  # columns along a tile's side: a multiple of any group
_WIDE = _SIDE + 2  # with a border, which reads as zeros and takes what belongs to other tiles
_DEEPEST = 384  # slices
_LEAST_SCALE = 1e-3  # as in operators/cone_rays.py


@helper
def _resample(source: Any, target: Any, places: Any, ramp: np.ndarray, adds: bool, squared: bool) -> None:
    """Entry k of the target gets the source's entries m, weighted by hat((origin + k pace - m) sharpness).

    Both come as an array and the flat index of their entry 0. The source has LANES zeros on each side.
    """
    (values, start, size), (out, at, first, last), (origin, pace, sharpness) = source, target, places
    real, drift, reach = values.dtype.type, (LANES - 1) * (pace - 1), 1 / sharpness
    taps = int(min(np.ceil(abs(drift) + 2 * reach), size + LANES))
    lowest, fan = min(drift, 0.0) - reach + 1 + LANES, load(ramp, 0) * real((pace - 1) * sharpness)
    for k in range(first, last, LANES):
        place = origin + k * pace
        tap = min(max(int(place + lowest), 0), size + LANES - taps) - LANES
        gaps = fan + real((place - tap) * sharpness)
        sums = load(out, at + k) if adds else fan * 0
        for m in range(start + tap, start + tap + taps):
            weights = hat(gaps)
            sums = sums + (weights * weights if squared else weights) * load(values, m)
            gaps = gaps - real(sharpness)
        store(out, at + k, sums)


@helper
def _crossing(place: float, line: int, strides: Any, squared: bool, like: np.ndarray) -> Any:
    """The flat index in the tile of the column to the left of a place, and the weights of it and the next."""
    real, inside = like.dtype.type, 0 < place < _SIDE + 1
    left = int(place) if inside else 0
    past = real(place - left if inside else 0)
    stay = real(inside) - past
    at = LANES + line * strides[0] + left * strides[1]
    return (at, stay * stay, past * past) if squared else (at, stay, past)


@helper
def _cross(tile: Any, ray: np.ndarray, cone: Any, rows: Any, scratch: np.ndarray, adjoint: bool, squared: bool) -> None:
    """Carry the rays of one bin through a tile. `rows` has their sums, and the flat index of the first."""
    (columns, corner, depth), (level, plane, count, group), (sums, at) = tile, cone, rows
    steep, run, ramp, met = ray[0] > 0, columns.shape[1], scratch[0], scratch[1]
    top, left = (corner[1], corner[2]) if steep else (corner[2], corner[1])
    strides = (_WIDE * run, run) if steep else (run, _WIDE * run)
    slope, side = np.float64(ray[2]), strides[1]
    for line in range(0, _SIDE, group):
        place = ray[1] + slope * (top + line) + (1 - left)
        end = place + slope * (group - 1)
        if max(place, end) <= 0 or min(place, end) >= _SIDE + 1:
            continue
        scale = max(ray[3] + ray[4] * (top + line + (group - 1) / 2), _LEAST_SCALE)
        origin, inverse = plane - corner[0] - level * scale, 1 / scale
        low, high = max(int(origin) - 1, 0) & -LANES, min(int(origin + (count - 1) * scale + 2), depth)
        if low >= high:
            continue
        if adjoint:
            _resample(
                (sums, at, count), (met, LANES, low, high), (-origin * inverse, inverse, scale), ramp, False, False
            )
        for k in range(0, group, 2):
            a, a0, a1 = _crossing(place + slope * k, line + k + 1, strides, squared, ramp)
            b, b0, b1 = _crossing(place + slope * (k + 1) if group > 1 else 0.0, line + k + 2, strides, squared, ramp)
            for z in range(low, high, LANES):
                if adjoint:
                    value = load(met, LANES + z)
                    store(columns, a + z, load(columns, a + z) + a0 * value)
                    store(columns, a + side + z, load(columns, a + side + z) + a1 * value)
                    store(columns, b + z, load(columns, b + z) + b0 * value)
                    store(columns, b + side + z, load(columns, b + side + z) + b1 * value)
                else:
                    value = a0 * load(columns, a + z) + a1 * load(columns, a + side + z)
                    value = value + b0 * load(columns, b + z) + b1 * load(columns, b + side + z)
                    store(met, LANES + z, value + load(met, LANES + z) if k else value)
        if not adjoint:
            first = max(int((-1 - origin) * inverse), 0) & -LANES
            last = min(int((depth - origin) * inverse) + 1, count)
            _resample((met, LANES, depth), (sums, at, first, last), (origin, scale, 1.0), ramp, True, squared)


@helper
def _shadow(camera: np.ndarray, corner: Any, bins: int) -> tuple[int, int]:
    """The bins whose rays may cross a tile."""
    low, high = np.inf, -np.inf
    for i in (corner[1] - 1, corner[1] + _SIDE):
        for j in (corner[2] - 1, corner[2] + _SIDE):
            scale = camera[1, 0] * i + camera[1, 1] * j + camera[1, 2]
            if scale < _LEAST_SCALE:
                return 0, bins
            place = (camera[0, 0] * i + camera[0, 1] * j + camera[0, 2]) / scale
            low, high = min(low, place), max(high, place)
    return int(max(low, 0.0)), int(min(high + 2, bins))


@helper
def _lengths(ray: np.ndarray, cone: Any, row: int) -> float:
    return np.sqrt(1 + ray[2] * ray[2] + (ray[4] * ray.dtype.type(row - cone[0])) ** 2)


@helper
def _room(depth: int, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tile, whose columns are an odd number of lanes long so as not to compete for the cache; and scratch space."""
    columns = aligned_zeros(_WIDE * _WIDE, (-(-depth // LANES) + 1 | 1) * LANES, like)
    scratch = aligned_zeros(2, depth + 3 * LANES, like)
    for k in range(LANES):
        scratch[0, k] = k
    return columns, scratch


@helper
def _fill(columns: np.ndarray, voxels: np.ndarray) -> None:
    for i in range(voxels.shape[1]):
        for z in range(voxels.shape[0]):
            for j in range(voxels.shape[2]):
                columns[np.uint64((i + 1) * _WIDE + j + 1), np.uint64(LANES + z)] = voxels[z, i, j]


@helper
def _empty(columns: np.ndarray, voxels: np.ndarray) -> None:
    for i in range(voxels.shape[1]):
        for z in range(voxels.shape[0]):
            for j in range(voxels.shape[2]):
                voxels[z, i, j] = columns[np.uint64((i + 1) * _WIDE + j + 1), np.uint64(LANES + z)]
    columns.fill(0)


@kernel
def _forward_project(
    first: int, last: int, x: np.ndarray, rays: Any, cone: Any, corners: np.ndarray, squared: bool, out: np.ndarray
) -> None:
    """The range runs through the views."""
    (table, cameras, depth), (_, count, bins) = rays, out.shape
    (columns, scratch), sums = _room(depth, out), aligned_zeros((last - first) * bins, count, out)
    for corner in corners:
        voxels, is_loaded = x[corner[0] :, corner[1] :, corner[2] :][:depth, :_SIDE, :_SIDE], False
        for view in range(first, last):
            low, high = _shadow(cameras[view], corner, bins)
            if low < high and not is_loaded:
                if voxels.size < depth * _SIDE * _SIDE:
                    columns.fill(0)
                _fill(columns, voxels)
                is_loaded = True
            for k in range(low, high):
                rows = sums, ((view - first) * bins + k) * sums.shape[1]
                _cross((columns, corner, depth), table[view, k], cone, rows, scratch, False, squared)
    for view in range(first, last):
        for start in range(0, bins, LANES):
            for row in range(count):
                for k in range(start, min(start + LANES, bins)):
                    length = _lengths(table[view, k], cone, row)
                    out[view, row, k] = sums[(view - first) * bins + k, row] * (length * length if squared else length)


@kernel
def _upended(first: int, last: int, y: np.ndarray, table: np.ndarray, cone: Any, out: np.ndarray) -> None:
    """Each bin's rows, times their lengths, after LANES zeros."""
    _, count, bins = y.shape
    for view in range(first, last):
        for start in range(0, bins, LANES):
            for row in range(count):
                for k in range(start, min(start + LANES, bins)):
                    out[view * bins + k, LANES + row] = y[view, row, k] * _lengths(table[view, k], cone, row)


@kernel
def _back_project(
    first: int, last: int, values: np.ndarray, rays: Any, cone: Any, corners: np.ndarray, out: np.ndarray
) -> None:
    """The range runs through the tiles."""
    (table, cameras, depth), bins = rays, rays[0].shape[1]
    columns, scratch = _room(depth, out)
    for corner in corners[first:last]:
        is_met = False
        for view in range(len(table)):
            low, high = _shadow(cameras[view], corner, bins)
            is_met |= low < high
            for k in range(low, high):
                rows = values, (view * bins + k) * values.shape[1] + LANES
                _cross((columns, corner, depth), table[view, k], cone, rows, scratch, True, False)
        if is_met:
            _empty(columns, out[corner[0] :, corner[1] :, corner[2] :][:depth, :_SIDE, :_SIDE])


def _cone(rays: Any) -> tuple[float, float, int, int]:
    return float(rays.level), float(rays.plane), rays.rows, rays.group


def _plan(rays: Any, shape: Shape) -> tuple[Any, Any, np.ndarray, int]:
    """The arguments of both kernels, and the threads that the work is worth. Tiles of all heights take turns."""
    depth = -(-shape[0] // -(-shape[0] // _DEEPEST))
    corners = np.mgrid[: shape[1] : _SIDE, : shape[2] : _SIDE, : shape[0] : depth].reshape(3, -1)[[2, 0, 1]].T
    # No voxel is twice as far from the source as the axis is, but for the length of a group.
    widest = (
        2 * rays.cameras[0, 1] @ [shape[1] / 2, shape[2] / 2, 1] + 2 * rays.group * np.abs(rays.cameras[0, 1, :2]).sum()
    )
    ends = rays.plane + widest * np.array([min(-rays.level, 0), max(rays.rows - 1 - rays.level, 0)])
    corners = np.ascontiguousarray(corners[(corners[:, 0] + depth > ends[0]) & (corners[:, 0] - 1 < ends[1])])
    work = rays.table[..., 0].size * max(shape[1:]) * (min(rays.rows, shape[0]) + 4 * LANES) // 4
    return (rays.table, rays.cameras, depth), _cone(rays), corners, parts_for(work)


def forward_project_cone(x: np.ndarray, rays: Any, squared: bool) -> np.ndarray:
    (views, bins, _), (*plan, parts) = rays.table.shape, _plan(rays, x.shape)
    out = np.empty((views, rays.rows, bins), x.dtype)
    spread(_forward_project, views, parts, np.ascontiguousarray(x), *plan, squared, out)
    return out


def back_project_cone(y: np.ndarray, rays: Any, shape: Shape) -> np.ndarray:
    (views, bins, _), (*plan, parts) = rays.table.shape, _plan(rays, shape)
    values, out = aligned_zeros(views * bins, rays.rows + 2 * LANES, y), np.zeros(shape, y.dtype)
    spread(_upended, views, parts, np.ascontiguousarray(y), rays.table, plan[1], values)
    spread(_back_project, len(plan[2]), parts, values, *plan, out)
    return out


@kernel
def _visit(x: np.ndarray, ray: np.ndarray, cone: Any, row: int, push: float) -> float:
    """Add `push` along one ray, and return the sum along it from before."""
    (level, plane, _, group), total = cone, 0.0
    lines = x[::1, ::1, ::1] if ray[0] > 0 else x.transpose((0, 2, 1))[::1, ::1, ::1]
    for i in range(lines.shape[1]):
        place = ray[1] + ray[2] * i
        height = plane + (row - level) * max(ray[3] + ray[4] * (i - i % group + (group - 1) / 2), _LEAST_SCALE)
        left, below = int(np.floor(place)), int(np.floor(height))
        for z in range(max(below, 0), min(below + 2, lines.shape[0])):
            for j in range(max(left, 0), min(left + 2, lines.shape[2])):
                weight = (1 - abs(place - j)) * (1 - abs(height - z))
                total += weight * lines[z, i, j]
                lines[z, i, j] += weight * push
    return total


@kernel
def _sweep(
    x: np.ndarray, table: np.ndarray, cone: Any, slabs: Any, order: np.ndarray, relaxation: float, reflect: bool
) -> np.ndarray:
    (lower, upper, inverse_norms), bins, moved = slabs, table.shape[1], np.zeros(order.size, np.bool_)
    for turn, i in enumerate(order):
        if i >= 0:
            ray, row = table[i // bins // cone[2], i % bins], i // bins % cone[2]
            length = _lengths(ray, cone, row)
            step = slab_step(length * _visit(x, ray, cone, row, 0.0), lower[i], upper[i], relaxation, reflect)
            if step != 0:
                moved[turn] = True
                _visit(x, ray, cone, row, step * inverse_norms[i] * inverse_norms[i] * length)
    return moved


def cone_sweep(beam: Any, x: np.ndarray, slabs: Any, order: np.ndarray, relaxation: float, reflect: bool) -> Any:
    if beam._turn is not None:
        return NotImplemented
    volume = x.reshape(beam.input_shape).copy()
    moved = _sweep(volume, beam._rays.table, _cone(beam._rays), tuple(slabs), order, relaxation, reflect)
    return volume.reshape(-1), moved
