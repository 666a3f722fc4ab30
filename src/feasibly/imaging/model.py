"""What is known before solving."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.imaging.limits import Limits
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.offsets import Offsets
from feasibly.imaging.samples import Samples
from feasibly.operators.base import Operator


class Tuning(NamedTuple):
    """The constants of one recipe."""

    #: Total variation given up for each degree of freedom, in units of the noise's variance.
    strength: float
    #: Slopes below this share of the mean are smoothed quadratically, which avoids staircases.
    huber_threshold: float
    #: A step of less than this share of the image's contrast ends the run.
    settled: float
    #: The misfit, as a share of the data's standard deviation, that the grid and the instrument may add to the noise.
    slack: float
    #: The least residual of an outlier, in the same units.
    least_outlier: float
    #: What to look at when the image does not explain the data.
    advice: str
    #: Whether L-BFGS has a Fourier preconditioner, which needs a real image of one plane or a stack.
    preconditioned: bool = False
    #: Steps may be short by chance before so many stages, while the limits take hold.
    least_stages: int = 0


class Smoothing(NamedTuple):
    """The weights of total variation, and the noise level that they are for."""

    noise: float
    huber_threshold: float
    weight: float


class Spectrum(NamedTuple):
    """The curvature A.H A, as far as it is diagonal among the image's DCT coefficients: a preconditioner."""

    gain: Array  # its mean eigenvalue, as a scalar in the image's precision
    power: Array  # its diagonal over that mean
    laplacian: Array  # the same for the squared slopes, for which it is exact
    row_weights: Array  # they even out rows that are far longer or shorter than the others


class OutlierRule(Protocol):
    """How an instrument's samples go wrong. `data` is the `DataTerm`, which `imaging.outliers` has the rules for."""

    def drop(self, data: Any, x: Array) -> bool:
        """Leave out what x misses by far, and return whether there was any."""

    def doubts(self, data: Any) -> list[str]:
        """What the user should know of those that were left out."""


class Rival(NamedTuple):
    """An operator that the user may have meant."""

    of: Callable[["ForwardModel"], "ForwardModel"]  # the model with it
    doubt: str  # the warning if it predicts better
    is_hinted: Callable[[Array, Array], bool] | None = None  # by the image and its residual
    least_gain: float = 0.012  # the share of the held-out error that it must remove


class Validation(NamedTuple):
    """How held-out samples confirm a model."""

    #: If whole rows of the data are held out, as views are, their order as neighbours. Else single samples are.
    order: np.ndarray | None = None
    rival: Rival | None = None


class ForwardModel(NamedTuple):
    """Measurements y = A x + noise. The axes of x that are not those of space come first, and are channels."""

    A: Operator
    samples: Samples
    noise: Noise
    axes: Shape
    limits: Limits
    tuning: Tuning
    given: bool = False  # whether the noise level is the user's, and so to be met
    chosen: bool = False  # whether it is from held-out samples, and so not to follow the misfit
    psf: np.ndarray | None = None  # if A is a convolution
    spectrum: Spectrum | None = None  # if A has been probed
    basis: np.ndarray | None = None  # the orthogonal mixtures of channels that are denoised apart, if not the channels
    whitened: tuple[Operator, np.ndarray] | None = None  # A and y with the noise of their first axis made independent
    offsets: Offsets | tuple[Offsets | None, ...] | None = None  # of the data, or of each slice of a stack
    outlier_rule: OutlierRule | None = None
    validation: Validation | None = None
    #: For the unknowns, the values that the result shows in place of the scene, such as padding; NaN elsewhere.
    painted: np.ndarray | None = None
    doubts: tuple[str, ...] = ()  # about the input
    corrections: tuple[str, ...] = ()  # what was done about the instrument's faults
    #: The share of the unknowns and samples that have to do with the object. Empty space must not raise the smoothing.
    filled: float = 1.0
    # A piece of a larger problem is told these by the whole.
    smoothing: Smoothing | None = None
    contrast: float | None = None  # the samples' standard deviation
    counted: tuple[slice, ...] = ()  # on the last axes, the samples that no other piece accounts for

    def with_noise_times(self, factor: float) -> "ForwardModel":
        """A level that held-out samples have chosen, unless the factor is 1."""
        noise = self.noise._replace(level=factor * self.noise.level, effective=factor * self.noise.effective)
        return self if factor == 1 else self._replace(noise=noise, chosen=True)

    @property
    def blurs(self) -> bool:
        return self.psf is not None and self.psf.size > 1
