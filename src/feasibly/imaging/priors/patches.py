"""The patch prior: shrinking the DCT of every 8 x 8 patch, at three scales, followed by non-local means.

The functions' images are (channels, planes, rows, columns) on a backend.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.operators.non_local_means import non_local_correction
from feasibly.operators.patches import SIDE, Shrinkage, dct_matrix, mirrored, mixed, removed_from

_THRESHOLD = 2.8  # standard deviations: a coefficient of that size is kept by half
_SCALES = 3
_FREQUENCIES = 32  # along each axis, of the noise's power spectrum
_SPECTRUM_STEPS = 20  # more do not bring the coarser scales nearer to those of simulated cameras
_REACH = 5  # pixels, of non-local means' search


class NonLocalMeans(NamedTuple):
    """How pixels are averaged with those that resemble them, after the patches have been shrunk."""

    width: float  # the difference, in standard deviations of the noise, at which a neighbour counts 0.4
    share: float  # of the way to the average
    stride: int = 2  # 2 takes only every other neighbour


_AFTER_DENOISING = NonLocalMeans(0.5, 0.6, stride=1)


def _thresholded(backend: Backend, y: Array, floor: Array, dct_variances: np.ndarray, stride: int = 1) -> Array:
    """Smoothed hard thresholding of the DCT. The noise's variance is the floor times `dct_variances`."""
    rule = Shrinkage(steep=True, weighted=True, stride=stride)
    return y - removed_from(backend, y, y, floor, 1 / (_THRESHOLD**2 * dct_variances), rule)


def _guided(
    backend: Backend, y: Array, guide: Array, floor: Array, dct_variances: np.ndarray, stride: int = 1
) -> Array:
    """Wiener's filter in each patch, with the guide's power for the signal's. It is a step toward a `PatchBall`."""
    return y - removed_from(backend, y, guide, floor, 1 / dct_variances, Shrinkage(weighted=True, stride=stride))


@functools.cache
def _compiled_means(backend: Backend, stride: int) -> Callable[..., Array]:
    # Half of what was removed goes back in, and averages out unless it was signal.
    return backend.jit(
        lambda y, x, tolerance: non_local_correction(backend, 0.5 * (x + y), x, tolerance, _REACH, stride)
    )


def _non_local_means(backend: Backend, y: Array, x: Array, floor: Array, variance: float, rule: NonLocalMeans) -> Array:
    """x, which was made from y, moved toward the mean of nearby pixels that resemble it."""
    tolerance = (4 * rule.width**2 * variance) * backend.xp.sum(floor, axis=0) * (x.shape[0] / floor.shape[0])
    return x + rule.share * _compiled_means(backend, rule.stride)(y, x, tolerance)


