"""The X-ray transform. Parallel beams gather in both directions, so both loops vectorise."""

from typing import Any

import numba
import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.cpu.compiler import TILE, kernel, slab_step, stack_tile
from feasibly.backends.cpu.threads import parts_for, spread

# Lines are padded with one zero before and two after, so a position clamped to them needs no further test.


@kernel
def _copy_lines(first: int, last: int, lines: Array, out: Array) -> None:
    # Sixteen lines together, so that reading a transposed image uses each cache line it loads.
    for start in range(first, last, 16):
        for j in range(lines.shape[1]):
            for i in range(start, min(start + 16, last)):
                out[np.uint64(i), j + 1] = lines[np.uint64(i), j]


def _padded(lines: Array) -> Array:
    out = np.empty((lines.shape[0], lines.shape[1] + 3), lines.dtype)
    out[:, 0] = out[:, -2:] = 0
    if lines.strides[0] < lines.strides[1]:
        spread(_copy_lines, len(lines), parts_for(2 * lines.size), lines, out)
    else:
        out[:, 1:-2] = lines
    return out


@kernel
def _trace(first: int, last: int, lines: Array, offsets: Array, slopes: Array, squared: bool, out: Array) -> None:
    real = lines.dtype.type
    zero, one, end = real(0), real(1), real(lines.shape[1] - 2)
    sums = numba.carray(stack_tile(lines), TILE)
    for start in range(first, last, TILE):
        count = min(TILE, last - start)
        offset, slope = offsets[start : start + count], slopes[start : start + count]
        for k in range(count):
            sums[k] = zero
        for i in range(lines.shape[0]):
            line, along = lines[i], real(i)
            for k in range(count):
                place = offset[k] + slope[k] * along + one
                place = place if place > zero else zero
                place = place if place < end else end
                left = np.uint32(np.int32(place))
                right = place - real(np.int32(place))
                stay = one - right
                if squared:
                    stay, right = stay * stay, right * right
                sums[k] += stay * line[left] + right * line[np.uint64(left) + np.uint64(1)]
        for k in range(count):
            out[start + k] = sums[k]


def trace_rays(lines: Array, rays: Any, squared: bool) -> Array:
    out = np.empty(rays.offsets.size, lines.dtype)
    spread(
        _trace,
        out.size,
        parts_for(out.size * len(lines)),
        _padded(lines),
        rays.offsets,
        rays.slopes,
        squared,
        out,
    )
    return out


@kernel
def _smear_views(first: int, last: int, views: Array, offsets: Array, slopes: Array, steps: Array, out: Array) -> None:
    real = views.dtype.type
    zero, one, end = real(0), real(1), real(views.shape[1] - 2)
    sums = numba.carray(stack_tile(views), TILE)
    for i in range(first, last):
        for start in range(0, out.shape[1], TILE):
            count = min(TILE, out.shape[1] - start)
            for j in range(count):
                sums[j] = zero
            for v in range(views.shape[0]):
                view, step, pace = views[v], abs(steps[v]), one / steps[v]
                origin = real((start - offsets[v] - np.float64(slopes[v]) * i) / steps[v] + 1)
                for j in range(count):
                    place = origin + pace * real(np.int32(j))
                    place = place if place > zero else zero
                    place = place if place < end else end
                    left = np.uint32(np.int32(place))
                    past = (place - real(np.int32(place))) * step
                    stay, right = one - past, one - step + past
                    stay = stay if stay > zero else zero
                    right = right if right > zero else zero
                    sums[j] += stay * view[left] + right * view[np.uint64(left) + np.uint64(1)]
            for j in range(count):
                out[i, start + j] = sums[j]


@kernel
def _smear_each(first: int, last: int, values: Array, offsets: Array, slopes: Array, out: Array) -> None:
    real = values.dtype.type
    one, end = real(1), real(out.shape[1] - 2)
    # Neighbouring rays write to the same pixels. Taking several lines in turn keeps those writes apart.
    for start in range(first, last, 8):
        for k in range(values.size):
            value = values[k]
            for i in range(start, min(start + 8, last)):
                place = offsets[k] + slopes[k] * real(i) + one
                if 0 < place < end:
                    left = np.uint64(np.int32(place))
                    right = (place - real(np.int32(place))) * value
                    out[np.uint64(i), left] += value - right
                    out[np.uint64(i), left + np.uint64(1)] += right


def smear_rays(values: Array, rays: Any, shape: tuple[int, int]) -> Array:
    parts = parts_for(values.size * shape[0])
    if rays.steps is None:
        out = np.zeros((shape[0], shape[1] + 3), values.dtype)
        spread(_smear_each, shape[0], parts, values, rays.offsets, rays.slopes, out)
        return out[:, 1:-2]
    views = _padded(values.reshape(rays.steps.size, -1))
    bins = values.size // len(views)
    out = np.empty(shape, values.dtype)
    spread(
        _smear_views,
        shape[0],
        parts,
        views,
        rays.offsets[::bins].copy(),
        rays.slopes[::bins].copy(),
        rays.steps,
        out,
    )
    return out


@kernel
def _visit(lines: Array, offset: float, slope: float, push: float) -> float:
    """Add `push` along one ray, and return the sum along it from before."""
    total = 0.0
    for i in range(lines.shape[0]):
        place = offset + slope * i
        left = int(np.floor(place))
        for j, weight in ((left, 1 + left - place), (left + 1, place - left)):
            if 0 <= j < lines.shape[1]:
                total += weight * lines[i, j]
                lines[i, j] += weight * push
    return total


@kernel
def _sweep(
    image: Array,
    steep: Any,
    flat: Any,
    places: Array,
    slabs: Any,
    order: Array,
    relaxation: float,
    reflect: bool,
) -> Array:
    lower, upper, inverse_norms = slabs
    moved = np.zeros(order.size, np.bool_)
    for turn, i in enumerate(order):
        if i >= 0:
            is_steep = places[i] < steep[0].size
            offsets, slopes, lengths = steep if is_steep else flat
            k = places[i] if is_steep else places[i] - steep[0].size
            view = image[::1, ::1] if is_steep else image.T[::1, ::1]
            value = lengths[k] * _visit(view, offsets[k], slopes[k], 0.0)
            step = slab_step(value, lower[i], upper[i], relaxation, reflect)
            if step != 0:
                moved[turn] = True
                _visit(view, offsets[k], slopes[k], step * inverse_norms[i] * inverse_norms[i] * lengths[k])
    return moved


def ray_sweep(xray: Any, x: Array, slabs: Any, order: Array, relaxation: float, reflect: bool) -> Any:
    image = x.reshape(xray.input_shape).copy()
    steep, flat = ((rays.offsets, rays.slopes, rays.lengths) for rays in xray._rays)
    moved = _sweep(image, steep, flat, xray._places, tuple(slabs), order, relaxation, reflect)
    return image.reshape(-1), moved
