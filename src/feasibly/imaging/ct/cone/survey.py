"""What a few rows tell of a cone-beam scan: its geometry, the volume that its rays cross, and its noise."""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.core.checks import as_between
from feasibly.core.memory import Budget
from feasibly.imaging.ct.cone.alignment import Alignment
from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.preprocessing.cleaning import Cleaned, clean
from feasibly.imaging.ct.preprocessing.findings import doubts
from feasibly.imaging.ct.preprocessing.profiles import cell_means, fill_gaps, height, live_views
from feasibly.imaging.ct.slab import most_careful
from feasibly.imaging.ct.slices import margin_for, solved_width
from feasibly.imaging.ct.survey import Axis
from feasibly.imaging.ct.trial_slices import confirmed_on
from feasibly.imaging.ct.volume import Examined, Given, Sinograms, Volume
from feasibly.imaging.job import Job
from feasibly.imaging.model import ForwardModel
from feasibly.imaging.noise.rows import row_noise
from feasibly.imaging.plan import Plan
from feasibly.imaging.window import Window
from feasibly.operators.cone import ConeBeam, SharpConeBeam

_PROBES = 9, 41
_CELLS = 32  # across the detector, in which a faint shadow is told from noise
#: A row shows the object if its shadow is at least this share of the highest.
SHOWS = 0.2
_SLACK = 0.05  # as in `Tuning`: a cone scatters more than a fan, and its volume is less well determined
_ADVICE = ", and also the source's distances and the direction of the turn"


class Mounting(NamedTuple):
    """What is known of the detector besides its distance. None stands for the middle, or for what is to be found."""

    level: Any = None
    roll: Any = None
    recorded: tuple[float, float] | None = None  # the axis and its tilt by the file, for when the scan does not tell


