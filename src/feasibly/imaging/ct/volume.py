"""A scan's slices: what they share, and the reconstruction of one alone."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from feasibly.core.memory import Budget
from feasibly.imaging.checkpoint import Checkpoint
from feasibly.imaging.confirmation import Confirmation
from feasibly.imaging.ct.compat import by_operator, carried_over, check_axis, unchecked_axis
from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.preprocessing.cleaning import Cleaned, clean
from feasibly.imaging.ct.preprocessing.findings import doubts
from feasibly.imaging.ct.slices import Slice, margin_for, solved_width
from feasibly.imaging.ct.survey import Read, survey
from feasibly.imaging.job import Job
from feasibly.imaging.limits import as_limits
from feasibly.imaging.model import ForwardModel
from feasibly.imaging.plan import Plan
from feasibly.imaging.recover import recover, variation_first
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.state import Stored
from feasibly.imaging.window import Window

# Copies of a slice and of its sinogram at the peak: for each slice of a slab, and once.
_IMAGES_EACH = 27
_SINOGRAMS_EACH = 18
_IMAGES = 8
_SINOGRAMS = 70
_RAYS = 14  # sinograms' worth of tables for one geometry


class Examined(NamedTuple):
    row: int
    y: np.ndarray
    cleaned: Cleaned
    center: float
    margin: int


class Sinograms(NamedTuple):
    """`read` gives the sinogram of one of the `rows`, with so many `bins`."""

    read: Read
    rows: range
    bins: int
    dtype: np.dtype
    #: Another reading of the scan's file, by which checkpoints that record no axis know it.
    read_plain: Read | None = None


class Given(NamedTuple):
    """These arguments of `ct`."""

    center: Any
    size: Any
    limits: Any


def _bytes(source: Sinograms, views: int, side: int, depth: int, *, is_tilted: bool = False) -> int:
    sinograms = depth * (_SINOGRAMS_EACH + _RAYS * is_tilted) + _SINOGRAMS
    return source.dtype.itemsize * ((depth * _IMAGES_EACH + _IMAGES) * side**2 + sinograms * views * source.bins)


class Volume:
    def __init__(self, source: Sinograms, orbit: Orbit, plan: Plan, given: Given, budget: Budget) -> None:
        (self.read, self.rows, self.bins, *_), (center, self.size, self.limits) = source, given
        self.source, self.read_plain, self.orbit, self.plan = source, source.read_plain or source.read, orbit, plan
        lower = as_limits(self.limits).lower
        self.signed, self.is_given = lower is None or bool(np.min(lower) < 0), center is not None
        budget.require(_bytes(source, len(orbit.angles), self.bins, 1), "one slice")
        self.axis, self.side, self.doubts = survey(
            self.read, self.rows, orbit, self.bins, (center, self.size), signed=self.signed
        )
        #: What a trial slice has shown, for all.
        self.confirmed = Confirmation()
        self._rays = functools.lru_cache(1)(orbit.rays)

    def center_at(self, row: int) -> float:
        return self.axis.center + self.axis.tilt * (self.rows.index(row) - (len(self.rows) - 1) / 2)

    def examined(self, row: int) -> Examined:
        return self._middle if row == self.rows[len(self.rows) // 2] else self._examine(row)

    def _examine(self, row: int) -> Examined:
        y, center = self.read(row), self.center_at(row)
        cleaned = clean(y, self.orbit, None if self.doubts else center, signed=self.signed)
        margin = margin_for(solved_width(cleaned, self.orbit, center), self.side, self.orbit)
        return Examined(row, y, cleaned, center, margin)

    @functools.cached_property
    def _middle(self) -> Examined:
        return self._examine(self.rows[len(self.rows) // 2])

    @functools.cached_property
    def _margin(self) -> int:
        """The widest that a few rows need."""
        some = self.rows[len(self.rows) // 8 :: max(len(self.rows) // 4, 1)] if len(self.rows) > 3 else ()
        return max([self._middle.margin, *(self.examined(row).margin for row in some)])

    def bytes_for(self, depth: int) -> int:
        """The memory that so many slices take when solved together."""
        side = self.side + 2 * self._margin
        return _bytes(self.source, len(self.orbit.angles), side, depth, is_tilted=bool(self.axis.tilt))

    def window(self, margin: int) -> Window:
        return Window(((margin, margin),) * 2 if margin else ())

    def slice_of(self, row: Examined) -> Slice:
        return Slice(row.cleaned, self.orbit, self.side + 2 * row.margin, row.center, self.limits)

    def model(self, whole: Slice) -> ForwardModel:
        tilt = [f"The axis leans by {self.axis.tilt:.2g} bins a row, which was followed."] * bool(self.axis.tilt)
        model = whole.model(self.plan.noise, self._rays(whole.side, self.bins, whole.center))
        return model.with_noise_times(self.confirmed.factor)._replace(
            doubts=self.doubts + self.confirmed.doubts + doubts(whole.cleaned, signed=self.signed),
            corrections=(*tilt, *model.corrections),
        )

    @functools.cached_property
    def _unchecked_axis(self) -> float:
        return self.axis.center if self.is_given else unchecked_axis(self.read_plain, self.rows, self.orbit)

    def identities(self, row: Examined) -> Iterator[tuple[Any, ...]]:
        """The first holds only what the user gave, so that a better survey still knows an older checkpoint."""
        y, side = row.y, self.bins if self.size is None else self.side
        yield "ct", np.nan_to_num(y), np.isnan(y), self.orbit.angles, self.orbit.fan, side, np.array(self.limits, float)
        yield from by_operator(self.read_plain(row.row), self.orbit, side, self._unchecked_axis, self.limits)

    def reconstruct(self, job: Job, row: Examined) -> Recovery:
        job.look_through(self.window(row.margin))
        whole, plan = self.slice_of(row), self.plan
        identities = ((*identity, plan.noise) for identity in self.identities(row))
        checkpoint = Checkpoint(job, identities, plan.label, center=row.center)

        def adopt(stored: Stored) -> Stored:
            former = float(stored["center"]) if "center" in stored else self._unchecked_axis
            check_axis(checkpoint, former, row.center, is_given=self.is_given)
            return carried_over(stored, former, row.y if "center" in stored else self.read_plain(row.row), whole)

        result = recover(job, self.model(whole), lambda: whole.start(job), variation_first(plan), checkpoint, adopt)
        return result._replace(center=self.axis.center)
