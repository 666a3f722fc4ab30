"""The model of one slice."""

import math
from typing import NamedTuple

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.files.scans.air import looks_like_counts
from feasibly.imaging.ct.bad_views import BadViews
from feasibly.imaging.ct.geometry import Orbit, reach
from feasibly.imaging.ct.preprocessing.cleaning import Cleaned
from feasibly.imaging.ct.preprocessing.findings import corrections
from feasibly.imaging.ct.preprocessing.profiles import fill_gaps, live_views
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.limits import as_limits
from feasibly.imaging.model import ForwardModel, Rival, Tuning, Validation
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.noise.rays import ray_noise
from feasibly.imaging.offsets import Offsets
from feasibly.imaging.priors.total_variation import TotalVariation
from feasibly.imaging.runner import run
from feasibly.imaging.samples import Samples
from feasibly.imaging.state import Settings, State
from feasibly.operators import XRay

_TUNING = Tuning(
    strength=2.7,
    huber_threshold=0.75,
    settled=5e-3,
    slack=0.03,
    least_outlier=0.5,
    advice="check the axis, the angles and the views for faults",
    preconditioned=True,
    least_stages=4,
)
# Where views are missing, or rings must be told from the object, small steps go on improving the image.
_SLOW_TUNING = _TUNING._replace(settled=2.5e-3)
# Only the prior fills a missing wedge, by steps that the preconditioner keeps short.
_WEDGE_TUNING = _TUNING._replace(settled=1e-3)
# With the axis near one end, the middle is seen twice and the rest once, so its curvature does not hold for the rest.
_OFFSET_TUNING = _TUNING._replace(settled=2.7e-3, preconditioned=False, least_stages=0)
# Pixels cannot follow an edge exactly, by about this over the number of bins. Few views leave the prior more to miss.
_GRID_SLACK = 5.5
_MOST_SLACK = 0.05
_WHOLE_TURN = "Angles twice as far apart predict views that were held out better: check if the scan is a whole turn."
_COARSE_STAGES = 2  # of a start at a lower resolution
_COARSEST_STAGES = 7  # of the lowest, which begins blank
_LOOSEST = 100.0  # the largest variance of an offset, over the noise's: rounding must not outweigh what is left


def margin_for(width: float, side: int, orbit: Orbit) -> int:
    """The pixels on each side of the image that make it so wide."""
    return max(0, math.ceil((min(width, orbit.widest()) - side) / 2))


def solved_width(cleaned: Cleaned, orbit: Orbit, center: float) -> float:
    """How wide a square to solve for, so that what the rays cross outside the image is not forced inside."""
    bins = cleaned.y.shape[1]
    if not cleaned.is_truncated:
        return bins
    is_all_seen = orbit.is_whole_turn() and not cleaned.covered[int(center < (bins - 1) / 2)]
    return (2 if is_all_seen else 3) * reach(bins, center)


class Slice(NamedTuple):
    cleaned: Cleaned
    orbit: Orbit
    side: int
    center: float
    limits: tuple[float, float]

    def _offsets(self, noise: float, stripes: np.ndarray | None) -> Offsets | None:
        """Without air, only conjugate rays can tell a trend from the object."""
        cleaned = self.cleaned
        slopes = cleaned.is_truncated and not self.orbit.lacks_wedge()
        flicker = min(cleaned.flicker / (noise**2 or cleaned.flicker or 1), _LOOSEST)
        if not (flicker or slopes) and stripes is None:
            return None
        return Offsets(flicker, slopes and cleaned.air is None, slopes, stripes)

    def rays(self, *slices: int) -> XRay:
        return self.orbit.rays(self.side, self.cleaned.y.shape[1], self.center, *slices)

    def _rival(self) -> Rival | None:
        """A whole turn, if the angles cover a half."""
        if self.orbit.is_whole_turn() or self.orbit.lacks_wedge():
            return None
        angles = self.orbit.angles
        doubled = self._replace(orbit=self.orbit._replace(angles=2 * angles - angles[0]))
        return Rival(lambda model: model._replace(A=doubled.rays()), _WHOLE_TURN)

    def model(self, noise: float | None = None, rays: XRay | None = None) -> ForwardModel:
        """`rays` may be given if they are at hand."""
        y, filled = self.cleaned.y, fill_gaps(self.cleaned.y)
        found = ray_noise(y, filled, striped=bool(self.cleaned.stripes.variance))
        stripes = self.cleaned.stripes.shares(found.level, len(y))
        if stripes is None and self.cleaned.stripes.variance:
            found = ray_noise(y, filled, striped=False)
        used = self.orbit.of(live) if (live := live_views(y)).any() else self.orbit
        tuning = _SLOW_TUNING if used.has_holes() or stripes is not None else _TUNING
        if used.lacks_wedge():
            tuning = _WEDGE_TUNING
        if self.cleaned.covered.sum() == 1 and used.is_whole_turn():
            tuning = _OFFSET_TUNING
        grid = _MOST_SLACK if used.is_sparse(self.side) else min(_GRID_SLACK / y.shape[1], _MOST_SLACK)
        tuning = tuning._replace(slack=max(tuning.slack, grid))
        if self.cleaned.air is None and looks_like_counts(y):
            tuning = tuning._replace(
                advice="if the sinogram holds counts, take -log(counts / flat); otherwise " + tuning.advice
            )
        return ForwardModel(
            rays or self.rays(),
            Samples(np.nan_to_num(y)).without(np.isnan(y)),
            found if noise is None else Noise(noise, noise, found.relative_variance),
            (0, 1),
            as_limits(self.limits),
            tuning,
            noise is not None,
            offsets=self._offsets(found.level, stripes),
            outlier_rule=BadViews(),
            validation=Validation(self.orbit.in_order(), self._rival()),
            corrections=corrections(self.cleaned, striped=stripes is not None),
        )

    def start(self, job: Job) -> State:
        if self._can_halve():
            return State(job.place(self._coarse_start(job)), Settings(warming_up=False))
        return State(job.place(np.zeros((self.side, self.side), self.cleaned.y.dtype)))

    def _can_halve(self) -> bool:
        return min(self.side, self.cleaned.y.shape[1]) >= 256

    def _coarse_start(self, job: Job) -> np.ndarray:
        """A multigrid start: the same scan with bins and pixels twice as wide, where a pass costs a quarter."""
        limits = 2 * self.limits[0], 2 * self.limits[1]
        half = Slice(self.cleaned.halved(), self.orbit.binned(2), self.side // 2, (self.center - 0.5) / 2, limits)
        deeper = half._can_halve()
        state = half.start(job)
        data = DataTerm(job, half.model(), state.x.dtype)
        run(job, state, [TotalVariation(data, hidden=True, stages=_COARSE_STAGES if deeper else _COARSEST_STAGES)])
        image = to_host(state.x) / 2
        places = np.clip((np.arange(self.side) - (self.side - 1) / 2) / 2 + (half.side - 1) / 2, 0, half.side - 1)
        left = np.minimum(places.astype(int), half.side - 2)
        past = (places - left).astype(image.dtype)
        image = image[left] + past[:, None] * (image[left + 1] - image[left])
        return image[:, left] + past * (image[:, left + 1] - image[:, left])
