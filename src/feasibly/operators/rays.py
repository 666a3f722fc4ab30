"""Line integrals by Joseph's method: a ray crosses one line of pixels at a time and interpolates in it."""

from typing import NamedTuple

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend, tuned


class Rays(NamedTuple):
    """Rays that cross line i of an image at position offset + slope * i, with |slope| <= 1."""

    offsets: Array
    slopes: Array
    lengths: Array  # the path from one line to the next
    #: For parallel beams whose rays lie at least a pixel apart: how the offset grows from bin to bin, for
    #: each view. The rays are then whole views, one after another.
    steps: Array | None


def _neighbours(backend: Backend, places: Array, size: int) -> tuple[Array, Array]:
    """The left neighbour in a line padded with one zero before and two after, and the way past it."""
    places = backend.clip(places + 1, 0.0, size + 1.0)
    left = backend.xp.floor(places)
    return backend.cast(left, backend.xp.int32), places - left


@tuned
def trace_rays(backend: Backend, lines: Array, rays: Rays, squared: bool) -> Array:
    """The sum over lines of the interpolated value, or with `squared` of the squared weights times values."""
    padded = backend.pad(lines, 1, 1, 2)

    def add_line(i: Array, sums: Array) -> Array:
        line = backend.row(padded, i)
        left, past = _neighbours(backend, rays.offsets + rays.slopes * backend.cast(i, lines.dtype), lines.shape[1])
        stay, right = ((1 - past) ** 2, past**2) if squared else (1 - past, past)
        return sums + (stay * backend.gather(line, left) + right * backend.gather(line, left + 1))

    return backend.fori(lines.shape[0], add_line, backend.zeros(rays.offsets.shape, lines.dtype))


@tuned
def smear_rays(backend: Backend, values: Array, rays: Rays, shape: tuple[int, int]) -> Array:
    """The adjoint of `trace_rays`."""
    if rays.steps is not None:
        return _gather_views(backend, values, rays, rays.steps, shape)
    xp = backend.xp

    def fill_line(i: Array, lines: Array) -> Array:
        left, past = _neighbours(backend, rays.offsets + rays.slopes * backend.cast(i, values.dtype), shape[1])
        shares = xp.concat([(1 - past) * values, past * values])
        return backend.set_row(lines, i, backend.scatter_add(shape[1] + 3, xp.concat([left, left + 1]), shares)[1:-2])

    return backend.fori(shape[0], fill_line, backend.zeros(shape, values.dtype))


def _gather_views(backend: Backend, values: Array, rays: Rays, steps: Array, shape: tuple[int, int]) -> Array:
    """At most two rays of a view touch a pixel, so each pixel can fetch its own shares."""
    xp = backend.xp
    views = backend.pad(xp.reshape(values, (steps.shape[0], -1)), 1, 1, 2)
    bins = views.shape[1] - 3
    along, across = (backend.cast(backend.arange(size), values.dtype) for size in shape)

    def add_view(v: Array, lines: Array) -> Array:
        view, step = backend.row(views, v), backend.row(steps, v)
        first = backend.row(rays.offsets, v * bins) + backend.row(rays.slopes, v * bins) * along
        left, past = _neighbours(backend, (across[None, :] - first[:, None]) * (1 / step), bins)
        stay, right = (xp.maximum(1 - way * xp.abs(step), 0.0) for way in (past, 1 - past))
        return lines + (stay * backend.gather(view, left) + right * backend.gather(view, left + 1))

    return backend.fori(steps.shape[0], add_view, backend.zeros(shape, values.dtype))
