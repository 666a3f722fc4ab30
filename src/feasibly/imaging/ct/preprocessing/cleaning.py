"""Preprocessing one sinogram: bad samples are masked, and the background and strong stripes subtracted."""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.preprocessing.air import Air, find_air, flicker
from feasibly.imaging.ct.preprocessing.glitches import bad_views, spikes, stuck_bins
from feasibly.imaging.ct.preprocessing.profiles import covered_ends, end_levels, fill_gaps, live_views
from feasibly.imaging.ct.preprocessing.stripes import Stripes, no_stripes, strong_stripes, with_faint_stripes


class Cleaned(NamedTuple):
    y: np.ndarray  # without the air's reading and the strong stripes, and NaN for what is left out
    bad_views: np.ndarray  # their numbers
    air: Air | None
    stripes: Stripes
    flicker: float  # the variance of what is left in the level of each view
    covered: np.ndarray  # for each end of the detector, whether the object reaches past it

    @property
    def is_truncated(self) -> bool:
        return bool(self.covered.any())

    @property
    def is_negative(self) -> bool:
        if self.air is not None:
            return self.air.shadow < 0
        return bool(np.nanmean(self.y) < -np.nanstd(self.y) / 4) if live_views(self.y).any() else False

    def halved(self) -> "Cleaned":
        """With bins twice as wide."""
        variance, strong, edges = self.stripes
        return self._replace(y=_pairs(self.y), stripes=Stripes(variance / 2, _pairs(strong), _pairs(1.0 * edges) > 0))


def _pairs(values: np.ndarray) -> np.ndarray:
    return (values[..., :-1:2] + values[..., 1::2]) / 2


def _clean(y: np.ndarray, orbit: Orbit, center: float | None, signed: bool, judges_views: bool) -> Cleaned:
    """Changes y."""
    bins, order = y.shape[1], orbit.in_order()
    order = order[live_views(y)[order]]
    views = fill_gaps(y[order])
    gaps = np.isnan(y[order]).mean(axis=1)
    bad = bad_views(views) if judges_views else np.zeros(len(views), bool)
    bad &= gaps < np.median(gaps) + 0.15  # a wide gap, filled in, makes a good view look odd
    y[order[bad]] = np.nan
    dropped, order, views = np.sort(order[bad]), order[~bad], views[~bad]

    strong = strong_stripes(views, center).astype(y.dtype)
    useless = stuck_bins(views) | np.isnan(strong)
    if useless.any() and not useless.all():
        y[:, useless], strong[useless] = np.nan, 0
        views = fill_gaps(y[order])
    # A thin tube's own shadow has deep and narrow parts, but those are in every view.
    y[order] = np.where(spikes(views - strong) & (views < views.mean(axis=0)), np.nan, y[order])
    y -= strong
    stripes = with_faint_stripes(strong, fill_gaps(y[order]), center)

    taken = np.sort(order)
    air = find_air(fill_gaps(y[taken]), 2 * taken / max(len(y) - 1, 1) - 1, signed=signed)
    if air is not None:
        y[taken] -= air.reading(bins).astype(y.dtype)
    views = fill_gaps(y[order])
    covered = covered_ends(-views if air is not None and air.shadow < 0 else views)
    if air is not None:  # beside a faint object, noise alone would seem to cover an end
        covered &= np.quantile(np.abs(end_levels(views)), 0.9, axis=1) > 3 * air.noise
    return Cleaned(y, dropped, air, stripes, flicker(views) if air is None else air.doubt, covered)


def clean(
    sinogram: np.ndarray, orbit: Orbit, center: float | None, *, signed: bool, judges_views: bool = True
) -> Cleaned:
    """With `signed`, the object may have values of both signs. Behind slits, the detector ends where its samples do."""
    y, bins, lit = sinogram.copy(), sinogram.shape[1], np.flatnonzero(~np.isnan(sinogram).all(axis=0))
    if not len(lit):
        return Cleaned(y, lit, None, no_stripes(bins), 0.0, np.zeros(2, bool))
    first, stop = int(lit[0]), int(lit[-1]) + 1
    inner = _clean(y[:, first:stop], orbit, None if center is None else center - first, signed, judges_views)
    variance, strong, edges = inner.stripes
    strong, edges = (np.pad(per_bin, (first, bins - stop)) for per_bin in (strong, edges))
    return inner._replace(y=y, stripes=Stripes(variance, strong, edges))
