"""The two-dimensional X-ray transform: its geometry."""

import math
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.backends.selector import Neutral, to_host
from feasibly.core.checks import as_between, as_count, as_data, as_shape
from feasibly.core.nodes import attach
from feasibly.core.vectors import dot
from feasibly.operators.base import Operator
from feasibly.operators.rays import Rays, smear_rays, trace_rays
from feasibly.operators.slabs import Bounds


@tuned
def ray_sweep(backend: Backend, xray: "XRay", *sweep: Any) -> Any:
    return NotImplemented


class XRay(Operator):
    """Line integrals through an image, without a stored matrix. The adjoint is exact.

    The output is a sinogram of shape (views, bins). In a parallel beam the bin coordinate is
    ``x cos(angle) + y sin(angle)``, with x to the right and y up from the image's centre. Lengths are in
    pixels. This is the convention and the model of ASTRA's 2-D ``linear`` projector.

    Parameters
    ----------
    shape : (int, int)
        The image's rows and columns.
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
        if len(self.input_shape) != 2:
            raise ValueError(f"shape must be (rows, columns), not {self.input_shape}")
        self.angles = to_host(as_data("angles", angles, real=True)).astype(np.float64).view(Neutral)
        if self.angles.ndim != 1 or not self.angles.size:
            raise ValueError(f"angles must be a list with one for each view, not of shape {self.angles.shape}")
        count = max(self.input_shape) if bins is None else as_count("bins", bins)
        self.output_shape = (self.angles.size, count)
        if max(self.shape) >= 2**31 or max(*self.input_shape, count) > 2**20:
            raise ValueError(
                f"an image of {self.input_shape} with a sinogram of {self.output_shape} is too large: each may "
                "have fewer than 2**31 entries, and at most 2**20 along a side"
            )
        middle = (count - 1) / 2 if center is None else as_between("center", center, -math.inf, math.inf)
        spacing = as_between("spacing", spacing, 0, math.inf)
        normals, distances = np.asarray(self.angles)[:, None], (np.arange(count) - middle) * spacing
        if fan is not None:
            source = as_between("fan's distance to the axis", fan[0], math.hypot(*self.input_shape) / 2, math.inf)
            tilts = np.arctan(distances / as_between("fan's distance to the detector", fan[1], 0, math.inf))
            normals, distances = normals - tilts, source * np.sin(tilts)
        self.geometry = middle, spacing, None if fan is None else (float(fan[0]), float(fan[1]))
        self._rays, self._places, self._members = _lay_out(
            self.input_shape, normals, distances, spacing if fan is None and spacing >= 1 else None
        )

    def _bind(self, backend: Backend, real: Any) -> Operator:
        # All that depends on the geometry is in the arrays, so a compiled solve serves any of one shape.
        return attach(backend, self, real, geometry=None, angles=None)

    def _integrate(self, x: Array, squared: bool) -> Array:
        backend = self._backend
        sums = [
            trace_rays(backend, lines, rays, squared) * (rays.lengths**2 if squared else rays.lengths)
            for lines, rays in zip((x, x.T), self._rays, strict=True)
            if rays.offsets.shape[0]
        ]
        return backend.xp.reshape(backend.gather(backend.xp.concat(sums), self._places), self.output_shape)

    def _smear(self, y: Array) -> Array:
        backend, (rows, columns) = self._backend, self.input_shape
        images = []
        for flipped, rays, members in zip((False, True), self._rays, self._members, strict=True):
            if members.shape[0]:
                values = backend.gather(backend.flat(y), members) * rays.lengths
                lines = smear_rays(backend, values, rays, (columns, rows) if flipped else (rows, columns))
                images.append(lines.T if flipped else lines)
        return sum(images[1:], images[0])

    def _forward(self, x: Array) -> Array:
        return self._backend.by_parts(lambda part: self._integrate(part, squared=False), x)

    def _adjoint(self, y: Array) -> Array:
        return self._backend.by_parts(self._smear, y)

    def _row_squares(self, real: Any) -> Array:
        backend = self._backend
        squares = backend.flat(self._integrate(backend.full(self.input_shape, 1.0, real), squared=True))
        # A ray that misses the image by less than the rounding of its position is a zero row too.
        graze = 4 * backend.eps(real) * max(self.input_shape)
        return backend.widen(backend.xp.where(squares > graze**2, squares, 0.0))

    def _norm_squared(self, real: Any) -> Array:
        """From a flat image, which is near the leading singular vector."""
        sums = self._forward(self._backend.full(self.input_shape, 1.0, real))
        return dot(self._backend, sums, sums) / self.shape[1]

    def _entrywise(self, power: float, real: Any) -> Operator | None:
        return self if power == 1 else None

    def _profile(self, power: float, real: Any) -> Operator:
        return self._bind(self._backend, real)

    def _block(self, index: int, count: int) -> tuple[Operator, Any] | None:
        if not isinstance(self.angles, np.ndarray):
            return None  # it has been through a compiler, and its angles may not be known
        views, bins = self.output_shape
        rows = np.arange(views * bins).reshape(views, bins)[index::count].reshape(-1)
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


def _lay_out(shape: Shape, normals: Any, distances: Any, spacing: float | None) -> tuple[Any, Array, Any]:
    """Sort the lines x cos(normal) + y sin(normal) = distance into those that cross rows and columns.

    Returns both groups, each ray's place in the two joined, and the members of each.
    """
    cos, sin, distances = np.broadcast_arrays(np.cos(normals), np.sin(normals), distances)
    top, right = (shape[0] - 1) / 2, (shape[1] - 1) / 2
    steep = np.abs(cos) >= np.abs(sin)
    groups, members = [], []
    for chosen, lead, other, middle, start in (
        (steep, cos, sin, right, top),
        (~steep, -sin, -cos, top, right),
    ):
        pace, slopes = 1 / lead[chosen], other[chosen] / lead[chosen]
        offsets = middle + distances[chosen] * pace - start * slopes
        steps = None if spacing is None else (spacing * pace[:: cos.shape[1]]).view(Neutral)
        groups.append(Rays(offsets.view(Neutral), slopes.view(Neutral), np.abs(pace).view(Neutral), steps))
        members.append(np.flatnonzero(chosen).astype(np.int32).view(Neutral))
    places = np.argsort(np.concatenate(members), kind="stable").astype(np.int32).view(Neutral)
    return tuple(groups), places, tuple(members)
