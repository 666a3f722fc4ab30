"""The sets of a stack whose slices were checked one by one."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.selector import to_host
from feasibly.imaging.constraints import Constraints
from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.slab import Slicewise
from feasibly.imaging.limits import Limits
from feasibly.imaging.window import neutral
from feasibly.operators.base import Operator
from feasibly.sets import Preimage
from feasibly.sets.base import Family


class SliceData(NamedTuple):
    """The ball that a slice's projections lie in, on the host."""

    y: np.ndarray
    trusted: np.ndarray | bool
    radius: float

    @classmethod
    def of(cls, constraints: Any) -> "SliceData":
        shown = constraints.of_image()
        return cls(to_host(shown.y), True if shown.trusted is None else to_host(shown.trusted), shown.radius)

    def blended(self, other: "SliceData", share: float) -> "SliceData":
        """For the image that is this share of the way to the other's. A norm is convex, so the larger radius holds."""
        y = self.y + share * (other.y - self.y)
        return SliceData(y, self.trusted & other.trusted, max(self.radius, other.radius))


class _Plane(Operator):
    """One slice of a stack."""

    def __init__(self, shape: Shape, index: int) -> None:
        self.index, self.input_shape, self.output_shape = index, shape, shape[1:]

    def _forward(self, x: Array) -> Array:
        return x[self.index, ...] * 1

    def _adjoint(self, y: Array) -> Array:
        return self._backend.pad(y[None, ...], 0, self.index, self.input_shape[0] - 1 - self.index)

    def _norm_squared(self, real: Any) -> Array:
        return self._backend.full((), 1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class StackSets:
    """The rays are made only when the sets are asked for. `centers` has each slice's axis."""

    orbit: Orbit
    side: int
    centers: Sequence[float]
    slices: Sequence[SliceData]
    bound: float
    limits: Limits
    sets: tuple[Family, ...]  # each slice meets them

    @property
    def is_opaque(self) -> bool:
        return any(family._opaque for family in self.sets)

    def of_image(self) -> Constraints:
        y = np.stack([one.y for one in self.slices], axis=1)
        trusted = np.stack([np.broadcast_to(one.trusted, one.y.shape) for one in self.slices], axis=1)
        count, bins = y.shape[1:]
        if len(set(self.centers)) == 1:
            A: Operator = self.orbit.rays(self.side, bins, self.centers[0], count)
        else:
            A = Slicewise([self.orbit.rays(self.side, bins, center) for center in self.centers])
        radius = math.hypot(*(one.radius for one in self.slices))
        sets = tuple(Preimage(_Plane(A.input_shape, k), family) for family in self.sets for k in range(count))
        gaps = None if trusted.all() else neutral(trusted)
        return Constraints(A, neutral(y), gaps, radius, self.bound, (1, 2), self.limits, sets)
