"""The axis from conjugate rays: half a turn later, the same line is measured on the other side of the axis.

A half turn has conjugates only at its seam, where the first view is nearly the mirror image of the last. The object has
moved between them, by about as much as between the views on either side, and that motion is taken off.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from feasibly.imaging.ct.alignment.evidence import Estimate, Evidence, between, pooled

_MOST_PAIRS = 96
_LEAST_PAIRS = 12  # with fewer, it is a seam
_WIDEST_SEAM = np.radians(25)
_GROUPS = 7  # of views on each side of a seam, which show how well its motion can be foretold
_PEAKS = 3


class _Balance(NamedTuple):
    """A sum that is 0 at the right axis."""

    value: float
    slope: float  # with the axis
    error: float


def _sampled(profiles: np.ndarray, center: float, rim: float, way: int) -> np.ndarray:
    """At whole steps from the axis, as far as both sides reach."""
    steps = int(min(center, profiles.shape[1] - 1 - center) - rim)
    places = center + way * np.arange(-steps, steps + 1)
    left = np.minimum(places.astype(int), profiles.shape[1] - 2)
    return profiles[:, left] + (places - left).astype(np.float32) * (profiles[:, left + 1] - profiles[:, left])


def _pulls(first: np.ndarray, second: np.ndarray, free: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of profiles: their difference times their slope, and its derivative with respect to the shift.

    What is constant along the `free` axes does not count.
    """
    parts = np.stack([(first - second)[:, 1:-1], *((one[:, 2:] - one[:, :-2]) / 2 for one in (first, second))])
    known = np.isfinite(parts).all(axis=0)
    parts = np.where(known, parts, 0)
    for axis in free:
        parts -= known * (parts.sum(axis + 1, keepdims=True) / np.maximum(known.sum(axis, keepdims=True), 1))
    difference, a, b = parts
    return (difference * (a + b)).sum(axis=1), 4 * (a * b).sum(axis=1)


def _root(balance: Callable[[float], _Balance | None], center: float, leash: float) -> Estimate | None:
    """Newton's method, with steps of at most `leash`."""
    for _ in range(6):
        if (at := balance(center)) is None or not at.slope > 0:
            return None
        step = float(np.clip(-at.value / at.slope, -leash, leash))
        center, error = center + step, at.error / at.slope
        if abs(step) < max(0.01, error / 4):
            break
    return Estimate(center, math.hypot(error, step))


def _smoothed(views: np.ndarray, width: float, order: int = 0) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(views, width, order=order, mode="nearest", truncate=3)


def _slopes(sides: Iterable[np.ndarray], width: float) -> list[np.ndarray]:
    """Of two sets of profiles. The second is read backwards, so its slopes change sign."""
    return [way * _smoothed(side, width, order=1) for way, side in zip((1, -1), sides, strict=True)]


def _peaks(sides: list[np.ndarray], least: int) -> list[float]:
    """The axes about which two sets of profiles mirror each other best, over at least so many bins."""
    from scipy.fft import irfft, next_fast_len, rfft

    bins = sides[0].shape[1]
    size = next_fast_len(2 * bins, real=True)
    (m, a, aa), (n, b, bb) = (
        rfft([np.isfinite(one), np.nan_to_num(one), np.nan_to_num(one) ** 2], size) for one in sides
    )
    count, cross, power = irfft([(m * n).sum(0), (a * b).sum(0), (aa * n + m * bb).sum(0)], size)[:, : 2 * bins - 1]
    likeness = 2 * cross / (np.abs(power) + 1e-4 * power.max() + 1e-300)
    overlap = bins - np.abs(np.arange(2 * bins - 1) - (bins - 1))
    score = np.arctanh(np.clip(likeness, -0.99, 0.99)) * np.abs(count) ** 0.25
    tops = 1 + np.flatnonzero((likeness[1:-1] > likeness[:-2]) & (likeness[1:-1] >= likeness[2:]))
    tops = tops[(overlap[tops] >= least) & (score[tops] > 0)]
    tops = tops[np.argsort(-score[tops])[:_PEAKS]]
    return [top / 2 for top in tops.tolist() if score[top] > 0.6 * score[tops[0]]]


