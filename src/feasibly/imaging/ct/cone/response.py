"""The cone beam's Fourier preconditioner, which takes the Hessian to be a fan beam's in every slice."""

import functools
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import move
from feasibly.imaging.partition.distributed.pieces import Pieces
from feasibly.imaging.priors.curvature import Response
from feasibly.operators.base import Operator
from feasibly.operators.filters import filtered

_ACROSS = 1.0  # what the slopes across slices are taken to add to every frequency; it is 0 to 4 in truth


def _each_plane(backend: Backend, planes: Array, factors: Array, sizes: Shape) -> Array:
    return backend.join_slabs(lambda _, part: filtered(backend, part, factors, sizes, None), planes)


class _PlaneFilter(Operator):
    def __init__(self, factors: Array, sizes: Shape) -> None:
        self.factors, self.sizes = factors, sizes

    def _forward(self, x: Any) -> Pieces:
        return x.map(lambda piece: x.slicing.run(_each_plane, piece, self.factors, self.sizes))


class ConeResponse(Response):
    """Made from a typical row's data term. The preconditioner does not mix slices, so no split of them changes it."""

    @functools.cached_property
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        passed, roughness = super().spectra
        across = 4 * np.sin(np.pi * (np.arange(passed.size) * 0.618034 % 1) / 2) ** 2
        return passed, roughness + across

    def preconditioner(self, backend: Any, shape: Shape, dtype: Any, slope_weight: float) -> Operator:
        factors, sizes = self.inverse_curvature(shape, slope_weight, np.array([_ACROSS]))
        return _PlaneFilter(move(backend.inner, factors.astype(dtype)), sizes)