def _halved(backend: Backend, image: Array) -> Array:
    """The means of squares of four."""
    for axis in (2, 3):
        firsts = 2 * backend.arange((image.shape[axis] + 1) // 2)
        image = 0.5 * (mirrored(backend, image, axis, firsts) + mirrored(backend, image, axis, firsts + 1))
    return image


def _doubled(backend: Backend, image: Array, shape: tuple[int, ...]) -> Array:
    """The lower half of the frequencies, at twice the size."""
    for axis in (3, 2):
        old, index = backend.arange(image.shape[axis]), backend.arange(shape[axis])
        image = 0.5 * image + 0.25 * (mirrored(backend, image, axis, old - 1) + mirrored(backend, image, axis, old + 1))
        near, far = (mirrored(backend, image, axis, at) for at in (index // 2, index // 2 - 1 + 2 * (index % 2)))
        image = 0.75 * near + 0.25 * far
    return image


@functools.cache
def _responses() -> tuple[np.ndarray, np.ndarray]:
    """Along one axis: the mean power that each DCT coefficient takes from each frequency, and the same once halved."""
    frequencies = (np.arange(_FREQUENCIES) + 0.5) / (2 * _FREQUENCIES)
    waves = np.exp(2j * np.pi * np.outer(np.arange(2 * SIDE), frequencies))
    whole, halved = (dct_matrix(SIDE) @ part for part in (waves[:SIDE], (waves[::2] + waves[1::2]) / 2))
    return np.abs(whole) ** 2 / _FREQUENCIES, np.abs(halved) ** 2 / _FREQUENCIES


def _coarser(dct_variances: np.ndarray) -> np.ndarray:
    """The variances in the halved image, from a power spectrum that explains these.

    A patch's DCT blurs the spectrum, which hides much of a narrow peak at low frequencies. Richardson-Lucy undoes that.
    """
    whole, halved = _responses()
    spectrum = np.ones((len(dct_variances), _FREQUENCIES, _FREQUENCIES))
    for _ in range(_SPECTRUM_STEPS):
        spectrum *= whole.T @ (dct_variances / (whole @ spectrum @ whole.T)) @ whole * (_FREQUENCIES / SIDE) ** 2
    return halved @ spectrum @ halved.T


def _at_all_scales(backend: Backend, y: Array, floor: Array, dct_variances: np.ndarray, scales: int) -> Array:
    """Multiscale denoising. A patch cannot tell low-frequency noise from the scene, but one of a halved copy can."""
    x = _guided(backend, y, _thresholded(backend, y, floor, dct_variances), floor, dct_variances)
    if scales == 1 or min(y.shape[2:]) < 2 * SIDE:
        return x
    coarse = _at_all_scales(backend, _halved(backend, y), _halved(backend, floor), _coarser(dct_variances), scales - 1)
    return x + _doubled(backend, coarse - _halved(backend, x), tuple(x.shape))


def white(sigma: float) -> np.ndarray:
    """The variances in a patch's DCT, for white noise."""
    return np.full((1, SIDE, SIDE), sigma**2)


def _positive(dct_variances: np.ndarray) -> np.ndarray:
    return np.maximum(dct_variances, 1e-9 * dct_variances.max())


class Patches:
    """The denoiser for images like this one, whose noise has a variance in proportion to `relative_variance`."""

    def __init__(
        self, backend: Backend, like: Array, axes: Shape, basis: np.ndarray | None, relative_variance: Array | None
    ) -> None:
        self.backend, self.shape, self.dtype = backend, tuple(like.shape), like.dtype
        self.is_complex, self.space = backend.is_complex(like.dtype), (1, 1, *(self.shape[axis] for axis in axes))[-3:]
        # A signal is a plane of one row, whose mirrored copies in a patch add up in its DCT, and so does their noise.
        self.copies = SIDE if len(axes) == 1 else 1
        self.basis = np.eye(1 + self.is_complex) if basis is None else basis
        self.floor = backend.full((1, 1, 1, 1), 1.0, backend.real_dtype(like.dtype))
        if relative_variance is not None:
            self.floor = mixed(backend, self.basis**2, backend.xp.reshape(relative_variance, (-1, *self.space)))

    def _parted(self, x: Array) -> Array:
        xp = self.backend.xp
        x = xp.stack([xp.real(x), xp.imag(x)]) if self.is_complex else x
        return mixed(self.backend, self.basis, xp.reshape(x, (-1, *self.space)))

    def _joined(self, parts: Array) -> Array:
        parts = mixed(self.backend, self.basis.T, parts)
        if self.is_complex:
            parts = self.backend.cast(parts[0, ...], self.dtype) + 1j * self.backend.cast(parts[1, ...], self.dtype)
        return self.backend.xp.reshape(parts, self.shape)

    def guided(self, y: Array, guide: Array, dct_variances: np.ndarray, stride: int) -> Array:
        """Wiener's filter in each patch, with the guide's power for the signal's."""
        y, guide = self._parted(y), self._parted(guide)
        return self._joined(_guided(self.backend, y, guide, self.floor, self.copies * _positive(dct_variances), stride))

    def fully(self, y: Array, dct_variances: np.ndarray) -> Array:
        """The best estimate, for noise with these variances in each channel's DCT."""
        y, variances = self._parted(y), _positive(dct_variances)
        x = _at_all_scales(self.backend, y, self.floor, variances, _SCALES)
        # Noise that neighbours share does not average out, so less of it goes back in, and more is left to tolerate.
        mean = float(variances.mean())
        flatness = float(np.exp(np.log(variances).mean())) / mean
        y = y if np.ptp(variances) == 0 else x + flatness * (y - x)
        return self._joined(_non_local_means(self.backend, y, x, self.floor, (2 - flatness) * mean, _AFTER_DENOISING))

    def once(self, y: Array, sigma: float, means: NonLocalMeans, stride: int = 2) -> Array:
        """A quick estimate for white noise, as one round of many. Patches begin in every `stride`-th row."""
        y, sigma = self._parted(y), sigma * self.copies**0.5
        x = _thresholded(self.backend, y, self.floor, white(sigma), stride)
        return self._joined(_non_local_means(self.backend, y, x, self.floor, sigma**2, means))
