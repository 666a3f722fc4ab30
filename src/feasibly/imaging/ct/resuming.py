"""Going on from a slice's checkpoint, though the axis and the faults are found anew each time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from feasibly.imaging.ct.alignment.first_guess import first_guess
from feasibly.imaging.ct.geometry import Orbit, reach
from feasibly.imaging.ct.preprocessing.profiles import covered_ends, fill_gaps
from feasibly.imaging.ct.slices import Slice, margin_for
from feasibly.imaging.ct.survey import Read
from feasibly.imaging.job import Job
from feasibly.imaging.noise.rows import row_noise
from feasibly.imaging.priors.variation_weights import Settings
from feasibly.imaging.window import neutral
from feasibly.operators import Mask
from feasibly.sets import Box

SAME_AXIS, NEAR_AXIS = 1e-3, 0.25  # in bins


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


def check_axis(job: Job, former: float, center: float, *, is_given: bool) -> None:
    if is_given and abs(former - center) > 10 * SAME_AXIS:
        raise job.refusal(f"belongs to another problem, with the axis at bin {former:.2f}")


def carried_over(saved: dict[str, np.ndarray], center: float, y: np.ndarray, now: Slice) -> dict[str, np.ndarray]:
    """What still holds of a run with the axis at `center`. If its model was another, that is only the image."""
    x, moved = saved["x"], abs(center - now.center)
    if "center" in saved and moved < SAME_AXIS and len(x) == now.side:
        return saved
    kept = {name: value for name, value in saved.items() if not name.startswith("state")}
    change = np.nan_to_num(y - now.cleaned.y)
    is_alike = not len(now.cleaned.bad_views) and math.sqrt(np.mean(change**2)) <= row_noise(y)
    if is_alike and moved < NEAR_AXIS and len(x) == now.side:
        return kept
    grown = max(math.ceil((now.side - len(x)) / 2), 0)
    x, start = np.pad(x, grown), (len(x) + 2 * grown - now.side) // 2
    anew = {"numbers": np.array(Settings(0.0), float), "round": np.array(0), "outliers": np.zeros(0, np.int64)}
    return kept | anew | {"x": x[start : start + now.side, start : start + now.side].copy()}
