"""The model of a user's operator and data, checked."""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.selector import to_host
from feasibly.core.checks import as_shape
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.limits import Limits, as_limits
from feasibly.imaging.model import ForwardModel, Tuning
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.outliers import LoneOutliers
from feasibly.imaging.samples import Samples, measurements
from feasibly.operators.base import Operator, takes_complex

# The first three are for Huber total variation, which is not used: held-out samples choose the weight.
_TUNING = Tuning(
    strength=math.nan,
    huber_threshold=math.nan,
    settled=math.nan,
    slack=0.01,
    least_outlier=0.1,
    advice="check A, the order of the samples, the image's shape and any limits",
)


class _GrossOutliers(LoneOutliers):
    """Samples that are missed by the whole range of the others. They may be in any order, so neighbours say nothing."""

    def confirm(self, data: DataTerm, x: Array, suspects: np.ndarray, misses: np.ndarray) -> np.ndarray:
        others = data.samples.values[~suspects & (misses > 0)]
        return suspects & (misses > np.abs(others - others.mean()).max()) if others.size else suspects & False


class _Flattening(Operator):
    def __init__(self, shape: Shape) -> None:
        self.input_shape, self.output_shape = shape, (math.prod(shape),)

    def _forward(self, x: Array) -> Array:
        return self._backend.xp.reshape(x, self.output_shape)

    def _adjoint(self, y: Array) -> Array:
        return self._backend.xp.reshape(y, self.input_shape)

    def _norm_squared(self, real: DType) -> Array:
        return self._backend.full((), 1.0)

    def _entrywise(self, power: float, real: DType) -> Operator:
        return self


def _on_images(A: Operator, shape: Any) -> Operator:
    wanted = A.input_shape if shape is None else as_shape(shape)
    if not 1 <= len(wanted) <= 3:
        raise ValueError(f"the image must have 1, 2 or 3 axes, not shape {wanted}")
    if wanted == A.input_shape:
        return A
    if len(A.input_shape) > 1 or math.prod(wanted) != A.shape[1]:
        raise ValueError(f"shape is {wanted}, of {math.prod(wanted)} pixels, but A takes shape {A.input_shape}")
    return A @ _Flattening(wanted)


def _as_output(A: Operator, y: np.ndarray) -> np.ndarray:
    is_flat = y.ndim == 1 or len(A.output_shape) == 1
    if y.shape != A.output_shape and not (is_flat and y.size == A.shape[0]):
        hint = ": A looks transposed" if y.size == A.shape[1] != A.shape[0] else ""
        raise ValueError(f"y has shape {y.shape}, but A gives shape {A.output_shape}{hint}")
    return y.reshape(A.output_shape)


def _unmeasured(job: Job, A: Operator, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The zeros that a mask in A leaves. They have no noise, so they must not count as samples."""
    if not (zeros := values == 0).any():
        return zeros
    job.count_passes(0.5)
    return zeros & (to_host(A @ job.place(np.random.default_rng(0).normal(size=A.input_shape).astype(dtype))) == 0)


class LinearModel(NamedTuple):
    model: ForwardModel  # with white noise, whose level is 0 until it is found
    dtype: np.dtype  # the image's
    unmeasured: int  # samples that are left out, though nothing is wrong with them


def linear_model(job: Job, A: Operator, y: Any, shape: Any, noise: float | None, limits: Any) -> LinearModel:
    A, bounds = _on_images(A, shape), Limits() if limits is None else as_limits(limits)
    values = _as_output(A, measurements("y", y, real=False, gaps=True))
    values, dtype = values.astype(np.result_type(values, 1j)) if A._complex else values, values.real.dtype
    if (
        values.dtype.kind == "c"
        and limits is None
        and takes_complex(A, job.backend, job.place(np.zeros(1, dtype)).dtype)
    ):
        dtype = values.dtype
    gaps, unmeasured, level = np.isnan(values), _unmeasured(job, A, values, dtype), noise or 0.0
    model = ForwardModel(
        A,
        Samples(np.where(gaps, 0, values)).without(gaps | unmeasured),
        Noise(level, level),
        tuple(range(len(A.input_shape))),
        bounds,
        _TUNING,
        given=noise is not None,
        outlier_rule=_GrossOutliers(),
    )
    return LinearModel(model, dtype, int(np.count_nonzero(unmeasured)))
