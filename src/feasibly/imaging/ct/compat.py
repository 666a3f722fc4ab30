"""Resuming a checkpoint that records no axis, or whose axis and faults differ from those found now."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from feasibly.imaging.checkpoint import Checkpoint, as_numbers, without_memory
from feasibly.imaging.ct.alignment.first_guess import first_guess
from feasibly.imaging.ct.geometry import Orbit, reach
from feasibly.imaging.ct.preprocessing.profiles import covered_ends, fill_gaps
from feasibly.imaging.ct.slices import Slice, margin_for
from feasibly.imaging.ct.survey import Read
from feasibly.imaging.noise.rows import row_noise
from feasibly.imaging.state import Settings, Stored
from feasibly.imaging.window import neutral
from feasibly.operators import Mask
from feasibly.sets import Box

SAME_AXIS = 1e-3  # bins: a stored state holds if the axis has moved by less
NEAR_AXIS = 0.25  # the same for a stored image


def unchecked_axis(read: Read, rows: range, orbit: Orbit) -> float:
    """The axis of a checkpoint that does not record one, unless it was given."""
    sinogram = np.asarray(sum(fill_gaps(read(row)) for row in rows[len(rows) // 16 :: -(-len(rows) // 8)]))
    return float(np.clip(first_guess(sinogram, orbit.angles, fan=orbit.fan is not None), 0, sinogram.shape[1] - 1))


def by_operator(y: np.ndarray, orbit: Orbit, side: int, center: float, limits: Any) -> Iterator[tuple[Any, ...]]:
    """The identities of a checkpoint that does not record its axis."""
    bins, missing, values = y.shape[1], np.isnan(y), np.nan_to_num(y)
    width = 3 * reach(bins, center) if covered_ends(fill_gaps(y)).any() else bins
    A = orbit.rays(side + 2 * margin_for(width, side, orbit), bins, center)
    yield values, Mask(neutral(~missing)) @ A if missing.any() else A, Box(*limits)
    if missing.all():
        yield values, A, Box(*limits)


def check_axis(checkpoint: Checkpoint, former: float, center: float, *, is_given: bool) -> None:
    if is_given and abs(former - center) > 10 * SAME_AXIS:
        raise checkpoint.refusal(f"belongs to another problem, with the axis at bin {former:.2f}")


def carried_over(stored: Stored, center: float, y: np.ndarray, now: Slice) -> Stored:
    """What still holds of a run with the axis at `center`. If its model was another, that is only the image."""
    x, moved = stored["x"], abs(center - now.center)
    if "center" in stored and moved < SAME_AXIS and len(x) == now.side:
        return stored
    kept = without_memory(stored)
    change = np.nan_to_num(y - now.cleaned.y)
    is_alike = not len(now.cleaned.bad_views) and math.sqrt(np.mean(change**2)) <= row_noise(y)
    if is_alike and moved < NEAR_AXIS and len(x) == now.side:
        return kept
    grown = max(math.ceil((now.side - len(x)) / 2), 0)
    x, start = np.pad(x, grown), (len(x) + 2 * grown - now.side) // 2
    anew = {"numbers": as_numbers(Settings()), "round": np.array(0), "outliers": np.zeros(0, np.int64)}
    return kept | anew | {"x": x[start : start + now.side, start : start + now.side].copy()}
