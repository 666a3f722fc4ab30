"""k-space as the user gave it, checked, and its forward model."""

from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.core.checks import as_mask, check_fits
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.limits import Limits
from feasibly.imaging.model import ForwardModel, Tuning, Validation
from feasibly.imaging.mri.espirit import estimate_sensitivities
from feasibly.imaging.mri.kspace import layout_doubts
from feasibly.imaging.noise.coils import coil_noise
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.outliers import LoneOutliers
from feasibly.imaging.samples import Samples, measurements
from feasibly.imaging.window import neutral
from feasibly.operators import Fourier, Mask, Multiply
from feasibly.operators.base import Operator

_TUNING = Tuning(
    strength=1.1,
    huber_threshold=0.45,
    settled=1.5e-3,
    slack=0.03,
    least_outlier=0.5,
    advice="check the mask, the sensitivities and k-space's layout",
)


class _Spikes(LoneOutliers):
    """A spike reaches all coils."""

    def confirm(self, data: DataTerm, x: Array, suspects: np.ndarray, misses: np.ndarray) -> np.ndarray:
        return np.broadcast_to(super().confirm(data, x, suspects.max(axis=0), misses.max(axis=0)), misses.shape)


class CoilScan(NamedTuple):
    y: np.ndarray  # (coils, rows, columns), and 0 where it is not `sampled`
    sampled: np.ndarray
    maps: np.ndarray
    unmeasured: int  # the samples that were never meant to be there
    doubts: list[str]

    def _fourier(self) -> Operator:
        return Fourier(self.y.shape, axes=(1, 2), centered=True)

    def _coils(self, maps: np.ndarray) -> Operator:
        return Multiply(neutral(maps), self.y.shape[1:])

    def model(self, noise: float | None) -> ForwardModel:
        y, fourier = self.y, self._fourier()
        level, effective, whitening = coil_noise(y, self.sampled) if noise is None else (noise, noise, None)
        whitened = None
        if whitening is not None:
            whitened = fourier @ self._coils(np.tensordot(whitening, self.maps, 1)), np.tensordot(whitening, y, 1)
        return ForwardModel(
            fourier @ self._coils(self.maps),
            Samples(y).without(np.broadcast_to(~self.sampled, y.shape)),
            Noise(level, effective),
            (0, 1),
            Limits(),
            _TUNING,
            given=noise is not None,
            whitened=whitened,
            outlier_rule=_Spikes(),
            validation=Validation(),
        )

    def zero_filled(self, model: ForwardModel) -> np.ndarray:
        return (model.A.H @ self.y) / np.square(np.abs(self.maps)).sum(axis=0).max()

    def identity(self) -> tuple[Any, ...]:
        """A checkpoint knows the problem by these factors in this order."""
        return self.y, Mask(neutral(self.sampled), self.y.shape) @ self._fourier() @ self._coils(self.maps), None


def as_scan(kspace: Any, mask: Any, sensitivities: Any) -> CoilScan:
    data = measurements("kspace", kspace, real=False, gaps=True)
    if data.ndim not in (2, 3):
        raise ValueError(f"kspace must be (rows, columns) or (coils, rows, columns), not of shape {data.shape}")
    data = data.reshape(-1, *data.shape[-2:]).astype(np.result_type(data, 1j))
    doubts = layout_doubts(data)
    shape, finite = data.shape[1:], np.isfinite(data).all(axis=0)
    wanted = np.asarray(to_host(as_mask("mask", mask))) if mask is not None else (data != 0).any(axis=0)
    check_fits("mask", wanted, shape, "a coil's k-space")
    sampled = wanted & finite
    if not sampled.any():
        raise ValueError("kspace has no measured sample")
    y = np.where(sampled, data, 0)
    if sensitivities is not None:
        maps = measurements("sensitivities", sensitivities, real=False).astype(y.dtype)
        if maps.shape not in (y.shape, y.shape[1:] if len(y) == 1 else None):
            raise ValueError(f"sensitivities has shape {maps.shape}, but k-space has {y.shape}")
        maps = maps.reshape(y.shape)
    else:
        maps = estimate_sensitivities(y, sampled) if len(y) > 1 else np.ones_like(y)
    return CoilScan(y, sampled, maps, int((~wanted).sum()) * len(y), doubts)
