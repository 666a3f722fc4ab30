"""A sequential sweep over the rays of one slice."""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import kernel, slab_step


@kernel
def _visit(lines: np.ndarray, offset: float, slope: float, push: float) -> float:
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
    image: np.ndarray,
    steep: Any,
    flat: Any,
    places: np.ndarray,
    unit: int,
    slabs: Any,
    order: np.ndarray,
    relaxation: float,
    reflect: bool,
) -> np.ndarray:
    lower, upper, inverse_norms = slabs
    moved = np.zeros(order.size, np.bool_)
    for turn, i in enumerate(order):
        if i >= 0:
            place = places[i // unit] * unit + i % unit
            is_steep = place < steep[0].size
            offsets, slopes, lengths = steep if is_steep else flat
            k = place if is_steep else place - steep[0].size
            view = image[::1, ::1] if is_steep else image.T[::1, ::1]
            value = lengths[k] * _visit(view, offsets[k], slopes[k], 0.0)
            step = slab_step(value, lower[i], upper[i], relaxation, reflect)
            if step != 0:
                moved[turn] = True
                _visit(view, offsets[k], slopes[k], step * inverse_norms[i] * inverse_norms[i] * lengths[k])
    return moved


def ray_sweep(xray: Any, x: np.ndarray, slabs: Any, order: np.ndarray, relaxation: float, reflect: bool) -> Any:
    if len(xray.input_shape) > 2:
        return NotImplemented
    image, unit = x.reshape(xray.input_shape).copy(), xray._rays[0].bins or 1
    steep, flat = ((rays.offsets, rays.slopes, rays.lengths) for rays in xray._rays)
    moved = _sweep(image, steep, flat, xray._places, unit, tuple(slabs), order, relaxation, reflect)
    return image.reshape(-1), moved
