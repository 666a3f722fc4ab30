"""What all slices of a volume share: the axis, its tilt, and the size of the image."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feasibly.core.checks import as_between, as_count
from feasibly.imaging.ct.alignment.axis import FOUND, find_axis
from feasibly.imaging.ct.alignment.evidence import evidence_of
from feasibly.imaging.ct.geometry import Orbit, reach
from feasibly.imaging.ct.preprocessing.cleaning import Cleaned, clean
from feasibly.imaging.ct.preprocessing.profiles import covered_ends, fill_gaps, height, live_views

Read = Callable[[int], np.ndarray]

_STRIPS = 9  # of neighbouring detector rows, in each of which the axis is estimated
_MOST_ROWS = 6  # in a strip
_LEAST_TILT = 0.3  # bins from the first row to the last
_STEEPEST = 1.5  # bins a row
_FAR_OFF = 0.62  # the share of the detector on one side of the axis, from which a scan is meant to see a wider object


class Axis(NamedTuple):
    center: float  # at the middle row
    tilt: float = 0.0  # bins a row
    error: float = 0.0


class Survey(NamedTuple):
    axis: Axis
    side: int
    warnings: tuple[str, ...]


def _strips(read: Read, rows: range, most: int = _STRIPS) -> dict[float, np.ndarray]:
    """The means of strips of neighbouring detector rows, keyed by their distance in rows from the middle."""
    count, strips = min(max(len(rows) // 32, 1), _MOST_ROWS), {}
    for part in np.array_split(np.arange(len(rows)), min(most, len(rows))):
        chosen = part[(len(part) - count) // 2 :][:count]
        stack = np.stack([read(rows[index]) for index in chosen])
        known = np.isfinite(stack).sum(axis=0, dtype=stack.dtype)
        if known.any():
            strips[chosen.mean() - (len(rows) - 1) / 2] = np.nansum(stack, axis=0) / np.where(known, known, np.nan)
    return strips


def _line(places: np.ndarray, centers: np.ndarray, errors: np.ndarray, rows: int) -> Axis:
    """A robust line through the strips' estimates of the axis. It has no tilt unless they clearly show one."""
    errors = np.hypot(errors, 0.05)
    pairs = itertools.combinations(range(len(places)), 2)
    tilts = [(k, 0.0) for k in range(len(places))]
    tilts += [(j, (centers[k] - centers[j]) / (places[k] - places[j])) for j, k in pairs]
    votes = 1 / np.maximum(errors, FOUND / 2) ** 2
    nears = (
        np.abs(centers - centers[k] - tilt * (places - places[k])) < 0.2 + 2 * np.hypot(errors, errors[k])
        for k, tilt in tilts
        if abs(tilt) <= _STEEPEST
    )
    near = max(nears, key=lambda near: votes @ near)
    places, centers, weights = places[near], centers[near], errors[near] ** -2
    middle, center = (np.average(values, weights=weights) for values in (places, centers))
    # The strips share the faults of the instrument, so more of them help less than chance would have it.
    error, lever = max(weights.sum() ** -0.5, errors[near].min() / 1.5), weights @ (places - middle) ** 2
    error = error if votes @ near > 0.6 * votes.sum() else math.inf
    tilt = weights @ ((places - middle) * centers) / lever if near.sum() > 1 else 0.0
    if abs(tilt) * (rows - 1) < _LEAST_TILT or abs(tilt) * math.sqrt(lever) < 3:
        return Axis(float(center), 0.0, float(error))
    return Axis(float(center - tilt * middle), float(tilt), float(error))


