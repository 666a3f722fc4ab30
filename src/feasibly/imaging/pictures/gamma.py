"""The transfer function between a picture's code values and linear light."""

import numbers
from typing import Any, Literal, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, ArrayOrFloat, DType
from feasibly.backends.base import Backend
from feasibly.backends.selector import move

Gamma = float | Literal["srgb"]

# Beyond these powers, most of a picture's range has no light that single precision could tell apart.
_LEAST_POWER = 0.1
_MOST_POWER = 10.0
# IEC 61966-2-1. Its straight part is the tangent at the toe, to within 0.0001 of white's light.
_SRGB_POWER = 2.4
_SRGB_OFFSET = 0.055
_SRGB_TOE = 0.04045
# A power's slope is 0 or infinite at black. Its toe is at the first share of white, or the second of white's light.
_TOE = 0.01
_TOE_LIGHT = 1e-4
_BRIGHT = 0.999  # the quantile that stands for the brightest samples, as a few may be wild
_USUAL_WHITES = (1.0, 255.0, 65535.0)
_HEADROOM = 2.0  # noise and highlights may take floats this many times past white


def as_gamma(gamma: Any) -> Gamma | None:
    """The user's, checked. None stands for linear values."""
    if gamma is None:
        return None
    if isinstance(gamma, str) and gamma.lower() == "srgb":
        return "srgb"
    if (
        isinstance(gamma, bool)
        or not isinstance(gamma, numbers.Real)
        or not _LEAST_POWER <= float(gamma) <= _MOST_POWER
    ):
        raise ValueError(
            f"gamma must be 'srgb' or a power from {_LEAST_POWER:g} to {_MOST_POWER:g}, such as 2.2, not {gamma!r}"
        )
    return None if gamma == 1 else float(gamma)


def _white(gamma: Gamma, values: np.ndarray, top: float | None) -> float:
    """The code value of white. A power needs it only to place the toe."""
    if gamma == "srgb" and top in _USUAL_WHITES:
        return top
    bright = float(np.quantile(np.abs(values), _BRIGHT)) or float(np.abs(values).max()) or 1.0
    return next((white for white in _USUAL_WHITES if gamma == "srgb" and bright <= _HEADROOM * white), bright)


class Transfer(NamedTuple):
    """Light is (value / white + offset) ** power. Below the toe it follows the tangent, to negative values too.

    Its scale and its zero do not matter to a blur that sums to 1. Slopes are given up to a common factor.
    """

    white: float
    offset: float
    toe: float  # with the offset
    power: ArrayOrFloat  # an array has one for each channel

    def decoded(self, backend: Backend, values: Array) -> tuple[Array, Array]:
        """The light, and its slope."""
        shares = values / self.white + self.offset
        curved = backend.xp.maximum(shares, self.toe)
        slope = curved ** (self.power - 1)
        return slope * (curved + self.power * (shares - curved)), slope

    def encoded(self, backend: Backend, light: Array) -> tuple[Array, Array]:
        """The code values, and the light's slope at them."""
        curved = backend.xp.maximum(light, self.toe**self.power)
        shares = curved ** (1 / self.power)
        slope = curved / shares
        return (shares + (light - curved) / (self.power * slope) - self.offset) * self.white, slope

    def with_alpha(self, backend: Backend, ndim: int, dtype: DType) -> "Transfer":
        """For four channels, which come first. The last is opacity, and is not encoded."""
        powers = np.array([self.power, self.power, self.power, 1.0]).reshape(-1, *[1] * (ndim - 1))
        return self._replace(power=backend.cast(move(backend, powers, dtype), dtype))


def transfer_for(gamma: Gamma, values: np.ndarray, top: float | None) -> Transfer:
    """For a picture with these samples, whose type has this `top`."""
    white = _white(gamma, values, top)
    if gamma == "srgb":
        return Transfer(white, _SRGB_OFFSET, _SRGB_TOE + _SRGB_OFFSET, _SRGB_POWER)
    return Transfer(white, 0.0, max(_TOE, _TOE_LIGHT ** (1 / gamma)), gamma)
