"""The last check of an image, against noise that was estimated apart from the fit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.core.vectors import dot
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.job import Job
from feasibly.imaging.least_squares import DataStep
from feasibly.imaging.misfit import Misfit
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.noise.rows import finest_noise
from feasibly.imaging.outliers import late_views, listed
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.window import neutral
from feasibly.operators import Mask
from feasibly.sets import Ball, Box, Preimage, TotalVariationBall
from feasibly.sets.base import Family

# The misfit may be so many times the noise, and the recipe's slack, before it is doubted and before it fails.
_DOUBTED, _FAILED = 1.5, 3.0
_PRESSED = 0.002  # the share of the pixels that a limit may hold back by more than the noise
_PAST_THE_TOP = 1.25  # of a type's range: ringing stays below it
TRENDS = "The background sloped or drifted, which was allowed for."


def meet(job: Job, known: Sequence[Family], x: Array) -> Array:
    """Close the small gaps that a compromise leaves to the sets that are not to be compromised on."""
    if job.sets and not job.stopped:
        x = job.solve(known, x, max_iter=1000).x
    for family in known:
        if isinstance(family, Box):
            x = family._bind(job.backend, tuple(x.shape), x.dtype)._nearest(x)
    return x


def _settle_ceiling(work: Fitting, x: Array) -> None:
    """Make the top of the input's type a limit, unless the data plainly needs more."""
    xp, limits = work.backend.xp, work.model.limits
    if limits.ceiling is None:
        return
    highest = float(xp.max(work.job.window.show(work.backend, x)))
    if highest > _PAST_THE_TOP * limits.ceiling:
        lost = float(xp.max(work.fit.A._forward(xp.maximum(x - limits.ceiling, 0.0))))
        if lost > max(3 * work.model.noise.level, 0.02 * limits.ceiling):
            work.job.warnings.append(
                f"The data needs values up to {highest:.4g}, past the {limits.ceiling:g} that its type holds, so the "
                "result goes past it too: keep it as floats, or set limits to cut it off."
            )
            return
    work.model = work.model._replace(limits=limits._replace(upper=limits.ceiling))


def _plain(work: Fitting, x: Array) -> Misfit:
    """The trusted samples in their own units, all of one weight."""
    samples = work.model.samples
    samples = samples._replace(missing=samples.left_out(), saturated=None)
    return Misfit(work.backend, work.model._replace(samples=samples, noise=Noise(1, 1), whitened=None), x.dtype)


def _misfit(work: Fitting, fit: Misfit, predicted: Array) -> float:
    residual = fit.beyond(predicted)
    return work.root_mean(dot(work.backend, residual, fit.weighted(residual)))


def _closer(work: Fitting, x: Array) -> Array:
    """x moved toward the data until it is within the noise level that was given, if a few short steps do that."""
    fit, goal = _plain(work, x), work.model.noise.level
    for penalty in (1, 0.3, 0.1, 0.03, 0.01, 0.003):
        misfit = _misfit(work, fit, fit.A._forward(x))
        if misfit <= goal or work.job.stopped:
            break
        step, passes = DataStep(work, x).toward(x, None, penalty, 2)
        work.job.count_passes(passes + 1)
        # The misfit is convex along the step, so the chord tells a share of it that is enough.
        gain = misfit - _misfit(work, fit, fit.A._forward(x + step))
        x = meet(work.job, work.known(), x + min((misfit - 0.999 * goal) / gain, 1.0) * step) if gain > 0 else x
    return x


def doubt_of_limit(work: Fitting, sign: int, limit: float, share: float) -> str | None:
    """For the share of the pixels that the data pushes past a limit."""
    if share <= _PRESSED:
        return None
    return (
        f"The data asks for values {'above' if sign > 0 else 'below'} the limit of {limit:g} in {share:.1%} of the "
        f"image: widen the limits if it may have them; otherwise {work.model.tuning.advice}."
    )


def doubt_of_views(views: np.ndarray) -> str:
    return (
        f"Views that do not fit the image from the others were left out: {listed(views)}, counted from 0. Check "
        "their angles, and whether the sample moved."
    )


