"""Joseph's method for parallel views, by running sums of whole lines. Nothing is gathered.

A ray with offset j + u meets a line with shift n + f at pixel j + n, and u + f past it; u and f are fractions. The line
is **early** for the ray if u + f >= 1, where the pair of pixels is the next one. On either side of that, both weights
are linear in f. So the lines are added in order of falling f, each moved by its n, to a sum and to a moment (the sum of
f times the line). A ray notes both when its early lines are in, and reads them again at the end. That is two operations
for a vector of pixels, and a few for each ray.

The early part is taken from the total before any weight is applied, so a ray through zeros gives exactly 0.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.cpu.compiler import kernel
from feasibly.backends.cpu.lanes import LANES, aligned_zeros, load, store
from feasibly.backends.cpu.threads import parts_for, spread

# The pixels that so many lines and rays share stay in the second-level cache from one view to the next.
_BAND, _BLOCK = 192, 768

_in_order = functools.partial(kernel, fastmath=False)


class Schedule(NamedTuple):
    """Each array has a row for each view."""

    band: int  # lines that are summed together
    block: int  # rays that are served together
    slopes: np.ndarray
    lines: np.ndarray  # those of each band, by falling f
    rays: np.ndarray  # those of each block, by rising u
    wholes: np.ndarray  # their j, counted from the block's lowest
    fractions: np.ndarray  # their u
    spans: np.ndarray  # each block's lowest j, and how many sums it needs


def _even(count: int, most: int) -> int:
    return -(-count // -(-count // most))


def _sorted_in_runs(keys: np.ndarray, run: int) -> np.ndarray:
    starts = range(0, keys.shape[1], run)
    return np.concatenate([(np.argsort(keys[:, at : at + run]) + at).astype(np.int32) for at in starts], axis=1)


def _schedule(rays: Any, height: int, width: int) -> Schedule:
    slopes = rays.slopes[:: rays.bins].astype(np.float64)
    offsets = np.clip(rays.offsets.reshape(-1, rays.bins), -height - 3, width + height + 3)
    band, block, shifts = _even(height, _BAND), _even(rays.bins, _BLOCK), slopes[:, None] * np.arange(height)
    wholes, starts = np.floor(offsets), np.arange(0, rays.bins, block)
    lowest, highest = (extreme.reduceat(wholes, starts, axis=1) for extreme in (np.minimum, np.maximum))
    order = _sorted_in_runs(offsets - wholes, block)
    return Schedule(
        band,
        block,
        slopes,
        _sorted_in_runs(np.floor(shifts) - shifts, band),
        order,
        np.take_along_axis(wholes - lowest[:, np.arange(rays.bins) // block], order, 1).astype(np.uint32),
        np.take_along_axis(offsets - wholes, order, 1),
        np.stack([lowest, highest - lowest + 3], axis=2).astype(np.int64),
    )


@_in_order
def _forward_project_block(
    band: np.ndarray, top: int, width: int, view: Any, sums: np.ndarray, notes: np.ndarray, out: np.ndarray
) -> None:
    slope, lines, rays, wholes, fractions, (lowest, length) = view
    real, room, k = band.dtype.type, sums.shape[1], 0
    plain, moment, one, next_, after = sums[0], sums[1], real(1), np.uint32(1), np.uint32(2)
    for j in range(length):
        plain[j] = moment[j] = 0
    for turn in range(lines.size + 1):
        line = lines[min(turn, lines.size - 1)]
        shift = np.floor(slope * line)
        f = real(slope * line - shift) if turn < lines.size else -one
        while k < rays.size and fractions[np.uint64(k)] + f < one:
            j, u, note = wholes[np.uint64(k)], fractions[np.uint64(k)], notes[np.uint64(k)]
            a, b, past = plain[j + next_], moment[j + next_], u - one
            note[0], note[1], note[2], note[3] = plain[j], moment[j], a, b
            note[4] = ((one - past) * a - b) + (past * plain[j + after] + moment[j + after])
            k += 1
        if turn < lines.size:
            first = lowest + np.int64(shift)
            start = (line - top) * band.shape[1] + LANES + first
            for j in range(max(-first, 0) & -LANES, min(length, width - first), LANES):
                pixels = load(band, start + j)
                store(sums, j, load(sums, j) + pixels)
                store(sums, room + j, load(sums, room + j) + pixels * f)
    for k in range(rays.size):
        j, u, note = wholes[k], fractions[k], notes[k]
        left = (one - u) * (plain[j] - note[0]) - (moment[j] - note[1])
        right = u * (plain[j + next_] - note[2]) + (moment[j + next_] - note[3])
        out[np.uint32(rays[k])] += note[4] + (left + right)


@_in_order
def _back_project_block(
    band: np.ndarray, top: int, stop: int, width: int, view: Any, sums: np.ndarray, values: np.ndarray
) -> None:
    """The transpose, so the lines come by rising f. A line gets `plain` plus f times `moment`."""
    slope, lines, rays, wholes, fractions, (lowest, length) = view
    real, room, k = band.dtype.type, sums.shape[1], rays.size - 1
    plain, moment, one, next_, after = sums[0, LANES:], sums[1, LANES:], real(1), np.uint32(1), np.uint32(2)
    for j in range(length + LANES):
        plain[j] = moment[j] = 0
    for ray in range(rays.size):
        j, u, value = wholes[ray], fractions[ray], values[np.uint32(rays[ray])]
        plain[j] += (one - u) * value
        moment[j] -= value
        plain[j + next_] += u * value
        moment[j + next_] += value
    for line in lines[::-1]:
        if not top <= line < stop:
            continue
        shift = np.floor(slope * line)
        f = real(slope * line - shift)
        while k >= 0 and fractions[np.uint64(k)] + f >= one:
            j, u, value = wholes[np.uint64(k)], fractions[np.uint64(k)], values[np.uint32(rays[np.uint64(k)])]
            stay, twice = (one - u) * value, value + value
            plain[j] -= stay
            moment[j] += value
            plain[j + next_] += stay + stay
            moment[j + next_] -= twice
            plain[j + after] -= stay
            moment[j + after] += value
            k -= 1
        first, start = lowest + np.int64(shift), (line - top) * band.shape[1]
        for m in range(max(first, 0) & -LANES, min(width, first + length) if first < width else 0, LANES):
            j = LANES + m - first
            store(band, start + m, load(band, start + m) + (load(sums, j) + load(sums, room + j) * f))


@kernel
def _part(plan: Any, view: int, top: int, block: int) -> Any:
    rays, span = slice(block * plan.block, (block + 1) * plan.block), plan.spans[view, block]
    return (
        plan.slopes[view],
        plan.lines[view][top : top + plan.band],
        plan.rays[view][rays],
        plan.wholes[view][rays],
        plan.fractions[view][rays],
        (span[0], span[1]),
    )


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Sixteen columns together, so that reading or writing a transposed image uses each cache line it loads."""
    rows, columns = source.shape
    run = columns if source.strides[1] == target.strides[1] else LANES
    for start in range(0, columns, run):
        for i in range(rows):
            for j in range(np.uint64(start), np.uint64(min(start + run, columns))):
                target[i, j] = source[i, j]


