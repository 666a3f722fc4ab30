"""Lowering the bound on total variation as far as the noise warrants. docs/imaging.md explains the rule.

Each stage asks for the impossible, an exact fit and less variation than the image has, and takes the
least-squares compromise. That is cheaper than finding out by failure where the two sets stop meeting.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.selector import to_host
from feasibly.core.checks import as_between
from feasibly.core.vectors import norm
from feasibly.imaging.job import Job
from feasibly.imaging.recovery import Recovery
from feasibly.methods.quasi_newton import Compromise
from feasibly.operators.base import Operator, derived
from feasibly.sets import Ball, Box, Preimage, TotalVariationBall
from feasibly.sets.variation import slope_lengths

_STAGE_STEPS = 10
_MOST_STAGES = 60
_SETTLED = 3e-3  # the change in a stage, as a share of the image's contrast, that ends the run
_WARM_UP_STAGES = 8  # at most; they end sooner once the variation changes by less than the next share
_WARM = 0.15
_WARM_UP_KNEE = 1.5  # a wide quadratic zone, as the variation is still far from its size
_LEAST_SMOOTHING = 0.01  # of the weight: a given noise level that this does not reach is out of reach
_METHOD = Compromise(depth=3)


class ForwardModel(NamedTuple):
    """Measurements y = A x + noise, and what is known of x."""

    A: Operator
    y: np.ndarray
    samples: int  # how many entries of y were measured
    estimate: float  # of the noise
    axes: Shape  # those of space; the others are channels
    limits: Box | None
    #: Total variation given up for each degree of freedom, in units of the noise's variance.
    strength: float
    #: The Huber threshold: slopes below this share of the mean are smoothed quadratically, which avoids staircases.
    knee: float


def _spectra(job: Job, model: ForwardModel, like: Array) -> tuple[np.ndarray, np.ndarray]:
    """The power that A and the gradient pass at a sample of frequencies, from A.H A at the image's centre."""
    shape = tuple(like.shape)
    impulse = np.zeros(shape, np.float32)
    impulse[tuple(size // 2 for size in shape)] = 1
    response = to_host(model.A.H @ (model.A @ job.backend.cast(job.place(impulse), like.dtype)))
    response = response[tuple(slice(None) if axis in model.axes else size // 2 for axis, size in enumerate(shape))]
    # A window of the response resolves the spectrum well enough, at a cost that does not grow with the image.
    half = int((2**16) ** (1 / response.ndim)) // 2
    window = response[tuple(slice(max(size // 2 - half, 0), size // 2 + half) for size in response.shape)]
    waves = np.meshgrid(*(4 * np.sin(np.pi * np.fft.fftfreq(size)) ** 2 for size in window.shape), indexing="ij")
    step = 7 if window.size > 2**14 else 1
    return np.abs(np.fft.fftn(window)).ravel()[::step], np.sum(waves, axis=0).ravel()[::step]


def _weight(
    model: ForwardModel, spectra: tuple[np.ndarray, np.ndarray], noise: float, slope: float, variation: float
) -> float:
    """The multiplier w with w TV = strength * noise^2 * (the degrees of freedom left by smoothing with w)."""
    passed, roughness = spectra
    low, high = 0.0, model.strength * noise**2 * model.A.shape[1] / variation
    for _ in range(16):
        weight = math.sqrt(low * high) if low else high / 16
        shares = passed / np.maximum(passed + weight / slope * roughness, 1e-300)
        freedom = min(model.A.shape[1] * float(shares.mean()), model.samples)
        low, high = (weight, high) if weight * variation < model.strength * noise**2 * freedom else (low, weight)
    return high


class _Settings(NamedTuple):
    """What one stage hands to the next, besides the image."""

    noise: float
    smoothing: float = 1.0  # lowers the weight of smoothness, to reach a noise level that was given
    bound: float = 0.0  # that the last stage asked for
    warming_up: bool = True  # the first stages ask for no variation at all, which finds its size quickly
    stages: int = 0
    done: bool = False


class _Tightening:
    def __init__(
        self, job: Job, model: ForwardModel, start: Array, noise: float | None, *, hidden: bool = False
    ) -> None:
        backend = job.backend
        self.job, self.model, self.backend, self.given = job, model, backend, noise is not None
        self.y = job.place(model.y)
        self.known = [*([] if model.limits is None else [model.limits]), *([] if hidden else job.sets)]
        self.hidden = hidden
        self.exact_fit = Preimage(model.A, Ball(0, center=self.y))
        rounding = 8 * backend.eps(start.dtype) * float(np.abs(model.y).max())
        self.floor = max(model.estimate, rounding) if noise is None else noise
        self.gain = float(derived(model.A._bound(backend, start.dtype), backend.real_dtype(start.dtype), rows=False))
        self.spectra = _spectra(job, model, start)

    def misfit(self, x: Array) -> float:
        return float(norm(self.backend, self.model.A @ x - self.y)) / math.sqrt(self.model.samples)

    def variation(self, x: Array, knee: float = 0.0) -> float:
        """The total variation, counting only the part of each slope above the knee."""
        xp, lengths = self.backend.xp, slope_lengths(self.backend, x, self.model.axes)
        return float(xp.sum(xp.maximum(lengths - knee, 0.0) if knee else lengths, dtype=self.backend.wide))

    def stage(self, x: Array, settings: _Settings) -> tuple[Array, _Settings]:
        job, model, backend = self.job, self.model, self.backend
        sets, weights = [self.exact_fit, *self.known], [1.0, *(float(family._size) for family in self.known)]
        before, bound = self.variation(x), 0.0
        if before > 0 and settings.noise > 0:
            slope = before / math.prod(x.shape[axis] for axis in model.axes)
            knee = slope * (_WARM_UP_KNEE if settings.warming_up else model.knee)
            if not settings.warming_up:
                # The compromise smooths slopes below the level that leaves this much above it. The image
                # follows only part of the way in a stage, so the bound is sent ahead.
                bound = self.variation(x, knee)
                bound *= min(max(bound / settings.bound, 0.5), 1.5) ** 0.5 if settings.bound else 1
            weight = settings.smoothing * _weight(model, self.spectra, settings.noise, slope, before)
            sets.append(TotalVariationBall(bound, axes=model.axes))
            weights.append(4 * len(model.axes) * weight / (self.gain * knee))
        steps = _STAGE_STEPS // 2 if settings.warming_up else _STAGE_STEPS
        image = job.solve(sets, x, hidden=self.hidden, method=_METHOD, weights=weights, tol=0, max_iter=steps).x

        misfit, after = self.misfit(image), self.variation(image)
        if not self.hidden:
            job.log_stage(misfit, after)
        contrast = float(norm(backend, image - backend.xp.mean(image)))
        if self.gain:  # a flat image has no contrast, and is judged by the noise
            contrast = max(contrast, settings.noise * math.sqrt(model.samples / self.gain))
        settled = not settings.warming_up and float(norm(backend, image - x)) <= _SETTLED * contrast
        noise, smoothing = settings.noise, settings.smoothing
        if not (self.given or settings.warming_up):
            # Early misfits are large for want of iterations, so the level rises to them only by degrees.
            noise = max(self.floor, min(misfit, max(1.5 * noise, misfit / 4)))
        elif self.given and settled and misfit > noise and smoothing > _LEAST_SMOOTHING:
            smoothing, settled = smoothing / 2, False
        warming_up = (
            settings.warming_up and abs(after - before) > _WARM * after and settings.stages + 1 < _WARM_UP_STAGES
        )
        return image, _Settings(
            noise, smoothing, bound, warming_up, settings.stages + 1, settled or settings.stages >= _MOST_STAGES
        )

    def verdict(self, x: Array, settings: _Settings) -> Recovery:
        job, model = self.job, self.model
        x = meet(job, self.known, x)
        noise, bound = settings.noise if self.given else max(settings.noise, self.misfit(x)), self.variation(x)
        data = Preimage(model.A, Ball(noise * math.sqrt(model.samples), center=self.y))
        sets = [data, TotalVariationBall(bound, axes=model.axes), *self.known]
        return job.finish(sets, x, noise=float(noise), bound=bound)


def coarse_image(job: Job, model: ForwardModel, start: np.ndarray, stages: int, *, warmed_up: bool) -> np.ndarray:
    """A few stages on a coarser model, unseen by the user's sets and callback."""
    x = job.place(start)
    work = _Tightening(job, model, x, None, hidden=True)
    settings = _Settings(work.floor, warming_up=not warmed_up)
    while settings.stages < stages and not (settings.done or job.stopped):
        x, settings = work.stage(x, settings)
    return to_host(x)


def tighten(
    job: Job, model: ForwardModel, start: np.ndarray | Callable[[], np.ndarray], noise: float | None
) -> Recovery:
    """Recover x. A `noise` of None means the model's estimate, raised if it is out of reach.

    `start` is an image, or a function that makes one and is not called when resuming.
    """
    if noise is not None:
        noise = as_between("noise", noise, 0, math.inf)
    saved = job.resume(model.y, model.A, model.limits, noise)
    with job, job.backend.context():
        x = job.place(saved["x"] if saved is not None else start() if callable(start) else start)
        work = _Tightening(job, model, x, noise)
        settings = (
            _Settings(work.floor, warming_up=not callable(start))
            if saved is None
            else _Settings(*saved["numbers"].tolist())
        )
        while not (settings.done or job.stopped):
            try:
                x, settings = work.stage(x, settings)
                job.save(x, settings, last=settings.done)
            except KeyboardInterrupt:  # between two solves, which catch their own
                job.stopped = True
        return work.verdict(x, settings)


def meet(job: Job, known: Sequence[Any], x: Array) -> Array:
    """Close the small gaps that a compromise leaves to the sets that are not to be compromised on."""
    if job.sets and not job.stopped:
        x = job.solve(known, x, max_iter=1000).x
    for family in known:
        if isinstance(family, Box):
            x = family._bind(job.backend, tuple(x.shape), x.dtype)._nearest(x)
    return x
