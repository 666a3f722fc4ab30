"""The geometry of a scan: its angles and its rays."""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.core.checks import as_between
from feasibly.operators import XRay

_WEDGE = np.radians(35)  # a wider gap in the half turn is a missing wedge
_LEAST_HOLE = np.radians(6)  # a narrower step between views is never a hole


class Orbit(NamedTuple):
    """The views' angles; and for a fan beam, the source's distances to the axis and the detector, in bin widths."""

    angles: np.ndarray
    fan: tuple[float, float] | None

    def gaps(self, period: float = 2 * np.pi) -> np.ndarray:
        """The steps between the sorted angles, all the way round."""
        turns = np.sort(self.angles % period)
        return np.diff(turns, append=turns[0] + period)

    def lacks_wedge(self) -> bool:
        return bool(self.gaps(np.pi).max() > _WEDGE)

    def has_holes(self) -> bool:
        """Whether views are missing from even steps."""
        steps = self.gaps(np.pi)
        return bool(steps.max() > max(1.8 * np.quantile(steps, 0.75), _LEAST_HOLE))

    def is_sparse(self, side: int) -> bool:
        """Whether there are so few views for an image of this side that the prior must do much of the work."""
        return 4 * len(self.angles) < side

    def is_whole_turn(self) -> bool:
        return bool(self.gaps().max() < np.pi / 3)

    def in_order(self) -> np.ndarray:
        """The views by angle, from one end of the arc to the other."""
        return np.roll(np.argsort(self.angles % (2 * np.pi), kind="stable"), -1 - int(self.gaps().argmax()))

    def of(self, views: np.ndarray | slice) -> "Orbit":
        return self._replace(angles=self.angles[views])

    def binned(self, factor: float) -> "Orbit":
        return self if self.fan is None else self._replace(fan=(self.fan[0] / factor, self.fan[1] / factor))

    def widest(self) -> float:
        """The side of the largest image that leaves the source outside."""
        return math.inf if self.fan is None else 1.4 * self.fan[1] - 2

    def rays(self, side: int, bins: int, center: float, *slices: int) -> XRay:
        """The rays through an image, or so many slices, whose pixels are as wide as a bin is at the axis."""
        spacing = 1.0 if self.fan is None else self.fan[1] / self.fan[0]
        in_pixels = None if self.fan is None else (self.fan[0] * spacing, self.fan[1] * spacing)
        return XRay((*slices, side, side), self.angles, bins=bins, center=center, spacing=spacing, fan=in_pixels)


def as_orbit(angles: np.ndarray, fan: Any, shape: tuple[int, ...], name: str = "fan") -> Orbit:
    """For a sinogram of this shape; `name` is what the user calls `fan`. Mix-ups of axes and units are refused."""
    views, bins = shape[0], shape[-1]
    if angles.shape != (views,):
        hint = ": the sinogram looks transposed, and must be (views, bins)" if angles.shape == (bins,) else ""
        raise ValueError(f"there are {angles.size} angles for {views} views{hint}")
    span = float(np.ptp(angles))
    if span > 4 * np.pi + 0.1:
        raise ValueError(
            f"the angles span {span:.4g} radians, so they look like degrees: convert them, or if they do "
            "cover that many turns, take them modulo one turn"
        )
    if views > 2 and span < np.radians(2 * np.pi + 0.1):
        raise ValueError(
            f"the angles span only {np.degrees(span):.3g} degrees, so radians seem to be taken for degrees"
        )
    if fan is not None:
        if np.ndim(fan) != 1 or len(fan) < 2:
            raise ValueError(f"{name} must be the source's two distances, to the axis and to the detector, not {fan!r}")
        near = as_between(f"{name}[0]", fan[0], 0, math.inf)
        fan = near, as_between(f"{name}[1]", fan[1], near * (1 - 1e-9), math.inf)
    return Orbit(angles, fan)


def reach(bins: int, center: float) -> float:
    """From the axis to the detector's farther end."""
    return max(center + 0.5, bins - 0.5 - center)