@kernel
def _band(plan: Any, width: int, like: np.ndarray) -> np.ndarray:
    """Its rows are an odd number of lanes long, so that they do not compete for the same places in the cache."""
    return aligned_zeros(plan.band, (-(-width // LANES) | 1) * LANES, like)


@kernel
def _forward_project(first: int, last: int, lines: np.ndarray, plan: Any, out: np.ndarray) -> None:
    """The range runs through the views of one slice after another."""
    (_, height, width), views = lines.shape, out.shape[1]
    band = _band(plan, width + 2 * LANES, out)
    sums, notes = aligned_zeros(2, plan.spans[:, :, 1].max() + LANES, out), np.empty((plan.block, 5), out.dtype)
    for layer in range(first // views, (last - 1) // views + 1):
        for top in range(0, height, plan.band):
            _copy(lines[layer, top : top + plan.band], band[:, LANES:])
            for block in range(plan.spans.shape[1]):
                for view in range(max(first - layer * views, 0), min(last - layer * views, views)):
                    part = _part(plan, view, top, block)
                    _forward_project_block(band, top, width, part, sums, notes, out[layer, view])


@kernel
def _back_project(first: int, last: int, values: np.ndarray, plan: Any, out: np.ndarray) -> None:
    """The range runs through the lines of one slice after another."""
    _, height, width = out.shape
    band = _band(plan, width, values)
    sums = aligned_zeros(2, plan.spans[:, :, 1].max() + 2 * LANES, values)
    while first < last:
        layer, top = divmod(first, height)
        start = top - top % plan.band
        stop = min(start + plan.band, height, last - layer * height)
        band.fill(0)
        for block in range(plan.spans.shape[1]):
            for view in range(values.shape[1]):
                _back_project_block(band, top, stop, width, _part(plan, view, start, block), sums, values[layer, view])
        _copy(band[: stop - top, :width], out[layer, top:stop])
        first += stop - top


def _schedule_of(rays: Any, shape: tuple[int, ...]) -> Schedule:
    return rays._remember(shape[1:], lambda: _schedule(rays, *shape[1:]))


def forward_project_views(lines: np.ndarray, rays: Any) -> np.ndarray:
    plan = _schedule_of(rays, lines.shape)
    out = np.zeros((len(lines), *plan.rays.shape), lines.dtype)
    views = len(plan.slopes)
    spread(_forward_project, len(lines) * views, parts_for(lines.size * views // 8), lines, plan, out)
    return out.reshape(len(lines), -1)


def back_project_views(values: np.ndarray, rays: Any, out: np.ndarray) -> None:
    plan = _schedule_of(rays, out.shape)
    views = np.ascontiguousarray(values).reshape(len(out), *plan.rays.shape)
    spread(_back_project, len(out) * out.shape[1], parts_for(out.size * len(plan.slopes) // 8), views, plan, out)
