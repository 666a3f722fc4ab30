"""The denoisers that plug-and-play can take: the patch prior, the same guided by a pilot, and a user's function."""

from typing import Protocol

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.selector import backend_of, move
from feasibly.core.checks import as_floats, require
from feasibly.imaging.job import Job
from feasibly.imaging.plan import Denoiser, Plan
from feasibly.imaging.priors.patches import NonLocalMeans, Patches, white


class Denoise(Protocol):
    def once(self, y: Array, sigma: float, means: NonLocalMeans, stride: int = 2) -> Array:
        """A quick estimate for white noise, as one round of many."""

    def fully(self, y: Array, dct_variances: np.ndarray) -> Array:
        """The best estimate, for noise with these variances in each channel's DCT."""


class _Function:
    """A user's function as the prior. It sees a copy of the image, with colour where the user has it."""

    def __init__(self, job: Job, function: Denoiser, name: str) -> None:
        self.backend, self.colour, self.function, self.name = job.backend, job.window.colour, function, name

    def __call__(self, y: Array, sigma: float) -> Array:
        backend, xp = self.backend, self.backend.xp
        shown = (xp.moveaxis(y, 0, -1) if self.colour else y) * 1
        answer = as_floats(f"the {self.name}'s result", self.function(shown, sigma))
        if tuple(answer.shape) != tuple(shown.shape):
            raise ValueError(
                f"the {self.name} returned shape {tuple(answer.shape)} for an image of {tuple(shown.shape)}"
            )
        if self.name == "denoiser" and backend.is_complex(y.dtype) and not backend_of(answer).is_complex(answer.dtype):
            raise ValueError(
                "the denoiser returned a real image for a complex one: have it treat the real and the imaginary part"
            )
        answer = backend.cast(move(backend, answer), y.dtype)
        require(xp.isfinite(answer), f"the {self.name}'s result is NaN or infinite")
        return xp.moveaxis(answer, -1, 0) if self.colour else answer

    def once(self, y: Array, sigma: float, means: NonLocalMeans, stride: int = 2) -> Array:
        return self(y, sigma)

    def fully(self, y: Array, dct_variances: np.ndarray) -> Array:
        return self(y, float(dct_variances.mean()) ** 0.5)


class _Piloted:
    """Wiener's filter in each patch, with the power of the pilot's result for the signal's."""

    def __init__(self, patches: Patches, pilot: _Function) -> None:
        self.patches, self.pilot = patches, pilot

    def once(self, y: Array, sigma: float, means: NonLocalMeans, stride: int = 2) -> Array:
        return self.patches.guided(y, self.pilot(y, sigma), white(sigma), stride)

    def fully(self, y: Array, dct_variances: np.ndarray) -> Array:
        return self.patches.guided(y, self.pilot.fully(y, dct_variances), dct_variances, 1)


def denoiser_for(
    job: Job, plan: Plan, like: Array, axes: Shape, basis: np.ndarray | None, relative_variance: Array | None
) -> Denoise:
    """The plan's, for images like this one. The last two arguments are as in `ForwardModel` and `Noise`."""
    if plan.denoiser is not None:
        return _Function(job, plan.denoiser, "denoiser")
    patches = Patches(job.backend, like, axes, basis, relative_variance)
    return patches if plan.pilot is None else _Piloted(patches, _Function(job, plan.pilot, "pilot"))
