"""Finding the centre of rotation: estimated from centroids and conjugate rays, and checked by trial reconstructions."""

import math

import numpy as np

from feasibly.imaging.ct.alignment.centroids import LEAST_VIEWS, from_centroids
from feasibly.imaging.ct.alignment.conjugate_rays import from_conjugate_rays
from feasibly.imaging.ct.alignment.evidence import Estimate, Evidence, pooled
from feasibly.imaging.ct.alignment.first_guess import first_guess
from feasibly.imaging.ct.alignment.trial import Trials
from feasibly.imaging.ct.preprocessing.profiles import end_levels

#: The largest error, in bins, of an axis that is called found. Errors are stated at about twice their true size.
FOUND = 0.35
_PRECISE = 0.12  # an error that no search could improve on
_COARSE = 28  # cells across the detector, in the first search
_FINER = (48, 76, 120)  # the same in each refinement
_SHARP = 5e-4  # of the detector: coarse images tell no finer
_FINEST = 0.03  # of a cell: the least error of a search with coarse images
_CLEARLY_BETTER = 0.8  # as a ratio of misfits
_PLAIN = 2.0  # the `_depth` of a minimum that noise alone does not reach
_UNSETTLED = 0.005  # the share of the data's detail that may be left for want of steps
_UNEXPLAINED = 0.3  # the share of the data's detail that an image with the right axis may miss


def _is_possible(evidence: Evidence, center: float) -> bool:
    """Rules out an axis near an end, where any data fits, unless that end sees more of the object."""
    room, (left, right) = min(center, evidence.bins - 1 - center), end_levels(evidence.views).mean(axis=1)
    return room > 2.5 * evidence.bins / _COARSE or (room >= 0 and (left > right) == (center < evidence.bins / 2))


def _candidates(evidence: Evidence) -> list[Estimate]:
    """The estimates from centroids and conjugate rays, the most precise first. Those that agree are pooled."""
    centroid = from_centroids(evidence)
    if centroid is not None and centroid.error < _PRECISE and not evidence.truncated:
        return [centroid]
    distinct: list[Estimate] = []
    for one in sorted(filter(None, [centroid, *from_conjugate_rays(evidence)]), key=lambda one: one.error):
        same = [k for k, other in enumerate(distinct) if abs(one.center - other.center) < 1 + min(3 * one.error, 2)]
        if same:
            distinct[same[0]] = pooled([distinct[same[0]], one])
        elif _is_possible(evidence, one.center):
            distinct.append(one)
    return distinct


def _depth(trials: Trials, center: float) -> float:
    """The misfit of the neighbouring axes divided by this one's; or 0 if its image does not explain the data."""
    low, middle, high = trials.misfits(center, (-1.5, 0, 1.5))
    signal = trials.total - trials.noise
    is_beaten = min(low, high) < _CLEARLY_BETTER * middle - _UNSETTLED * signal
    if is_beaten or middle > 1.5 * trials.noise + _UNEXPLAINED * signal:
        return 0.0
    return min(low, high) / max(middle, 1e-30)


def _chosen(trials: Trials, candidates: list[Estimate]) -> Estimate | None:
    """The most precise candidate at a clear minimum of the misfit, or else the most precise that is not ruled out."""
    valleys = (one for one in candidates if _depth(trials, one.center) > _PLAIN)
    return next(valleys, None) or next((one for one in candidates if _depth(trials, one.center)), None)


def _swept(trials: Trials) -> float | None:
    """The deepest local minimum in a grid search.

    Toward the ends fewer rays have conjugates, so the misfit falls there for any data.
    """
    centers = np.arange(1.5, trials.evidence.bins / trials.width - 1) * trials.width
    misfits = np.array([trials.misfits(center)[0] for center in centers.tolist()])
    rims = np.minimum(np.maximum.accumulate(misfits), np.maximum.accumulate(misfits[::-1])[::-1])
    depths = rims / np.maximum(misfits, 1e-30)
    depths *= [_is_possible(trials.evidence, center) for center in centers]
    return float(centers[depths.argmax()]) if depths.max() * _CLEARLY_BETTER > 1 else None


def _refined(evidence: Evidence, start: Estimate) -> Estimate:
    """Trial reconstructions on finer and finer cells, until two estimates agree."""
    best, found = start, [start] if math.isfinite(start.error) else []
    for cells in _FINER:
        floor = _FINEST * max(evidence.bins / cells, 1)
        if floor > best.error:
            continue
        if (one := Trials(evidence.near_seam(), cells).best_near(best.center)) is None:
            break
        found.append(one._replace(error=math.hypot(2 * one.error, floor)))
        if not math.isfinite(best.error):
            conjugates = from_conjugate_rays(evidence, one.center)
            found += [estimate for estimate in conjugates if math.isfinite(estimate.error)]
        best = pooled(found)
        if (len(found) > 1 and best.error < FOUND / 1.5) or best.error > 2 * floor / _FINEST or cells >= evidence.bins:
            break
    return best if len(found) > 1 or math.isfinite(start.error) else best._replace(error=math.inf)


def _first_guess(evidence: Evidence) -> float:
    return first_guess(evidence.views, evidence.orbit.angles, fan=evidence.orbit.fan is not None)


def _kept_if_near(evidence: Evidence, best: Estimate) -> Estimate:
    """`first_guess`'s axis, if it is within the error of the best estimate.

    Moving the axis moves the image, so a scan keeps the axis of its older results wherever that is as good.
    """
    if evidence.truncated or best.error > FOUND:
        return best
    guess = _first_guess(evidence)
    return best._replace(center=guess) if abs(guess - best.center) <= min(3 * best.error, 0.45) else best


def find_axis(evidence: Evidence) -> Estimate | None:
    """None if the scan does not tell. Only an estimate whose error is within `FOUND` has been confirmed."""
    if len(evidence.views) < 3 or evidence.bins < 8:
        return None
    trials = Trials(evidence, _COARSE)
    if trials.total <= 1.5 * trials.noise:
        return None
    if len(evidence.views) < LEAST_VIEWS and not evidence.truncated:
        return Estimate(_first_guess(evidence), math.inf)
    best = _chosen(trials, _candidates(evidence))
    # With a wedge missing, an image with slightly other shapes explains the data for any axis.
    if evidence.orbit.lacks_wedge() and not evidence.orbit.is_whole_turn():
        return best
    depth = 0.0 if best is None else _depth(trials, best.center)
    if best is None or (best.error > _PRECISE and depth < _PLAIN**2):
        center = _swept(trials)
        is_other = center is not None and (best is None or abs(center - best.center) > 2 * trials.width)
        if center is not None and is_other and _depth(trials, center) > _PLAIN * max(depth, 0.75):
            best = Estimate(center, math.inf)
    if best is None or best.error < _PRECISE:
        return best
    return _kept_if_near(evidence, best if best.error < _SHARP * evidence.bins else _refined(evidence, best))
