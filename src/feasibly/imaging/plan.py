"""The options that say how to recover an image, checked."""

import math
from collections.abc import Callable
from typing import Any, Literal, get_args

from feasibly.backends.arrays import Array
from feasibly.core.checks import as_between

PriorName = Literal["patches", "variation"]
PRIORS: tuple[PriorName, ...] = get_args(PriorName)

#: A user's denoiser: from an image and the standard deviation of its noise, an estimate of the same shape.
Denoiser = Callable[[Array, float], Array]


class Plan:
    """A pilot or a denoiser stands where the prior "patches" would, so `prior` is that."""

    def __init__(self, noise: Any, prior: Any, default: PriorName, *, pilot: Any = None, denoiser: Any = None) -> None:
        self.noise = None if noise is None else as_between("noise", noise, 0, math.inf)
        if prior is not None and prior not in PRIORS:
            raise ValueError(f"prior must be {' or '.join(map(repr, PRIORS))}, not {prior!r}")
        for name, function in (("pilot", pilot), ("denoiser", denoiser)):
            if function is not None and not callable(function):
                kind = type(function).__name__
                raise TypeError(f"{name} must be a function of an image and its noise level, not {kind}")
        if pilot is not None and prior == "variation":
            raise ValueError("a pilot guides the prior 'patches': leave prior out")
        if denoiser is not None and (prior is not None or pilot is not None):
            raise ValueError("a denoiser is the prior: leave out prior and pilot")
        self.pilot: Denoiser | None = pilot
        self.denoiser: Denoiser | None = denoiser
        has_function = pilot is not None or denoiser is not None
        self.prior: PriorName = prior or ("patches" if has_function else default)
        #: Whether the image may yet overrule the default.
        self.is_open = prior is None and not has_function

    @property
    def label(self) -> str:
        """What a checkpoint knows it by."""
        if self.pilot is not None:
            return "pilot"
        if self.denoiser is not None:
            return "denoiser"
        return "default" if self.is_open else self.prior
