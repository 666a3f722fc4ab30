"""The X-ray transform in a cone beam: its geometry."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend, tuned
from feasibly.backends.selector import Neutral
from feasibly.core.checks import as_between, as_count, as_shape
from feasibly.core.nodes import attach
from feasibly.core.vectors import dot
from feasibly.operators.base import Operator
from feasibly.operators.cone_rays import LEAST_SCALE, ConeRays, back_project_cone, forward_project_cone
from feasibly.operators.resampling import Resampling, spanned
from feasibly.operators.slabs import Bounds
from feasibly.operators.xray import as_angles, crossings, fan_lines

_GROUPS = (8, 4, 2, 1)  # lines that share a height: as many as the steepest ray crosses within one slice


@tuned
def cone_sweep(backend: Backend, beam: "ConeBeam", *sweep: Any) -> Any:
    return NotImplemented


class _Geometry(NamedTuple):
    source: float  # the distance to the axis
    scale: float  # a bin's width at the axis
    center: float
    level: float
    plane: float
    roll: float

    def upright(self, rows: Any, bins: Any) -> tuple[np.ndarray, np.ndarray]:
        """Where the detector's pixels lie on one that is not rolled."""
        down, across = np.ix_(np.subtract(rows, self.level), np.subtract(bins, self.center))
        cos, sin = math.cos(self.roll), math.sin(self.roll)
        return self.level + down * cos + across * sin, self.center + across * cos - down * sin

    def heights(self, rows: Any, bins: Any) -> np.ndarray:
        """Where the detector's rows cross these bins of one that is not rolled."""
        down, across = np.ix_(np.subtract(rows, self.level), np.subtract(bins, self.center))
        return self.level + down / math.cos(self.roll) + across * math.tan(self.roll)

    def aimed(self, rays: ConeRays, rows: range) -> ConeRays:
        """The rays of these rows of an upright detector."""
        level, plane = np.array(self.level - rows.start), np.array(self.plane)
        return rays._replace(level=level.view(Neutral), plane=plane.view(Neutral), rows=len(rows))


def _tables(plane: Shape, angles: np.ndarray, geometry: _Geometry, bins: range) -> tuple[np.ndarray, np.ndarray]:
    """Those of `ConeRays`."""
    (source, scale, center, *_), (top, right) = geometry, (np.array(plane) - 1) / 2
    steep, offsets, slopes = crossings(plane, *fan_lines(angles, (np.array(bins) - center) * scale, source, source))
    cos, sin = np.cos(angles), np.sin(angles)
    across = np.stack([-sin, cos, top * sin - right * cos], axis=1)
    scales = np.stack([-cos, -sin, source + top * cos + right * sin], axis=1) * (scale / source)
    by_line, by_place = (np.where(steep, scales[:, [k]], scales[:, [1 - k]]) for k in (0, 1))
    table = np.stack([steep, offsets, slopes, scales[:, [2]] + by_place * offsets, by_line + by_place * slopes], axis=2)
    return table.view(Neutral), np.stack([across + (center - bins.start) * scales, scales], axis=1).view(Neutral)