def _pressed(work: Fitting, x: Array, predicted: Array, allowed: float) -> str | None:
    """A doubt if the data pushes many pixels past a limit."""
    backend, xp, fit, limits = work.backend, work.backend.xp, work.fit, work.model.limits
    push = None
    for limit, sign in ((limits.lower, -1), (limits.upper, 1)):
        if limit is None or np.ndim(limit) or float(xp.max(sign * x)) < sign * limit:
            continue
        if push is None:
            push = fit.beyond(predicted)
            push = fit.back(push if fit.weights is None else xp.where(fit.weights > 0, push, 0.0), x)
        held = (sign * x >= sign * limit) & (sign * push > allowed * math.sqrt(float(fit.gain)))
        if doubt := doubt_of_limit(work, sign, limit, float(xp.mean(backend.cast(held, x.dtype)))):
            return doubt
    return None


def expected_misfit(work: Fitting, x: Array) -> float:
    return math.hypot(max(work.model.noise.level, work.least_noise(x)), work.model.tuning.slack * work.contrast)


def accepted_noise(work: Fitting, misfits: tuple[float, float], expected: float, smoothed_for: float) -> float:
    """The level that the image is held to, from its misfit and the unexplained part. A large one is warned of."""
    job, model, noise, (misfit, unexplained) = work.job, work.model, work.model.noise.level, misfits
    if model.given or job.stopped:
        return noise if model.given else max(noise, misfit)
    times = unexplained / (expected or 1)
    if times > _DOUBTED:
        job.warnings.append(
            f"The image {'does not explain' if times > _FAILED else 'may not explain'} the data: it misses them "
            f"by {misfit:.3g}, where the noise is {noise:.3g}; {model.tuning.advice}."
        )
    return noise if times > _FAILED else max(noise, misfit, smoothed_for)


def verdict(work: Fitting, x: Array, smoothed_for: float = 0.0) -> Recovery:
    """The result. `smoothed_for` is the noise level that the prior came to assume, if it raised the estimate."""
    job, model = work.job, work.model
    trends = work.take_off_offsets(x) and not model.corrections
    corrections = (TRENDS,) if trends else model.corrections
    _settle_ceiling(work, x)
    x = meet(job, work.known(), x)
    x = _closer(work, x) if model.given else x
    plain, predicted = _plain(work, x), work.fit.A._forward(x)
    unexplained = misfit = _misfit(work, plain, predicted if model.whitened is None else plain.A._forward(x))
    expected = expected_misfit(work, x)
    if not (model.given or job.stopped):
        unexplained = min(misfit, _misfit(work, work.fit, predicted))
        if unexplained > _DOUBTED * expected and model.blurs:  # the calm places may have been only the dark ones
            expected = max(expected, finest_noise(model.samples.values))
    noise = accepted_noise(work, (misfit, unexplained), expected, smoothed_for)
    if model.blurs and len(work.outliers):
        place = np.unravel_index(work.outliers[0], model.samples.values.shape)[-2:]
        row, column = np.add(place, model.tile.origin if model.tile else 0)
        job.warnings.append(
            f"Some samples, the first in row {row} and column {column}, are sharper than the PSF allows. They were "
            "found late and may have marked the image: mask them, or make them NaN."
        )
    if model.has_views and len(views := late_views(work)):
        job.warnings.append(doubt_of_views(views))
    if not job.stopped and (doubt := _pressed(work, x, predicted, 3 * expected)):
        job.warnings.append(doubt)

    del plain, predicted
    samples, bound = work.model.samples, work.variation(x)
    A, y, left_out = model.A, samples.values, samples.left_out()
    if left_out is not None:
        A, y = Mask(neutral(~left_out)) @ A, np.where(left_out, 0, y)
    data = Preimage(A, Ball(noise * math.sqrt(max(work.count, 1)), center=job.place(y)))
    job.log_stage(misfit, bound)
    sets = [data, TotalVariationBall(bound, axes=model.axes), *work.known()]
    own: Any = (..., *(model.tile.core if model.tile else ()))
    ignored = 0 if left_out is None else int(np.count_nonzero(left_out[own]))
    return job.finish(sets, x, noise=float(noise), bound=bound, ignored=ignored, corrections=corrections)