def _axis(strips: dict[float, Cleaned], orbit: Orbit, rows: int, bins: int, signed: bool) -> Axis:
    estimates = {place: find_axis(evidence_of(strip, orbit, signed=signed)) for place, strip in strips.items()}
    told = [(place, *estimate) for place, estimate in estimates.items() if estimate is not None]
    middle, sure = (bins - 1) / 2, [one for one in told if math.isfinite(one[2])]
    if not sure:
        return Axis(float(np.median([center for _, center, _ in told] or [middle])), 0.0, math.inf)
    places, centers, errors = np.array(sure).T
    axis = _line(places, centers, errors, rows)
    # Scanners are built with the axis near the middle, so that is the better guess unless the scan speaks against it.
    is_vague = axis.error > 2 * FOUND and abs(axis.center - middle) < 2 * errors.min()
    return Axis(middle, 0.0, math.inf) if is_vague else axis


def _doubt(axis: Axis, orbit: Orbit) -> str:
    if orbit.lacks_wedge():
        cause = "with a wedge of views missing, a shift of the axis looks much like a shift of the object"
    else:
        cause = "the views show too little that fits one axis better than another"
    return (
        f"The axis at bin {axis.center:.2f} is a guess: {cause}. Check the angles, and give the center if you know it."
    )


def _side(strips: list[Cleaned], orbit: Orbit, bins: int, center: float) -> int:
    """The detector's width; or twice its longer side, if a whole turn has seen an object beyond the shorter."""
    near, far = int(center > (bins - 1) / 2), reach(bins, center)
    if not (orbit.is_whole_turn() and any(strip.covered[near] for strip in strips)):
        return bins
    if far < _FAR_OFF * bins and any(strip.covered[1 - near] for strip in strips):
        return bins
    return bins + 2 * max(math.floor((min(2 * far + 1, orbit.widest()) - bins) / 2), 0)


def _check_orientation(sinogram: np.ndarray) -> None:
    """Every view holds the object's whole mass."""
    down, across = (np.std(sinogram.sum(axis=axis)) for axis in (0, 1))
    if across > 10 * down and not covered_ends(sinogram.T).any() and covered_ends(sinogram).any():
        raise ValueError("the sinogram looks transposed: its columns have equal sums, as views do")


def survey(read: Read, rows: range, orbit: Orbit, bins: int, given: tuple[object, object], *, signed: bool) -> Survey:
    """`given` has the user's center and size, or None for each that is to be found."""
    center = None if given[0] is None else as_between("center", given[0], -0.5, bins - 0.5)
    side = None if given[1] is None else as_count("size", given[1])
    is_square, may_widen = len(orbit.angles) == bins > 8, side is None and orbit.is_whole_turn()
    raw = _strips(read, rows) if center is None or may_widen or is_square else {}
    if not raw and len(rows) == 1 and np.isnan(read(rows[0])).all():
        raise ValueError("the sinogram has no usable sample: all are NaN, dead or saturated")
    if is_square and raw:
        _check_orientation(np.sum([fill_gaps(strip) for strip in raw.values()], axis=0))

    def cleaned(raw: dict[float, np.ndarray]) -> dict[float, Cleaned]:
        each = {place: clean(strip, orbit, center, signed=signed) for place, strip in raw.items()}
        return {place: strip for place, strip in each.items() if live_views(strip.y).any()}

    strips = cleaned(raw)
    axis = _axis(strips, orbit, len(rows), bins, signed) if center is None else Axis(center)
    if axis.error > FOUND and len(rows) > _STRIPS:  # a small object may lie between the strips
        more = sorted(_strips(read, rows, 5 * _STRIPS).items(), key=lambda strip: height(fill_gaps(strip[1])))
        darkest = cleaned(dict(more[-2:]))
        strips |= darkest
        axis = min(axis, _axis(darkest, orbit, len(rows), bins, signed), key=lambda one: one.error)
    axis = axis._replace(center=min(max(axis.center, -0.5), bins - 0.5))
    warnings = () if axis.error <= FOUND else (_doubt(axis, orbit),)
    return Survey(
        axis, side or (bins if warnings else _side(list(strips.values()), orbit, bins, axis.center)), warnings
    )