class _Overlap:
    """Views that have an opposite, or two neighbours of one."""

    def __init__(self, evidence: Evidence, center: float) -> None:
        self.evidence, angles = evidence, evidence.orbit.angles
        views = np.where(evidence.known | (evidence.known.mean() > 0.9), evidence.parallel(center)[0], np.nan)
        places = np.interp(angles + np.pi, angles, np.arange(len(angles)), right=np.nan)
        paired = np.flatnonzero(np.isfinite(places))
        steps = np.diff(angles)[np.minimum(places[paired].astype(int), len(angles) - 2)]
        paired, steps = (array[steps < _WIDEST_SEAM * 2] for array in (paired, steps))
        self.count, runs = len(paired), np.arange(0, len(paired), 1 + len(paired) // _MOST_PAIRS)
        if self.count:
            # An opposite that lies between two views is blurred by the object's motion.
            past = places[paired] % 1
            self.blur = float(np.mean(past * (1 - past) * steps)) * evidence.bins / 25 / math.sqrt(self.count)
            both = views[paired], between(views, places[paired, None])
            self.sides = [np.add.reduceat(side, runs) / np.diff(runs, append=len(paired))[:, None] for side in both]
            self.sides = [side.astype(np.float32) for side in self.sides]

    def peaks(self) -> Iterator[float]:
        still = self.evidence.views.mean(axis=0)
        moving, width = [side - still for side in self.sides], 1 + self.evidence.bins / 200
        moving = [_smoothed(side, 1.0) for side in moving] if self.evidence.levelled else _slopes(moving, width)
        yield from _peaks(moving, 4)
        yield from _peaks(_slopes(self.sides, width), self.evidence.bins // 8)[:1]

    def estimates(self, center: float) -> Iterator[Estimate | None]:
        """One from what changes between views, which ignores rings; one from all slopes, for a nearly round object."""
        room = min(center, self.evidence.bins - 1 - center)
        for width in (width for width in (0.7, 2.0, 6.0) if width < 1 or width < room / 6):
            sides = [_smoothed(side, width) for side in self.sides]
            free = (0,) if self.evidence.levelled else (0, 1)
            yield _root(functools.partial(self._balance, sides, width - 0.7, free), center, width)
        sides = _slopes(self.sides, 1.5)
        if still := _root(functools.partial(self._balance, sides, 3.0, (1,)), center, 1.0):
            yield still._replace(error=math.hypot(still.error, 0.1))

    def _balance(self, sides: list[np.ndarray], rim: float, free: tuple[int, ...], center: float) -> _Balance | None:
        if min(center, self.evidence.bins - 1 - center) < rim + 1:
            return None
        values, slopes = _pulls(_sampled(sides[0], center, rim, 1), _sampled(sides[1], center, rim, -1), free)
        runs = np.add.reduceat(values, np.arange(0, len(values), 1 + len(values) // 16))
        return _Balance(
            values.sum(), slopes.sum(), math.sqrt(max(runs @ runs, values @ values) + (self.blur * slopes.sum()) ** 2)
        )


class _Seam:
    """The first and the last views of about half a turn."""

    def __init__(self, evidence: Evidence, center: float) -> None:
        views, angles = evidence.parallel(center)[0], evidence.orbit.angles
        kept = np.isfinite(views).all(axis=1)
        kept &= angles <= angles[kept.argmax()] + np.pi + 1e-3
        self.views, self.angles, self.bins = views[kept], angles[kept], evidence.bins
        if evidence.rings:  # they stand still, and would hide the motion
            still = evidence.views.mean(axis=0)
            rough = still - _smoothed(still, 2.0)
            self.views = self.views - rough * min(evidence.rings / max(float(np.mean(rough**2)), 1e-300), 1)
        self.is_narrow = len(self.angles) >= 6 and np.pi - np.ptp(self.angles) < _WIDEST_SEAM

    def peaks(self) -> Iterator[float]:
        count = 1 + len(self.views) // 150
        ends = np.stack([self.views[:count].mean(axis=0), self.views[-count:].mean(axis=0)])
        for width in (1 + self.bins / 200, 2 + self.bins / 60):
            yield from _peaks([end[None] - np.median(end) for end in _slopes(ends, width)], self.bins // 4)[:2]

    def estimates(self, center: float) -> Iterator[Estimate | None]:
        for count in (count for count in (1, 3, 9, 27) if count == 1 or count * 36 <= len(self.views)):
            used = min(_GROUPS, len(self.views) // count // 2) * count
            ends = np.stack([self.views[-used:], self.views[:used]]).reshape(-1, count, self.bins).mean(axis=1)
            angles = np.concatenate([self.angles[-used:] - np.pi, self.angles[:used]]).reshape(-1, count).mean(axis=1)
            for width in (width for width in (1.0, 2.0, 4.0, 8.0, 16.0) if width < self.bins / 16):
                slopes = _smoothed(ends, width, order=1)
                yield _root(functools.partial(self._balance, slopes, np.diff(angles), 3 * width), center, width)

    def _balance(self, slopes: np.ndarray, steps: np.ndarray, rim: float, center: float) -> _Balance | None:
        if min(center, self.bins - 1 - center) < rim + self.bins / 16 + 2:
            return None
        seam = len(steps) // 2
        chain = np.concatenate(
            [-_sampled(slopes[: seam + 1], center, rim, -1), _sampled(slopes[seam + 1 :], center, rim, 1)]
        )
        values, growths = _pulls(chain[1:], chain[:-1], (1,))
        misses = values[1:-1] - steps[1:-1] * (values[:-2] + values[2:]) / np.maximum(steps[:-2] + steps[2:], 1e-9)
        others = np.delete(misses, range(seam - 2, seam + 1))
        if len(others) < 2:
            return None
        # The best of many settings is taken, so each one's error is rounded up.
        return _Balance(
            misses[seam - 1], growths[seam], math.sqrt(others @ others / len(others)) * (1 + 3 / len(others))
        )


def _pairing(evidence: Evidence, center: float) -> _Overlap | _Seam | None:
    overlap = _Overlap(evidence, center)
    if overlap.count >= _LEAST_PAIRS:
        return overlap
    seam = _Seam(evidence, center)
    return seam if seam.is_narrow else overlap if overlap.count >= 3 else None


def from_conjugate_rays(evidence: Evidence, near: float | None = None) -> list[Estimate]:
    """An estimate for each axis that mirrors the conjugates well, or only for the one `near` a bin."""
    pairing = _pairing(evidence, (evidence.bins - 1) / 2 if near is None else near)
    starts: list[float] = []
    found: list[Estimate] = []
    for start in () if pairing is None else pairing.peaks() if near is None else [near]:
        if all(abs(start - other) > 1 for other in (*starts, *(one.center for one in found))):
            starts.append(start)
            at_start = pairing if evidence.orbit.fan is None or near is not None else _pairing(evidence, start)
            estimates = list(filter(None, at_start.estimates(start))) if at_start else []
            found.append(pooled(estimates) if estimates else Estimate(start, math.inf))
    return found
