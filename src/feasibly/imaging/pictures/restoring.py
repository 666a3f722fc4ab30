"""A picture's blur, or its lack of one, as a model to recover from."""

from typing import Any, NamedTuple

import numpy as np

from feasibly.imaging.checkpoint import Checkpoint
from feasibly.imaging.job import Job
from feasibly.imaging.model import ForwardModel, Tuning
from feasibly.imaging.pictures.gamma import Gamma
from feasibly.imaging.pictures.picture import ChannelsFirst, Character
from feasibly.imaging.pictures.schedule import schedule_for
from feasibly.imaging.plan import Plan
from feasibly.imaging.recover import recover
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.state import State
from feasibly.imaging.window import Window, margins_of, neutral
from feasibly.operators import Convolution, Multiply
from feasibly.operators.base import Operator

_DEBLURRING = Tuning(
    strength=1.7,
    huber_threshold=0.7,
    settled=1.1e-3,
    slack=0.01,
    least_outlier=0.1,
    advice="check the PSF's size and direction, and that the planes of a stack are not channels or times",
)
_DENOISING = Tuning(
    strength=1.9,
    huber_threshold=0.45,
    settled=2e-3,
    slack=0.01,
    least_outlier=0.1,
    advice="check the limits and any further sets",
)


class Restoring(NamedTuple):
    """`psf` is the one to use, and `given` the one that a checkpoint knows. Both are None for denoising."""

    plan: Plan
    limits: Any
    psf: np.ndarray | None = None
    given: np.ndarray | None = None
    gamma: Gamma | None = None

    @property
    def kernel(self) -> np.ndarray:
        return np.ones((1, 1)) if self.psf is None else self.psf

    def _operator(self, picture: ChannelsFirst, psf: np.ndarray | None) -> Operator:
        if psf is None:
            return Multiply(1, picture.planes.shape)
        padding = margins_of(psf, picture.planes.ndim)
        shape = tuple(size + sum(margin) for size, margin in zip(picture.planes.shape, padding, strict=True))
        return Convolution(neutral(psf), shape, boundary="valid")

    def model(self, job: Job, picture: ChannelsFirst, whole: Character | None = None) -> tuple[ForwardModel, Character]:
        """It also has the job look at the picture. A tile is given the character of the `whole`."""
        job.look_through(Window(() if self.psf is None else margins_of(self.psf, self.psf.ndim), picture.colour))
        A, tuning = self._operator(picture, self.psf), _DENOISING if self.psf is None else _DEBLURRING
        return picture.model(A, self.kernel, tuning, self.plan.noise, self.limits, self.gamma, whole)

    def start(self, job: Job, model: ForwardModel) -> State:
        values = model.samples.values
        padded = values if self.psf is None else np.pad(values, margins_of(self.psf, values.ndim), "edge")
        return State(job.place(padded))

    def recover(
        self, job: Job, picture: ChannelsFirst, examined: tuple[ForwardModel, Character] | None = None
    ) -> Recovery:
        model, character = examined or self.model(job, picture)
        identities = picture.identities(self._operator(picture, self.given), self.limits)
        options = (self.plan.noise,) if self.gamma is None else (self.plan.noise, f"gamma {self.gamma}")
        checkpoint = Checkpoint(job, [(*identity, *options) for identity in identities], self.plan.label)
        return recover(job, model, lambda: self.start(job, model), schedule_for(self.plan, character), checkpoint)
