"""What a recipe knows before it solves."""

from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Shape
from feasibly.imaging.limits import Limits
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.offsets import Offsets
from feasibly.imaging.samples import Samples
from feasibly.operators.base import Operator


class Tuning(NamedTuple):
    """The constants of one recipe."""

    #: Total variation given up for each degree of freedom, in units of the noise's variance.
    strength: float
    #: The Huber threshold: slopes below this share of the mean are smoothed quadratically, which avoids staircases.
    huber_threshold: float
    #: A step of less than this share of the image's contrast ends the run.
    settled: float
    #: The misfit, as a share of the data's standard deviation, that the grid and the instrument may add to the noise.
    slack: float
    #: What to look at when the image does not explain the data.
    advice: str
    #: Whether steps are taken in the metric of the curvature, which needs a real image of one plane or a stack.
    in_metric: bool = False
    #: Steps may be short by chance before so many stages, while the limits take hold.
    least_stages: int = 0


class Smoothing(NamedTuple):
    """The weights that total variation has settled on, for other parts of the same picture or volume."""

    noise: float
    huber_threshold: float
    weight: float


class Tile(NamedTuple):
    """What a part of a picture is told of the whole."""

    contrast: float
    is_solid: bool  # whether the whole shows solid shapes
    core: tuple[slice, ...]  # the samples that no other tile accounts for
    origin: tuple[int, int]  # its first row and column


class ForwardModel(NamedTuple):
    """Measurements y = A x + noise. The axes of x that are not those of space come first, and are channels."""

    A: Operator
    samples: Samples
    noise: Noise
    axes: Shape
    limits: Limits
    tuning: Tuning
    given: bool = False  # whether the noise level is the user's, and so to be met
    psf: np.ndarray | None = None  # if A is a convolution
    scattered: bool = False  # whether the scene is points of light
    star_width: float | None = None  # their standard deviation, if they are all alike
    basis: np.ndarray | None = None  # the orthogonal mixtures of channels that are shrunk apart, if not the channels
    doubts: tuple[str, ...] = ()  # about the input
    whitened: tuple[Operator, np.ndarray] | None = None  # A and y with the noise of their first axis made independent
    offsets: Offsets | tuple[Offsets | None, ...] | None = None  # of a sinogram, or of each slice of a stack
    has_views: bool = False  # whether the rows of y are exposures, each of which may be bad as a whole
    corrections: tuple[str, ...] = ()  # what was done about the instrument's faults
    smoothing: Smoothing | None = None  # if it is settled already
    tile: Tile | None = None

    @property
    def blurs(self) -> bool:
        return self.psf is not None and self.psf.size > 1
