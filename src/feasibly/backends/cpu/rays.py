"""Joseph's method for any rays, such as a fan's. Parallel views go to a quicker way.

Lines are padded with one zero before and two after, so a position clamped to them needs no further test.
"""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import TILE, kernel
from feasibly.backends.cpu.lanes import LANES, aligned_zeros, load, neighbours, store
from feasibly.backends.cpu.threads import parts_for, spread
from feasibly.backends.cpu.views import back_project_views, forward_project_views

_LEAST_LAYERS = 4  # from so many slices on, they go side by side in the lanes and share each ray's arithmetic
_BAND = 8  # lines that one ray crosses before the next does, which keeps neighbours' writes to one pixel apart


@kernel
def _forward_project(
    first: int, last: int, lines: np.ndarray, offsets: np.ndarray, slopes: np.ndarray, squared: bool, out: np.ndarray
) -> None:
    real = lines.dtype.type
    one, end, tile = real(1), real(lines.shape[1] - 2), aligned_zeros(3, TILE, lines)
    for start in range(first, last, TILE):
        count = min(TILE, last - start)
        for k in range(count):
            tile[0, k], tile[1, k], tile[2, k] = 0, offsets[start + k], slopes[start + k]
        for i in range(lines.shape[0]):
            for k in range(0, count, LANES):
                places = load(tile, TILE + k) + load(tile, 2 * TILE + k) * real(i) + one
                left, right, past = neighbours(lines, i * lines.shape[1], places, end)
                stay = one - past
                if squared:
                    stay, past = stay * stay, past * past
                store(tile, k, load(tile, k) + (stay * left + past * right))
        for k in range(count):
            out[start + k] = tile[0, k]


@kernel
def _forward_project_layers(
    first: int, last: int, lines: np.ndarray, offsets: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    real = lines.dtype.type
    one, end = real(1), real(lines.shape[1] - 2)
    for top in range(0, len(lines), _BAND):
        for k in range(first, last):
            sums = load(out, k * LANES)
            for i in range(top, min(top + _BAND, len(lines))):
                place = offsets[k] + slopes[k] * real(i) + one
                if 0 < place < end:
                    past, at = place - real(np.int32(place)), (i * lines.shape[1] + np.int32(place)) * LANES
                    sums = sums + ((one - past) * load(lines, at) + past * load(lines, at + LANES))
            store(out, k * LANES, sums)


def _side_by_side(layers: np.ndarray, margins: tuple[int, int] = (0, 0)) -> np.ndarray:
    """Up to LANES arrays as the last axis of one, with zeros around the axis before it."""
    *outer, size = layers.shape[1:]
    out = aligned_zeros(int(np.prod(outer)) * (size + sum(margins)), LANES, layers).reshape(*outer, -1, LANES)
    out[..., margins[0] : margins[0] + size, : len(layers)] = np.moveaxis(layers, 0, -1)
    return out


def forward_project_rays(lines: np.ndarray, rays: Any, squared: bool) -> np.ndarray:
    if rays.bins and not squared:
        return forward_project_views(lines, rays)
    count, geometry = rays.offsets.size, (rays.offsets, rays.slopes)
    out, parts = np.empty((len(lines), count), lines.dtype), parts_for(count * lines.shape[1])
    for start in range(0, len(lines), LANES):
        layers, sums = lines[start : start + LANES], out[start : start + LANES]
        if squared or len(layers) < _LEAST_LAYERS:
            for layer, layer_sums in zip(layers, sums, strict=True):
                padded = np.zeros((layer.shape[0], layer.shape[1] + 3), layer.dtype)
                padded[:, 1:-2] = layer
                spread(_forward_project, count, parts, padded, *geometry, squared, layer_sums)
        else:
            lanes = aligned_zeros(count, LANES, out)
            spread(_forward_project_layers, count, parts, _side_by_side(layers, (1, 2)), *geometry, lanes)
            sums[:] = lanes[:, : len(layers)].T
    return out


@kernel
def _back_project(
    first: int, last: int, values: np.ndarray, offsets: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    real = values.dtype.type
    one, end = real(1), real(out.shape[1] - 2)
    for top in range(first, last, _BAND):
        for k in range(values.size):
            value = values[k]
            for i in range(top, min(top + _BAND, last)):
                place = offsets[k] + slopes[k] * real(i) + one
                if 0 < place < end:
                    left = np.uint64(np.int32(place))
                    right = (place - real(np.int32(place))) * value
                    out[np.uint64(i), left] += value - right
                    out[np.uint64(i), left + np.uint64(1)] += right


@kernel
def _back_project_layers(
    first: int, last: int, values: np.ndarray, offsets: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    real = values.dtype.type
    one, end = real(1), real(out.shape[1] - 2)
    for top in range(first, last, _BAND):
        for k in range(len(values)):
            value = load(values, k * LANES)
            for i in range(top, min(top + _BAND, last)):
                place = offsets[k] + slopes[k] * real(i) + one
                if 0 < place < end:
                    past, at = place - real(np.int32(place)), (i * out.shape[1] + np.int32(place)) * LANES
                    store(out, at, load(out, at) + (one - past) * value)
                    store(out, at + LANES, load(out, at + LANES) + past * value)


def back_project_rays(values: np.ndarray, rays: Any, shape: tuple[int, int], flipped: bool) -> np.ndarray:
    images = np.empty((len(values), *(shape[::-1] if flipped else shape)), values.dtype)
    out, (height, width), geometry = images.swapaxes(1, 2) if flipped else images, shape, (rays.offsets, rays.slopes)
    if rays.bins:
        back_project_views(values, rays, out)
        return images
    parts = parts_for(values.shape[1] * height)
    for start in range(0, len(values), LANES):
        layers, lines = values[start : start + LANES], out[start : start + LANES]
        if len(layers) < _LEAST_LAYERS:
            for layer, layer_lines in zip(layers, lines, strict=True):
                padded = np.zeros((height, width + 3), values.dtype)
                spread(_back_project, height, parts, np.ascontiguousarray(layer), *geometry, padded)
                layer_lines[:] = padded[:, 1:-2]
        else:
            lanes = aligned_zeros(height * (width + 3), LANES, images).reshape(height, -1, LANES)
            spread(_back_project_layers, height, parts, _side_by_side(layers), *geometry, lanes)
            lines[:] = np.moveaxis(lanes[:, 1:-2, : len(layers)], -1, 0)
    return images
