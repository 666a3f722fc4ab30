"""Cartesian magnetic resonance imaging."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.core.checks import as_mask, check_fits
from feasibly.engine.driver import Callback
from feasibly.imaging.coils import estimate_sensitivities
from feasibly.imaging.job import Job, measurements, neutral
from feasibly.imaging.noise import kspace_noise
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.tighten import ForwardModel, tighten
from feasibly.operators import Fourier, Mask, Multiply
from feasibly.sets.base import Family


def mri(
    kspace: Any,
    *,
    mask: Any = None,
    sensitivities: Any = None,
    noise: float | None = None,
    sets: Family | Iterable[Family] = (),
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Recovery:
    """Reconstruct a complex image from undersampled k-space, the unitary transform centred at ``shape // 2``.

    Parameters
    ----------
    kspace : array
        (rows, columns) or (coils, rows, columns).
    mask : array of bool, optional
        Which samples were measured. By default those that are neither 0 in all coils nor NaN.
    sensitivities : array, optional
        Of k-space's shape. By default they are estimated from the fully sampled centre. The result has them as
        `sensitivities`.
    noise : float, optional
        The root mean square of a complex sample's noise. Estimated by default.
    sets, backend, callback, progress, checkpoint
        As for `deblur`.

    Examples
    --------
    >>> square = np.pad(np.ones((12, 12)), 10)
    >>> mask = np.random.default_rng(0).random(square.shape) < 0.5
    >>> mask[14:19, 14:19] = True
    >>> kspace = mask * (fs.operators.Fourier(square.shape, centered=True) @ square)
    >>> bool(abs(fs.imaging.mri(kspace, noise=0.01).x - square).mean() < 0.02)
    True
    """
    job, data = (
        Job(kspace, sets, backend, callback, progress, checkpoint),
        measurements("kspace", kspace, real=False, gaps=True),
    )
    if data.ndim not in (2, 3):
        raise ValueError(f"kspace must be (rows, columns) or (coils, rows, columns), not of shape {data.shape}")
    data = data.reshape(-1, *data.shape[-2:]).astype(np.result_type(data, 1j))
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

    A = Mask(neutral(sampled), y.shape) @ Fourier(y.shape, axes=(1, 2), centered=True) @ Multiply(neutral(maps), shape)
    start = (A.H @ y) / np.square(np.abs(maps)).sum(axis=0).max()
    model = ForwardModel(
        A, y, len(y) * int(sampled.sum()), kspace_noise(y, sampled), (0, 1), None, strength=1.2, knee=0.4
    )
    result = tighten(job, model, start, noise)
    return result._replace(ignored=int((wanted & ~finite).sum()) * len(y), sensitivities=maps)
