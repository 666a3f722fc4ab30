"""The data's term in a compromise."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.selector import move
from feasibly.core.vectors import dot
from feasibly.imaging.model import ForwardModel
from feasibly.imaging.offsets import elimination
from feasibly.operators.base import derived
from feasibly.sets.base import Family
from feasibly.sets.share import Figures, Share


class Misfit(Family):
    """The set A x = y on a backend, with each sample weighted by the inverse of its variance.

    A missing sample has no weight, and a saturated one pulls only from below. The model's offsets are
    left out of the residual at their price. Distances are divided by |A|.
    """

    _exact = False

    def __init__(self, backend: Backend, model: ForwardModel, dtype: Any) -> None:
        (A, y), (_, missing, saturated) = model.whitened or (model.A, model.samples.values), model.samples
        real, uneven = backend.real_dtype(dtype), model.noise.relative_variance
        weights = None if uneven is None else 1 / uneven
        if missing is not None:
            weights = np.where(missing, 0, np.float32(1) if weights is None else weights)
        self._backend, self.A, self.y = backend, A._bound(backend, dtype), move(backend, y, real)
        self.weights = None if weights is None else move(backend, weights, real)
        each = np.broadcast_to(y.real.dtype.type(1) if weights is None else weights, y.shape)
        self.elimination = None if model.offsets is None else elimination(backend, model.offsets, each, real)
        self.saturated = None if saturated is None else move(backend, saturated)
        gain = backend.widen(backend.read(derived(self.A, real, rows=False)))
        self.gain = backend.small.xp.where(gain > 0, gain, 1.0)

    def residual(self, x: Array) -> Array:
        return self.beyond(self.A._forward(x))

    def beyond(self, predicted: Array) -> Array:
        xp, residual = self._backend.xp, self.y - predicted
        return residual if self.saturated is None else xp.where(self.saturated, xp.maximum(residual, 0.0), residual)

    def without_offsets(self, residual: Array) -> Array:
        if self.elimination is None:
            return residual
        return residual - self.elimination.offsets_in(self._backend, residual, self.weights)

    def weighted(self, values: Array) -> Array:
        return self.each_weighted(self.without_offsets(values))

    def each_weighted(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def back(self, values: Array, like: Array) -> Array:
        return self._backend.cast(self.A._adjoint(values), like.dtype)

    def _share(self, x: Array, weights: Array) -> Share:
        backend, residual = self._backend, self.residual(x)
        pulls = self.weighted(residual)
        squares = dot(backend, residual, pulls)
        d = self.back(backend.times(weights / self.gain, pulls), x)

        def measure() -> Figures:
            total = backend.read(squares) / self.gain
            return Figures(backend.widen(weights) * total, backend.xp.sqrt(total))

        return Share(d, measure)
