"""The X-ray transform of slices: its geometry."""

import functools
import math
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.backends.selector import Neutral, to_host
from feasibly.core.checks import as_between, as_count, as_data, as_shape
from feasibly.core.nodes import attach
from feasibly.core.vectors import dot
from feasibly.operators.base import Operator
from feasibly.operators.rays import Rays, back_project_rays, forward_project_rays
from feasibly.operators.slabs import Bounds


@tuned
def ray_sweep(backend: Backend, xray: "XRay", *sweep: Any) -> Any:
    return NotImplemented


def as_angles(angles: Any) -> np.ndarray:
    turns = to_host(as_data("angles", angles, real=True)).astype(np.float64).view(Neutral)
    if turns.ndim != 1 or not turns.size:
        raise ValueError(f"angles must be a list with one for each view, not of shape {turns.shape}")
    return turns


def fan_lines(angles: np.ndarray, places: np.ndarray, source: float, detector: float) -> tuple[np.ndarray, np.ndarray]:
    """The normal and the distance, as `crossings` takes them, of the ray to each place on the detector in each view."""
    tilts = np.arctan(places / detector)
    return angles[:, None] - tilts, source * np.sin(tilts)


def crossings(shape: Shape, normals: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each line x cos(normal) + y sin(normal) = distance: whether it is steep, and its offset and slope.

    A steep one crosses row i of the image at offset + slope * i, and another crosses column i there.
    """
    cos, sin, top, right = np.cos(normals), np.sin(normals), (shape[0] - 1) / 2, (shape[1] - 1) / 2
    steep = np.abs(cos) >= np.abs(sin)
    lead, other, middle, start = (
        np.where(steep, *pair) for pair in ((cos, -sin), (sin, -cos), (right, top), (top, right))
    )
    return steep, middle + distances * (1 / lead) - start * (other / lead), other / lead


class XRay(Operator):
    """Line integrals through an image, without a stored matrix. The adjoint is exact.

    The output is a sinogram of shape (views, bins), or (views, slices, bins) for a stack. In a parallel beam the
    bin coordinate is ``x cos(angle) + y sin(angle)``, with x to the right and y up from the image's centre. Lengths
    are in pixels. This is the convention and the model of ASTRA's 2-D ``linear`` projector.

    Parameters
    ----------
    shape : tuple of int
        (rows, columns); or (slices, rows, columns) for a stack, whose slices all have the same rays.
    angles : array
        One for each view, in radians.
    bins : int, optional
        The image's larger side by default.
    center : float, optional
        The bin onto which the axis projects, counted from 0; ``(bins - 1) / 2`` by default.
    spacing : float
        The width of a bin.
    fan : (float, float), optional
        For a fan beam and a flat detector, the distances from the source to the axis and to the detector.
        At angle 0 the source is below the image.

    Examples
    --------
    >>> fs.operators.XRay((2, 2), [0.0]) @ [[1, 2], [3, 4]]
    array([[4., 6.]])
    """

    def __init__(
        self,
        shape: Shape,
        angles: Any,
        *,
        bins: int | None = None,
        center: float | None = None,
        spacing: float = 1.0,
        fan: tuple[float, float] | None = None,
    ) -> None:
        self.input_shape = as_shape(shape)
        if len(self.input_shape) not in (2, 3):
            raise ValueError(f"shape must be (rows, columns) or (slices, rows, columns), not {self.input_shape}")
        plane, self._slices = self.input_shape[-2:], math.prod(self.input_shape[:-2])
        self.angles = as_angles(angles)
        count = max(plane) if bins is None else as_count("bins", bins)
        self.output_shape = (self.angles.size, *self.input_shape[:-2], count)
        if max(math.prod(plane), self.angles.size * count) >= 2**31 or max(*plane, count) > 2**20:
            raise ValueError(
                f"an image of {self.input_shape} with a sinogram of {self.output_shape} is too large: each may "
                "have fewer than 2**31 entries a slice, and at most 2**20 along a side"
            )
        middle = (count - 1) / 2 if center is None else as_between("center", center, -math.inf, math.inf)
        spacing = as_between("spacing", spacing, 0, math.inf)
        normals, distances = np.asarray(self.angles)[:, None], (np.arange(count) - middle) * spacing
        if fan is not None:
            source = as_between("fan's distance to the axis", fan[0], math.hypot(*plane) / 2, math.inf)
            detector = as_between("fan's distance to the detector", fan[1], 0, math.inf)
            normals, distances = fan_lines(normals[:, 0], distances, source, detector)
        self.geometry = middle, spacing, None if fan is None else (float(fan[0]), float(fan[1]))
        self._rays, self._places, self._members = _lay_out(plane, normals, distances, spacing if fan is None else None)

    def _bind(self, backend: Backend, real: DType) -> Operator:
        # All that depends on the geometry is in the arrays, so a compiled solve serves any of one shape.
        rays = tuple(attach(backend, group, real) for group in self._rays)
        return attach(backend, self, real, geometry=None, angles=None, _rays=rays)

    def _integrate(self, x: Array, squared: bool) -> Array:
        """From any stack of slices to (views, slices, bins)."""
        backend, xp, unit = self._backend, self._backend.xp, self._rays[0].bins or 1
        stack = xp.reshape(x, (-1, *self.input_shape[-2:]))
        sums = [
            forward_project_rays(backend, lines, rays, squared) * (rays.lengths**2 if squared else rays.lengths)
            for lines, rays in zip((stack, xp.permute_dims(stack, (0, 2, 1))), self._rays, strict=True)
            if rays.offsets.shape[0]
        ]
        units = xp.concat([xp.permute_dims(xp.reshape(group, (group.shape[0], -1, unit)), (1, 0, 2)) for group in sums])
        ordered = xp.reshape(backend.gather(units, self._places), (self.output_shape[0], -1, stack.shape[0], unit))
        return xp.reshape(xp.permute_dims(ordered, (0, 2, 1, 3)), (self.output_shape[0], stack.shape[0], -1))

    def _back_project(self, y: Array) -> Array:
        backend, xp, unit, shape = self._backend, self._backend.xp, self._rays[0].bins or 1, self.input_shape[-2:]
        slices = self._slices
        units = xp.permute_dims(xp.reshape(y, (self.output_shape[0], slices, -1, unit)), (0, 2, 1, 3))
        units, images = xp.reshape(units, (-1, slices, unit)), []
        for flipped, rays, members in zip((False, True), self._rays, self._members, strict=True):
            if members.shape[0]:
                values = xp.reshape(xp.permute_dims(backend.gather(units, members), (1, 0, 2)), (slices, -1))
                images.append(
                    back_project_rays(backend, values * rays.lengths, rays, shape[::-1] if flipped else shape, flipped)
                )
        for other in images[1:]:
            images[0] += other
        return xp.reshape(images[0], self.input_shape)

    def _forward(self, x: Array) -> Array:
        sinogram = self._backend.by_parts(functools.partial(self._backend.jit(_line_integrals), self), x)
        return self._backend.xp.reshape(sinogram, self.output_shape)

    def _adjoint(self, y: Array) -> Array:
        return self._backend.by_parts(functools.partial(self._backend.jit(XRay._back_project), self), y)

    def _row_squares(self, real: DType) -> Array:
        backend, plane = self._backend, self.input_shape[-2:]
        each = self._integrate(backend.full(plane, 1.0, real), squared=True)
        squares = backend.flat(backend.xp.broadcast_to(each, (each.shape[0], self._slices, each.shape[2])))
        # A ray that misses the image by less than the rounding of its position is a zero row too.
        graze = 4 * backend.eps(real) * max(plane)
        return backend.widen(backend.xp.where(squares > graze**2, squares, 0.0))

    def _norm_squared(self, real: DType) -> Array:
        """From a flat image, which is near the leading singular vector."""
        plane = self.input_shape[-2:]
        sums = self._integrate(self._backend.full(plane, 1.0, real), squared=False)
        return dot(self._backend, sums, sums) / math.prod(plane)

    def _entrywise(self, power: float, real: DType) -> Operator | None:
        return self if power == 1 else None

    def _profile(self, power: float, real: DType) -> Operator:
        return self._bind(self._backend, real)

    def _block(self, index: int, count: int) -> tuple[Operator, Any] | None:
        if not isinstance(self.angles, np.ndarray):
            return None  # it has been through a compiler, and its angles may not be known
        views, *_, bins = self.output_shape
        rows = np.arange(self.shape[0]).reshape(views, -1)[index::count].reshape(-1)
        if not rows.size:
            return self, rows
        center, spacing, fan = self.geometry
        angles = self.angles[index::count]
        block = self._remember(
            (index, count),
            lambda: XRay(self.input_shape, angles, bins=bins, center=center, spacing=spacing, fan=fan),
        )
        return block, rows

    def _sweep(self, x: Array, bounds: Bounds, order: Array, relaxation: float, reflect: bool) -> Any:
        return ray_sweep(self._backend, self, x, bounds, order, relaxation, reflect)


def _line_integrals(xray: XRay, x: Array) -> Array:
    """A function of its own, so that a compiler knows its loops again outside a compiled solve."""
    return xray._integrate(x, squared=False)


def _lay_out(shape: Shape, normals: Any, distances: Any, spacing: float | None) -> tuple[Any, Array, Any]:
    """Sort the lines into those that cross rows and columns.

    Returns both groups, each unit's place in the two joined, and the members of each. A unit is a ray, or a whole view
    if its rays are parallel and have a `spacing`.
    """
    bins = None if spacing is None else distances.size
    steep, offsets, slopes = (array.reshape(normals.size, -1) for array in crossings(shape, normals, distances))
    lead = np.where(steep, np.cos(normals).reshape(-1, 1), -np.sin(normals).reshape(-1, 1))
    groups, members = [], []
    for chosen in (steep[:, 0], ~steep[:, 0]):
        starts, pace = offsets[chosen], 1 / lead[chosen]
        steps = None if spacing is None or spacing < 1 else (spacing * pace[:, 0]).view(Neutral)
        tables = starts, slopes[chosen], np.abs(pace)
        each = (np.broadcast_to(table, starts.shape).flatten().view(Neutral) for table in tables)
        groups.append(Rays(next(each), next(each), next(each), bins, steps))
        members.append(np.flatnonzero(chosen).astype(np.int32).view(Neutral))
    places = np.argsort(np.concatenate(members), kind="stable").astype(np.int32).view(Neutral)
    return tuple(groups), places, tuple(members)