class ConeBeam(Operator):
    """Line integrals from a source on a circle to a flat detector, without a stored matrix. The adjoint is exact.

    The output has the shape (views, rows, bins). Lengths are in voxels, which are cubes. The axis runs through the
    middle of each slice, and slices run the same way as rows. In the source's plane this is the fan beam of `XRay`.

    Parameters
    ----------
    shape : tuple of int
        (slices, height, width).
    angles : array
        One for each view, in radians.
    cone : (float, float)
        The distances from the source to the axis and to the detector.
    rows, bins : int, optional
        By default the number of slices, and a slice's larger side.
    spacing : float
        The side of the detector's square pixels.
    center, level : float, optional
        The bin and the row of the ray that meets the axis at a right angle, counted from 0; the middle by default.
    plane : float, optional
        The slice that this ray lies in; the middle by default.
    roll : float
        Radians by which the detector is turned about this ray. The axis's shadow leans by ``tan(roll)`` bins a row.

    Examples
    --------
    >>> (fs.operators.ConeBeam((1, 2, 2), [0.0], cone=(1e6, 1e6)) @ [[[1, 2], [3, 4]]]).round(4)
    array([[[4., 6.]]])
    """

    _rays: ConeRays
    _turn: Resampling | None = None  # made on binding: it is large, and a beam may be used only in parts
    _reach = 1  # of the interpolation on a rolled detector
    _windows: Any = None  # on a mesh: the rows that see each device's slab

    def __init__(
        self,
        shape: Shape,
        angles: Any,
        *,
        cone: tuple[float, float],
        rows: int | None = None,
        bins: int | None = None,
        spacing: float = 1.0,
        center: float | None = None,
        level: float | None = None,
        plane: float | None = None,
        roll: float = 0.0,
    ) -> None:
        self.input_shape, self.angles = as_shape(shape), as_angles(angles)
        if len(self.input_shape) != 3:
            raise ValueError(f"shape must be (slices, height, width), not {self.input_shape}")
        slices, *sides = self.input_shape
        rows = slices if rows is None else as_count("rows", rows)
        bins = max(sides) if bins is None else as_count("bins", bins)
        self.output_shape = self.angles.size, rows, bins
        if max(math.prod(sides), max(self.angles.size, rows) * bins) >= 2**30 or max(*shape, rows, bins) > 2**20:
            raise ValueError(
                f"a volume of {self.input_shape} with views of {self.output_shape} is too large: a slice, a view and "
                "a row of all views may each have fewer than 2**30 entries, and at most 2**20 along a side"
            )
        if np.shape(cone) != (2,):
            raise ValueError(f"cone must be the source's two distances, to the axis and to the detector, not {cone!r}")
        source = as_between("cone's distance to the axis", cone[0], math.hypot(*sides) / 2, math.inf)
        detector = as_between("cone's distance to the detector", cone[1], 0, math.inf)
        center, level, plane = (
            (count - 1) / 2 if place is None else as_between(name, place, -(2**20), 2**20)
            for name, place, count in (("center", center, bins), ("level", level, rows), ("plane", plane, slices))
        )
        scale = as_between("spacing", spacing, 0, math.inf) * source / detector
        roll = as_between("roll", roll, -math.pi / 4, math.pi / 4)
        self.geometry = _Geometry(source, scale, center, level, plane, roll)
        down, across = self.geometry.upright([0, rows - 1], [0, bins - 1])
        self._bins = spanned(across, self._reach) if roll else range(bins)
        table, cameras = _tables(self.input_shape[1:], np.asarray(self.angles), self.geometry, self._bins)
        climb = np.abs(table[..., 4]).max() * np.abs(down - self.geometry.level).max()
        group = next(count for count in _GROUPS if count * climb <= 1 or count == 1)
        self._rays = self.geometry.aimed(
            ConeRays(table, cameras, None, None, 0, group), self._read(self.geometry, rows)
        )

    def _read(self, geometry: _Geometry, rows: int) -> range:
        """The rows of an upright detector that so many rows are made from."""
        return spanned(geometry.heights([0, rows - 1], self._bins), self._reach) if geometry.roll else range(rows)

    def _resampling(self) -> Resampling:
        (views, rows, bins), geometry = self.output_shape, self.geometry
        down, (_, across) = geometry.heights(range(rows), self._bins), geometry.upright(range(rows), range(bins))
        read = self._read(geometry, rows)
        return Resampling(
            (views, len(read), len(self._bins)), down - read.start, across - self._bins.start, self._reach
        )

    def _part(self, slices: range, rows: range) -> "ConeBeam":
        """The block of the matrix from these slices to these rows."""
        (views, _, bins), whole = self.output_shape, self.geometry
        geometry = whole._replace(level=whole.level - rows.start, plane=whole.plane - slices.start)
        return self._replace(
            input_shape=(len(slices), *self.input_shape[1:]),
            output_shape=(views, len(rows), bins),
            geometry=geometry,
            _rays=geometry.aimed(self._rays, self._read(geometry, len(rows))),
        )

    def _heights(self, slices: range) -> np.ndarray:
        """Bounds on how many rows past the source's level these slices are seen."""
        source, scale, _, _, plane, _ = self.geometry
        reach = math.hypot(*self.input_shape[1:]) / 2 + 1 + self._rays.group
        scales = np.maximum(scale * (1 + np.array([[-reach], [reach]]) / source), LEAST_SCALE)
        heights = (np.array([slices.start - 1, slices.stop]) - plane) / scales
        return np.array([heights.min(), heights.max()])

    def _rows_seeing(self, slices: range) -> range:
        (_, rows, bins), (_, _, center, level, _, roll) = self.output_shape, self.geometry
        taps = self._reach * (bool(roll) + abs(math.tan(roll)))
        slack = taps + abs(math.sin(roll)) * max(abs(center), abs(bins - 1 - center))
        low, high = level + (self._heights(slices) + np.array([-slack, slack])) / math.cos(roll)
        return range(max(math.ceil(low), 0), min(math.floor(high) + 1, rows))

    def _bind(self, backend: Backend, real: DType) -> Operator:
        # All that depends on the geometry is in the arrays, so a compiled solve serves any of one shape.
        turn = self._remember("turn", self._resampling) if self.geometry and self.geometry.roll else self._turn
        parts = {"_rays": attach(backend, self._rays, real), "_turn": turn and turn._bind(backend, real)}
        beam, (depth, rest) = self, divmod(self.input_shape[0], backend.slabs)
        if backend.slabs > 1 and not rest and isinstance(self.angles, np.ndarray):
            beam = self._replace(_windows=self._windows_of(depth))
        return attach(backend, beam, real, geometry=None, angles=None, _bins=None, **parts)

    def _windows_of(self, depth: int) -> Array:
        slabs, rows = (range(at, at + depth) for at in range(0, self.input_shape[0], depth)), self._rays.rows
        lows, highs = np.clip([self._heights(slab) + float(self._rays.level) for slab in slabs], 0, rows - 1).T
        width = int(np.max(np.floor(highs) - np.floor(lows))) + 1
        starts = np.minimum(lows.astype(int), rows - width)
        return (starts[:, None] + np.arange(width)).astype(np.int32).view(Neutral)

    def _of_slab(self, index: Array) -> tuple[Array, ConeRays]:
        """The rows that see one device's slab, and their rays."""
        backend, rays = self._backend, self._rays
        rows, first = backend.row(self._windows, index), index * (self.input_shape[0] // backend.slabs)
        level = rays.level - backend.cast(rows[0], rays.level.dtype)
        plane = rays.plane - backend.cast(first, rays.plane.dtype)
        return rows, rays._replace(level=level, plane=plane, rows=rows.shape[0])

    def _upright(self, x: Array, squared: bool) -> Array:
        backend, (views, bins, _) = self._backend, self._rays.table.shape
        if self._windows is None:
            return forward_project_cone(backend, x, self._rays, squared)

        def part(index: Array, slab: Array) -> Array:
            rows, rays = self._of_slab(index)
            blank = backend.zeros((views, self._rays.rows, bins), x.dtype)
            return backend.add_at(blank, (slice(None), rows), forward_project_cone(backend, slab, rays, squared))

        return backend.sum_over_slabs(part, x)

    def _integrate(self, x: Array) -> Array:
        sums = self._upright(x, squared=False)
        return sums if self._turn is None else self._turn._forward(sums)

    def _back_project(self, y: Array) -> Array:
        backend, y = self._backend, y if self._turn is None else self._turn._adjoint(y)
        if self._windows is None:
            return back_project_cone(backend, y, self._rays, self.input_shape)

        def part(index: Array) -> Array:
            (rows, rays), (slices, *sides) = self._of_slab(index), self.input_shape
            return back_project_cone(backend, backend.xp.take(y, rows, axis=1), rays, (slices // backend.slabs, *sides))

        return backend.join_slabs(part)

    def _forward(self, x: Array) -> Array:
        return self._backend.by_parts(functools.partial(self._backend.jit(ConeBeam._integrate), self), x)

    def _adjoint(self, y: Array) -> Array:
        return self._backend.by_parts(functools.partial(self._backend.jit(ConeBeam._back_project), self), y)

    def _row_squares(self, real: DType) -> Array:
        """A rolled detector's ray mixes four upright ones, and is given the same mix of their norms."""
        backend, xp = self._backend, self._backend.xp
        squares = self._upright(backend.full(self.input_shape, 1.0, real), squared=True)
        squares = backend.flat(squares if self._turn is None else self._turn._forward(xp.sqrt(squares)) ** 2)
        # A ray that misses the volume by less than the rounding of its position is a zero row too.
        graze = 4 * backend.eps(real) * max(self.input_shape)
        return backend.widen(xp.where(squares > graze**2, squares, 0.0))

    def _norm_error(self) -> float:
        return 1.0 if self._turn is None else 2.0

    def _norm_squared(self, real: DType) -> Array:
        """From a flat volume, which is near the leading singular vector."""
        sums = self._integrate(self._backend.full(self.input_shape, 1.0, real))
        return dot(self._backend, sums, sums) / float(self.shape[1])

    def _entrywise(self, power: float, real: DType) -> Operator | None:
        return self if power == 1 else None

    def _profile(self, power: float, real: DType) -> Operator:
        return self._bind(self._backend, real)

    def _block(self, index: int, count: int) -> tuple[Operator, Any] | None:
        if not isinstance(self.angles, np.ndarray):
            return None  # it has been through a compiler, and its angles may not be known
        rows = np.arange(self.shape[0]).reshape(self.angles.size, -1)[index::count]
        if not rows.size:
            return self, rows.reshape(-1)

        def block() -> Operator:
            tables = {name: getattr(self._rays, name)[index::count].copy() for name in ("table", "cameras")}
            shape, rays = (len(rows), *self.output_shape[1:]), self._rays._replace(**tables)
            return self._replace(angles=self.angles[index::count], output_shape=shape, _rays=rays)

        return self._remember((index, count), block), rows.reshape(-1)

    def _sweep(self, x: Array, bounds: Bounds, order: Array, relaxation: float, reflect: bool) -> Any:
        return cone_sweep(self._backend, self, x, bounds, order, relaxation, reflect)


class SharpConeBeam(ConeBeam):
    """Cubic interpolation on a rolled detector blurs less. Its entries may be negative, and its row norms wrong."""

    _reach = 2
