"""Line integrals by Joseph's method: a ray crosses one line of pixels at a time and interpolates in it.

All functions take a stack of images, which share the rays. The formulas put its slices last, so that one index fetches
a pixel of them all.
"""

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.core.nodes import Node

_MOST_CROSSINGS = 2**24  # that a scatter of several lines holds at once


class Rays(Node):
    """Rays that cross line i of an image at position offset + slope * i, with |slope| <= 1.

    `lengths` has the path from one line to the next. In a parallel beam the rays are whole views of `bins` rays, one
    after another. If they also lie at least a pixel apart, `steps` has each view's step from bin to bin.
    """

    def __init__(self, offsets: Array, slopes: Array, lengths: Array, bins: int | None, steps: Array | None) -> None:
        self.offsets, self.slopes, self.lengths, self.bins, self.steps = offsets, slopes, lengths, bins, steps


def _neighbours(backend: Backend, places: Array, size: int) -> tuple[Array, Array]:
    """The left neighbour in a line padded with one zero before and two after, and the way past it for all slices."""
    places = backend.clip(places + 1, 0.0, size + 1.0)
    left = backend.xp.floor(places)
    return backend.cast(left, backend.xp.int32), (places - left)[..., None]


def _padded(backend: Backend, lines: Array) -> Array:
    return backend.pad(backend.xp.permute_dims(lines, (1, 2, 0)), 1, 1, 2)


@tuned
def forward_project_rays(backend: Backend, lines: Array, rays: Rays, squared: bool) -> Array:
    """(slices, rays): the sum over lines of the interpolated value, or of the `squared` weights times values."""
    (slices, height, width), padded = lines.shape, _padded(backend, lines)

    def add_line(i: Array, sums: Array) -> Array:
        line = backend.row(padded, i)
        left, past = _neighbours(backend, rays.offsets + rays.slopes * backend.cast(i, lines.dtype), width)
        stay, right = ((1 - past) ** 2, past**2) if squared else (1 - past, past)
        return sums + (stay * backend.gather(line, left) + right * backend.gather(line, left + 1))

    return backend.fori_fused(height, add_line, backend.zeros((rays.offsets.shape[0], slices), lines.dtype)).T


@tuned
def back_project_rays(backend: Backend, values: Array, rays: Rays, shape: Shape, flipped: bool) -> Array:
    """The adjoint of `forward_project_rays` for lines of this shape. With `flipped` they are the result's columns."""
    lines = (_scatter if rays.steps is None else _fetch)(backend, values, rays, shape)
    return backend.xp.permute_dims(lines, (2, 1, 0) if flipped else (2, 0, 1))


def _scatter(backend: Backend, values: Array, rays: Rays, shape: Shape) -> Array:
    xp, (height, width), (slices, count) = backend.xp, shape, values.shape
    each = min(max(_MOST_CROSSINGS // (slices * count), 1), backend.scatters_at_once, height)
    trips, size = -(-height // each), each * (width + 3) * slices
    starts, layers = (
        backend.cast(indices, xp.int32) for indices in (backend.arange(each) * (width + 3), backend.arange(slices))
    )

    def fill_band(trip: Array, bands: Array) -> Array:
        along = backend.cast(trip * each + backend.arange(each), values.dtype)
        left, past = _neighbours(backend, rays.offsets + rays.slopes * along[:, None], width)
        at = backend.flat((left + starts[:, None])[..., None] * slices + layers)
        stay, right = (
            backend.scatter_add(size, at + k * slices, backend.flat(way * values.T))
            for k, way in enumerate((1 - past, past))
        )
        return backend.set_row(bands, trip, stay + right)

    bands = backend.fori(trips, fill_band, backend.zeros((trips, size), values.dtype))
    return xp.reshape(bands, (trips * each, width + 3, slices))[:height, 1:-2, :]


def _fetch(backend: Backend, values: Array, rays: Rays, shape: Shape) -> Array:
    """Pixel-driven back-projection. At most two rays of a view touch a pixel, so it needs no scatter."""
    xp, slices, bins, steps = backend.xp, values.shape[0], rays.bins, rays.steps
    assert bins is not None and steps is not None
    views = _padded(backend, xp.reshape(values, (slices, -1, bins)))
    along, across = (backend.cast(backend.arange(size), values.dtype) for size in shape)

    def add_view(v: Array, lines: Array) -> Array:
        view, step = backend.row(views, v), backend.row(steps, v)
        first = backend.row(rays.offsets, v * bins) + backend.row(rays.slopes, v * bins) * along
        left, past = _neighbours(backend, (across[None, :] - first[:, None]) * (1 / step), bins)
        stay, right = (xp.maximum(1 - way * xp.abs(step), 0.0) for way in (past, 1 - past))
        return lines + (stay * backend.gather(view, left) + right * backend.gather(view, left + 1))

    return backend.fori_fused(steps.shape[0], add_view, backend.zeros((*shape, slices), values.dtype))
