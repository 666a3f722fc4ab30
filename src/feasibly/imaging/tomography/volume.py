"""A scan's slices, surveyed together and reconstructed one at a time."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from feasibly.imaging.job import Job
from feasibly.imaging.limits import as_limits
from feasibly.imaging.recover import Plan, recover
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.tomography.cleaning import clean
from feasibly.imaging.tomography.findings import doubts
from feasibly.imaging.tomography.geometry import Orbit
from feasibly.imaging.tomography.resuming import SAME_AXIS, by_operator, carried_over, unchecked_axis
from feasibly.imaging.tomography.slices import Slice, margin_for, solved_width
from feasibly.imaging.tomography.survey import Read, survey
from feasibly.imaging.window import Window


class Volume:
    """`read` gives the sinogram of one of the `rows`. The other arguments are those of `ct`.

    `read_plain` may be replaced, if checkpoints that record no axis know the scan by another reading of its file.
    """

    def __init__(
        self, read: Read, rows: range, bins: int, orbit: Orbit, plan: Plan, center: Any, size: Any, limits: Any
    ) -> None:
        self.read, self.rows, self.bins, self.orbit, self.plan, self.limits = read, rows, bins, orbit, plan, limits
        self.read_plain = read
        lower = as_limits(limits).lower
        self.signed, self.is_given, self.size = lower is None or bool(np.min(lower) < 0), center is not None, size
        self.axis, self.side, self.doubts = survey(read, rows, orbit, bins, (center, size), signed=self.signed)

    def center_at(self, row: int) -> float:
        return self.axis.center + self.axis.lean * (self.rows.index(row) - (len(self.rows) - 1) / 2)

    @functools.cached_property
    def _unchecked_axis(self) -> float:
        return self.axis.center if self.is_given else unchecked_axis(self.read_plain, self.rows, self.orbit)

    def _identities(self, y: np.ndarray, row: int) -> Iterator[tuple[Any, ...]]:
        """The first holds only what the user gave, so that a better survey still knows an older checkpoint."""
        side = self.bins if self.size is None else self.side
        yield "ct", np.nan_to_num(y), np.isnan(y), self.orbit.angles, self.orbit.fan, side, np.array(self.limits, float)
        yield from by_operator(self.read_plain(row), self.orbit, side, self._unchecked_axis, self.limits)

    def reconstruct(self, job: Job, row: int) -> Recovery:
        y, center = self.read(row), self.center_at(row)
        cleaned = clean(y, self.orbit, None if self.doubts else center, signed=self.signed)
        margin = margin_for(solved_width(cleaned, self.orbit, center), self.side, self.orbit)
        job.look_through(Window(((margin, margin),) * 2 if margin else ()))
        job.notes["center"] = center
        whole = Slice(cleaned, self.orbit, self.side + 2 * margin, center, self.limits)
        lean = [f"The axis leans by {self.axis.lean:.2g} bins a row, which was followed."] * bool(self.axis.lean)
        model = whole.model(self.plan.noise)
        model = model._replace(
            doubts=self.doubts + doubts(cleaned, signed=self.signed), corrections=(*lean, *model.corrections)
        )

        def adopt(saved: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            former = float(saved["center"]) if "center" in saved else self._unchecked_axis
            if self.is_given and abs(former - center) > 10 * SAME_AXIS:
                raise job.refusal(f"belongs to another problem, with the axis at bin {former:.2f}")
            return carried_over(saved, former, y if "center" in saved else self.read_plain(row), whole)

        start = functools.partial(whole.coarse_start, job) if whole.can_halve() else whole.blank()
        return recover(job, model, start, self.plan, self._identities(y, row), adopt)._replace(center=self.axis.center)
