"""Structure in a picture's residual, and the sets that put it back (Combettes and Trussell, 1991).

What an image leaves of the data must have no peak in its periodogram, neither as a whole nor in windows. Real noise is
not white, so each coefficient is bounded by those around it, and no estimate of the noise is needed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.selector import to_host
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.residual import Residual
from feasibly.imaging.window import middle, neutral
from feasibly.operators.base import Operator
from feasibly.sets import Ball, Periodogram, Preimage
from feasibly.sets.base import Family

_WINDOW = 32
_NEIGHBOURS = 15  # frequencies along each axis that give a coefficient its floor, and those in a window
_NEIGHBOURS_IN_WINDOW = 9
_TRIED = 192  # the side of the part that is looked at first


class _Windows(Operator):
    """Rectangles that tile the last two axes, but for a remainder. Their rows and their columns are axes -3 and -1."""

    def __init__(self, shape: Shape, sides: Shape) -> None:
        self.input_shape, self.sides = shape, sides
        down, across = (size // side for size, side in zip(shape[-2:], sides, strict=True))
        self.output_shape = (*shape[:-2], down, sides[0], across, sides[1])
        self.covered = down * sides[0], across * sides[1]

    def part(self, array: Any) -> Any:
        return array[..., : self.covered[0], : self.covered[1]]

    def _forward(self, x: Array) -> Array:
        return self._backend.xp.reshape(self.part(x) * 1, self.output_shape)

    def _adjoint(self, y: Array) -> Array:
        x = self._backend.xp.reshape(y, (*self.input_shape[:-2], *self.covered))
        for axis in (-2, -1):
            x = self._backend.pad(x, x.ndim + axis, 0, self.input_shape[axis] - self.covered[axis])
        return x * 1

    def _norm_squared(self, real: Any) -> Array:
        return self._backend.full((), 1.0)


def _tilings(shape: Shape) -> list[_Windows]:
    """The whole picture, and its windows if it has several."""
    sides = [shape[-2:], *[(_WINDOW, _WINDOW)] * (min(shape[-2:]) >= 2 * _WINDOW)]
    return [_Windows(shape, one) for one in sides]


class _Peaks(NamedTuple):
    bound: np.ndarray  # on each coefficient's power
    share: float  # of the energy, above it


def _peaks(windows: _Windows, residual: np.ndarray) -> _Peaks:
    from scipy.fft import fftn
    from scipy.ndimage import uniform_filter

    waves = fftn(windows.part(residual).reshape(windows.output_shape), axes=(-3, -1), norm="ortho")
    power = waves.real**2 + waves.imag**2
    if not (total := float(power.sum())):
        return _Peaks(power, 0.0)
    # A geometric mean is little moved by a peak. For noise it is the mean times exp(-Euler's constant).
    near = _NEIGHBOURS_IN_WINDOW if windows.sides == (_WINDOW, _WINDOW) else _NEIGHBOURS
    logs = uniform_filter(np.log(power + 1e-4 * total / power.size), near, mode="wrap", axes=(-3, -1))
    bound = np.exp(logs + np.float32(np.euler_gamma)) * (2 * math.log(max(power.size, 2**10)))
    return _Peaks(bound, float(np.maximum(power - bound, 0).sum()) / total)


def share_in_peaks(residual: Residual) -> float:
    """Of the energy in the middle of the picture."""
    part = to_host(residual.values[(..., *middle(residual.values.shape[-2:], _TRIED))])
    part = part.reshape(-1, *part.shape[-2:])
    part = part[len(part) // 2] if len(part) > 4 else part.mean(axis=0) if len(part) > 1 else part[0]
    part = (part / (np.abs(part).max() or 1)).astype(np.float32)
    return max(_peaks(windows, part).share for windows in _tilings(part.shape))


def noise_like(data: DataTerm, x: Array, residual: Residual) -> list[Family]:
    """The sets of images whose residual has no more energy than this one, and no peak above its floor."""
    A, values = data.model.A, to_host(residual.values)
    y = to_host(data.misfit.predicted(x)) + values  # what is missing has the value that x gives it
    sets: list[Family] = [Preimage(A, Ball(float(np.linalg.norm(values)), center=neutral(y)))]
    for windows in _tilings(y.shape):
        bound, center = np.sqrt(_peaks(windows, values).bound), windows.part(y).reshape(windows.output_shape)
        sets.append(Preimage(windows @ A, Periodogram(neutral(bound), center=neutral(center), axes=(-3, -1))))
    return sets
