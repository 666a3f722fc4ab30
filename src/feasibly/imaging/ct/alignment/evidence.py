"""The views that the axis is estimated from, and the estimates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.preprocessing.cleaning import Cleaned
from feasibly.imaging.ct.preprocessing.profiles import fill_gaps, live_views
from feasibly.imaging.noise.rows import row_noise


class Estimate(NamedTuple):
    center: float
    error: float  # its standard error, in bins


def pooled(estimates: Sequence[Estimate]) -> Estimate:
    """Combine estimates with shared noise. The error is at least the best one's, and grows if they disagree."""
    centers, errors = np.array(estimates).T
    weights = (errors.min() + 0.01) ** 4 / (errors + 0.01) ** 4
    center = float(np.average(centers, weights=weights))
    return Estimate(center, math.hypot(errors.min(), math.sqrt(np.average((centers - center) ** 2, weights=weights))))


class Evidence(NamedTuple):
    views: np.ndarray  # without NaN, in order of angle
    orbit: Orbit  # its angles ascend
    known: np.ndarray  # which bins were measured
    noise: float
    rings: float  # the variance of a bin's error
    truncated: bool
    levelled: bool  # whether the air was found, and taken off
    positive: bool  # whether the object has no negative values

    @property
    def bins(self) -> int:
        return self.views.shape[1]

    def near_seam(self) -> "Evidence":
        """Of a half turn, only the views at its ends. The others say little of the axis, and cost the most."""
        angles = self.orbit.angles
        kept = np.minimum(angles - angles[0], angles[-1] - angles) < np.ptp(angles) - np.radians(150)
        if self.orbit.fan is not None or kept.sum() < 16:
            return self
        return self._replace(views=self.views[kept], orbit=self.orbit.of(kept))

    def parallel(self, center: float) -> tuple[np.ndarray, np.ndarray]:
        """Rebinned to parallel rays, with NaN for those not measured; and each ray's distance from the axis.

        An error in `center` only turns them all alike.
        """
        places, angles = np.arange(self.bins) - center, self.orbit.angles
        if self.orbit.fan is None:
            return self.views, places
        source, views = self.orbit.fan[1], self.views
        tilts = np.arctan(places / source)
        wanted, beyond = angles[:, None] + tilts, np.nan
        if self.orbit.is_whole_turn():
            wanted, beyond = (wanted - angles[0]) % (2 * np.pi) + angles[0], 0.0
            angles, views = np.append(angles, angles[0] + 2 * np.pi), np.concatenate([views, views[:1]])
        return between(views, np.interp(wanted, angles, np.arange(len(angles)), beyond, beyond)), source * np.sin(tilts)


def between(views: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The samples at fractional view numbers, which broadcast along the bins. NaN gives NaN."""
    below = np.nan_to_num(places).astype(int).clip(0, len(views) - 2)
    first, second = (np.take_along_axis(views, below + step, axis=0) for step in (0, 1))
    return first + (places - below).astype(views.dtype) * (second - first)


def evidence_of(cleaned: Cleaned, orbit: Orbit, *, signed: bool) -> Evidence:
    order = np.flatnonzero(live_views(cleaned.y))
    order = order[orbit.of(order).in_order()]
    views, angles = fill_gaps(cleaned.y[order]).astype(np.float32), orbit.angles[order] % (2 * np.pi)
    angles = angles + 2 * np.pi * (angles < angles[0])
    return Evidence(
        -views if cleaned.is_negative else views,
        Orbit(angles, orbit.fan),
        np.isnan(cleaned.y[order]).mean(axis=0) < 0.5,
        row_noise((views - views.mean(axis=0))[:: 1 + len(views) // 64]),
        cleaned.stripes.variance,
        cleaned.is_truncated,
        cleaned.air is not None,
        cleaned.air is not None and not signed,
    )
