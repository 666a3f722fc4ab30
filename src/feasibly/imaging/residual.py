"""The residual of an image, and its misfit with and without offsets."""

from typing import NamedTuple

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.core.vectors import dot
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.misfit import Chunk, Misfit

# Offsets that cleaning did not foresee count only if they leave less than this share of the squared misfit.
_UNFORESEEN = 0.5


class Residual(NamedTuple):
    values: Array  # 0 for what is missing
    misfit: float  # the root mean square over the trusted samples, in the data's units
    weighted: float  # the same with the noise model's weights
    corrected: Misfit  # in the data's units, and with the offsets taken off if they matter
    had_offsets: bool


def _squares_by_offsets(backend: Backend, chunk: Chunk, predicted: Array) -> tuple[None, tuple[Array, ...]]:
    """The weighted sum of squares with the offsets in it, and without."""
    residual = chunk.residual(backend, predicted)
    both = residual, chunk.without_offsets(backend, residual)
    return None, tuple(dot(backend, one, chunk.times_weights(one)) for one in both)


def _without_offsets(backend: Backend, chunk: Chunk, predicted: Array) -> tuple[Chunk, tuple[()]]:
    residual = chunk.residual(backend, predicted)
    return chunk._replace(y=chunk.y - (residual - chunk.without_offsets(backend, residual)), elimination=None), ()


def _residual(backend: Backend, chunk: Chunk, predicted: Array) -> tuple[Array, tuple[Array, ...]]:
    xp, residual = backend.xp, chunk.residual(backend, predicted)
    residual = residual if chunk.weights is None else xp.where(chunk.weights > 0, residual, 0.0)
    trusted = residual if chunk.saturated is None else xp.where(chunk.saturated, 0.0, residual)
    return residual, (dot(backend, trusted, trusted), dot(backend, residual, chunk.times_weights(residual)))


def residual_of(data: DataTerm, x: Array, like: Residual | None = None) -> Residual:
    """The offsets are those that go best with x, or else those of a residual that it is to be `like`."""
    misfit, had_offsets = data.misfit, like is not None and like.had_offsets
    predicted = misfit.predicted(x)
    if like is not None and had_offsets:
        misfit = like.corrected
    elif like is None and data.chunks.has_offsets:
        before, after = misfit.each(_squares_by_offsets, predicted)[1]
        if had_offsets := after < (1.0 if data.model.corrections else _UNFORESEEN) * before:
            misfit = misfit._replace(chunks=misfit.each(_without_offsets, predicted)[0])
    values, (plain, weighted) = misfit.each(_residual, predicted)
    if (unwhitened := data.chunks.unwhitened()) is not None:
        misfit, (plain, _) = unwhitened, unwhitened.each(_residual, unwhitened.predicted(x))[1]
    return Residual(values, data.root_mean(plain), data.root_mean(weighted), misfit, had_offsets)