def _chance(y: np.ndarray) -> float:
    """The largest mean of a cell that noise alone could give."""
    return 5.5 * row_noise(y[:: 1 + len(y) // 64]) / math.sqrt(max(y.shape[1] // _CELLS, 1))


def _casts_shadow(row: Examined, highest: float) -> bool:
    """Whether an object may reach into this row."""
    y = row.cleaned.y[live_views(row.cleaned.y)]
    if not len(y) or row.cleaned.air is None:
        return True
    return bool(np.abs(cell_means(fill_gaps(y), _CELLS)).max() > _chance(y) + 2e-3 * highest)


class ConeScan(Volume):
    """`source` has all the detector's rows. The result has the slices that are level with the `wanted` at the axis."""

    def __init__(
        self,
        source: Sinograms,
        orbit: Orbit,
        plan: Plan,
        given: Given,
        budget: Budget,
        mounting: Mounting,
        wanted: range,
    ) -> None:
        if plan.prior != "variation":
            raise ValueError("a cone beam has only the prior 'variation': leave out prior, denoiser and pilot")
        if orbit.widest() < source.bins:
            raise ValueError(
                f"the source would be inside the volume, with its detector only {orbit.fan and orbit.fan[1]:.4g} bins "
                f"away and {source.bins} wide: give the cone's distances in bin widths"
            )
        count, (level, roll, recorded) = len(source.rows), mounting
        self.level = (count - 1) / 2 if level is None else as_between("level", level, -4 * count, 5 * count)
        self.given_tilt = tilt = None if roll is None else math.tan(as_between("roll", roll, -math.pi / 4, math.pi / 4))
        super().__init__(source, orbit, plan, given, budget)
        if self.doubts and recorded is not None:
            self.axis = Axis(*recorded)
            self.doubts = (f"The axis at bin {recorded[0]:.2f} is the file's, as the views do not confirm one.",)
        self.axis, self.wanted = self.axis if tilt is None else self.axis._replace(tilt=tilt), wanted
        places = self._probes()
        mean = self._judge_views(np.stack([self.read(row) for row in places]))
        alignment = Alignment(self, self.level, mean)
        if not (self.is_given or self.doubts):
            self.axis = alignment.corrected(rolls=roll is None)
        self.view_doubts = doubts(mean._replace(air=None), signed=True) + alignment.doubts()
        probes = [self.examined(row) for row in places]
        heights = [height(fill_gaps(probe.cleaned.y)) for probe in probes]
        self.margin = max(probe.margin for probe in probes)
        #: For the first and the last row, whether the object reaches past it.
        self.covered = [_casts_shadow(probes[end], max(heights)) for end in (0, -1)]
        showing = [probe for probe, high in zip(probes, heights, strict=True) if high >= SHOWS * max(heights)]
        # Only the rays that are level with the source lie in one slice, as a fan's do.
        row = round(self.level)
        if plan.noise is None and row in self.rows and height(fill_gaps(self.read(row))) >= SHOWS * max(heights):
            self.confirmed = confirmed_on(self, Job(backend="numpy"), row)
        self.typical = self._typical(showing)

    def _probes(self) -> list[int]:
        """Rows from end to end; and more of them if few show anything, as when the object is small."""
        few, many = (np.unique(np.linspace(0, len(self.rows) - 1, count).round().astype(int)) for count in _PROBES)
        showing = sum(height(fill_gaps(y)) > 1.2 * _chance(y) for y in map(self.read, few.tolist()))
        return (few if showing >= 3 else many).tolist()

    def _judge_views(self, rows: np.ndarray) -> Cleaned:
        """On the mean of the rows. In one row alone, a sound object may be seen in some views and not in the next."""
        known = np.isfinite(rows).sum(axis=0, dtype=rows.dtype)
        mean = clean(np.nansum(rows, axis=0) / np.where(known, known, np.nan), self.orbit, None, signed=self.signed)
        self.bad_views = mean.bad_views
        return mean

    def examined(self, row: int) -> Examined:
        y, center = self.read(row), self.center_at(row)
        kept = np.where(np.isin(np.arange(len(y)), self.bad_views)[:, None], np.nan, y)
        cleaned = clean(kept, self.orbit, None if self.doubts else center, signed=self.signed, judges_views=False)
        margin = margin_for(solved_width(cleaned, self.orbit, center), self.side, self.orbit)
        return Examined(row, y, cleaned, center, margin)

    def row_model(self, row: Examined) -> ForwardModel:
        """The row as if it were a fan's, with the rays of the middle one."""
        whole = self.slice_of(row._replace(margin=self.margin))
        model = whole.model(self.plan.noise, self._rays(whole.side, self.bins, self.axis.center))
        return model.with_noise_times(self.confirmed.factor)._replace(doubts=doubts(row.cleaned, signed=self.signed))

    def _typical(self, rows: list[Examined]) -> ForwardModel:
        models = sorted(map(self.row_model, rows), key=lambda model: model.noise.level)
        tuning = most_careful(models)
        return models[len(models) // 2]._replace(tuning=tuning._replace(slack=_SLACK, advice=tuning.advice + _ADVICE))

    def beam(self, slices: range, rows: range) -> ConeBeam:
        """Slices are counted as the rows that they are level with at the axis."""
        assert self.orbit.fan is not None
        (near, far), side, tilt = self.orbit.fan, self.side + 2 * self.margin, self.axis.tilt
        return SharpConeBeam(
            (len(slices), side, side),
            self.orbit.angles,
            cone=(far, far * far / near),
            rows=len(rows),
            bins=self.bins,
            spacing=far / near,
            center=self.axis.center + tilt * (self.level - (len(self.rows) - 1) / 2),
            level=self.level - rows.start,
            plane=self.level - slices.start,
            roll=math.atan(tilt),
        )

    def _spread(self, span: range, power: int) -> range:
        """The slices that these rows cross in the widest circle of a slice; or with a power of -1, the reverse."""
        assert self.orbit.fan is not None
        share, askew = (self.side / 2 + self.margin) / self.orbit.fan[1], abs(self.axis.tilt) * self.bins / 2
        askew += bool(askew)  # for the interpolation
        heights = np.outer(
            [span[0] - askew - self.level, span[-1] + askew - self.level], np.array([1 - share, 1 + share]) ** power
        )
        return range(math.floor(self.level + heights.min() + 1e-6), math.ceil(self.level + heights.max() - 1e-6) + 1)

    def rows_seeing(self, slices: range) -> range:
        """As if the detector had no ends."""
        return self._spread(slices, -1)

    def extent(self, multiple: int) -> tuple[range, range, Window]:
        """The slices to solve for, in a `multiple` of so many; the rows to use; and where the result lies.

        What the rays cross beyond the result is solved for too, so that it is not forced inside.
        """
        count, seeing, wanted = len(self.rows), self.rows_seeing(self.wanted), self.wanted
        rows = range(max(seeing.start, 0), min(seeing.stop, count))
        crossed = self._spread(rows, 1)
        first = min(crossed.start if self.covered[0] else max(crossed.start, 0), wanted.start)
        stop = max(crossed.stop if self.covered[1] else min(crossed.stop, count), wanted.stop)
        stop += (first - stop) % multiple
        margins = (wanted.start - first, stop - wanted.stop), (self.margin,) * 2, (self.margin,) * 2
        return range(first, stop), rows, Window(margins)
