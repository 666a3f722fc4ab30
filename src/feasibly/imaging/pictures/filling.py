"""Filling holes while the known pixels stay as they are."""

import dataclasses

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.selector import to_host
from feasibly.imaging.check import meet, verdict
from feasibly.imaging.checkpoint import Checkpoint, resumed_state
from feasibly.imaging.constraints import Constraints
from feasibly.imaging.job import Job
from feasibly.imaging.limits import Limits
from feasibly.imaging.noise.pictures import colour_basis
from feasibly.imaging.piecewise import total_variation
from feasibly.imaging.plan import Plan
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.denoisers import denoiser_for
from feasibly.imaging.priors.patches import NonLocalMeans
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.runner import run
from feasibly.imaging.state import State
from feasibly.imaging.window import neutral
from feasibly.methods.quasi_newton import Compromise
from feasibly.operators import Gradient, Mask
from feasibly.sets import Ball, Preimage

# The weight of squared slope beside squared curvature. Without it, a wide hole's fill overshoots.
_TENSION = 0.15
_STEPS = 60
# The denoiser is told of noise that falls between these shares of the image's contrast.
_LEVELS = np.geomspace(0.12, 0.025, 10)
_MEANS = NonLocalMeans(1.0, 0.3)


def smooth_fill(
    job: Job, y: np.ndarray, hole: np.ndarray, axes: Shape, *, hidden: bool, tension: float = _TENSION
) -> Array:
    """A spline under tension: the least squared curvature and slope, from the same at half the resolution.

    Only the hole's pixels reach the operators, so the others stay as they are. `hidden` keeps it from the user's sets
    and callback.
    """
    start = y
    if hole.any():
        pairs = {axis: np.arange(0, y.shape[axis], 2) for axis in axes}
        sums, counts = y, (~hole).astype(y.dtype)
        for axis, firsts in pairs.items():
            sums, counts = (np.add.reduceat(part, firsts, axis) for part in (sums, counts))
        start = to_host(
            smooth_fill(job, sums / np.maximum(counts, 1), counts == 0, axes, hidden=True, tension=4 * tension)
        )
        for axis in axes:
            start = np.take(start, np.arange(y.shape[axis]) // 2, axis)
        start = np.where(hole, start, y)
    x = job.place(start)
    if job.stopped or not hole.any():
        return x
    slope, inside, fixed = Gradient(y.shape, axes=axes), Mask(neutral(hole)), job.place(y)
    curvature, scale = slope.H @ slope, 4 * len(axes)
    smooth = [Preimage(A @ inside, Ball(0, center=-(A @ fixed))) for A in (curvature, slope)]
    sets = [] if hidden else job.window.onto_unknowns(job.sets)
    weights = [1.0, tension / scale, *(float(family._size) for family in sets)]
    method = Compromise(depth=3)
    return job.solve([*smooth, *sets], x, hidden=hidden, method=method, weights=weights, tol=0, max_iter=_STEPS).x


class _Continuation(Prior):
    """Plug-and-play inpainting, whose data step restores the known pixels. It continues edges across a hole."""

    def __init__(self, job: Job, plan: Plan, y: np.ndarray, hole: np.ndarray, axes: Shape) -> None:
        self.job, self.plan, self.y, self.hole, self.axes = job, plan, y, hole, axes
        self._levels = _LEVELS.tolist()

    def done(self, state: State) -> bool:
        return not self._levels

    def init(self, state: State) -> None:
        y, hole = self.y, self.hole
        # The smooth fill of a smooth image is right already, and denoising would only bend it.
        bends = np.diff(to_host(state.x), 2, axis=-1)
        contrast = min(float(np.std(y, where=~hole)), 10 * float(bends.std()) if bends.size else 0.0)
        self._levels = [level * contrast for level in self._levels if contrast]
        basis = colour_basis(np.where(hole, np.nan, y).reshape(len(y) if self.axes[0] else 1, -1, *y.shape[-2:]))
        self._denoiser = denoiser_for(self.job, self.plan, state.x, self.axes, basis, None)
        self._inside = self.job.place(hole)

    def step(self, state: State) -> None:
        before, denoised = state.x, self._denoiser.once(state.x, self._levels.pop(0), _MEANS)
        state.x = self.job.backend.xp.where(self._inside, denoised, before)
        self.job.moved(state.x, state.x - before, 1)


def filled_exactly(job: Job, y: np.ndarray, hole: np.ndarray, axes: Shape, limits: Limits, plan: Plan) -> Recovery:
    """y is 0 in the hole."""
    checkpoint = Checkpoint(job, [(y, hole, limits.box())], plan.label)
    stored = checkpoint.load()
    with job, job.backend.context():
        if stored is None:
            state = State(smooth_fill(job, y, hole, axes, hidden=False))
        else:
            state = resumed_state(stored, job.place(stored["x"]))
        # A checkpoint that names no prior holds only the smooth fill.
        is_continued = plan.prior == "patches" and hole.any() and "prior" not in (stored or ())
        run(job, state, [_Continuation(job, plan, y, hole, axes)] if is_continued else [], checkpoint)
        known, inside = job.place(y), job.place(hole)
        outside = job.backend.xp.logical_not(inside)
        constraints = Constraints(None, known, outside, 0.0, 0.0, axes, limits, tuple(job.sets), job.window)
        pixels, _, *others = constraints.families()
        x = job.backend.xp.where(inside, meet(job, [pixels, *others], state.x), known)
        bound = total_variation(job.backend, x, axes)
        job.log_stage(0.0, bound)
        return verdict(job, dataclasses.replace(constraints, bound=bound), x, noise=0.0, bound=bound)
