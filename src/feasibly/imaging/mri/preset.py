"""Cartesian magnetic resonance imaging."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.core.checks import as_mask, check_fits
from feasibly.engine.driver import Callback
from feasibly.imaging.job import Job
from feasibly.imaging.limits import Limits
from feasibly.imaging.model import ForwardModel, Tuning
from feasibly.imaging.mri.espirit import estimate_sensitivities
from feasibly.imaging.mri.kspace import layout_doubts
from feasibly.imaging.noise.coils import coil_noise
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.priors.patches import Denoiser
from feasibly.imaging.recover import Plan, PriorName, recover
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.samples import Samples, measurements
from feasibly.imaging.window import neutral
from feasibly.operators import Fourier, Mask, Multiply
from feasibly.operators.base import Operator
from feasibly.sets.base import Family

_TUNING = Tuning(
    strength=1.1,
    huber_threshold=0.45,
    settled=1.5e-3,
    slack=0.05,
    advice="check the mask, the sensitivities and k-space's layout",
)


def mri(
    kspace: Any,
    *,
    mask: Any = None,
    sensitivities: Any = None,
    noise: float | None = None,
    prior: PriorName | None = None,
    pilot: Denoiser | None = None,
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
        Which samples were measured. By default those that are neither 0 in all coils, nor NaN, nor masked.
        Lone spikes are left out too.
    sensitivities : array, optional
        Of k-space's shape. By default they are estimated from the fully sampled centre. The result has them as
        `sensitivities`.
    noise : float, optional
        The root mean square of a complex sample's noise, the same in all coils. By default it is estimated, and
        whitened if the coils' noise is unequal or shared.
    prior, pilot, sets, backend, callback, progress, checkpoint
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
    job = Job(kspace, sets, backend, callback, progress, checkpoint)
    data = measurements("kspace", kspace, real=False, gaps=True)
    if data.ndim not in (2, 3):
        raise ValueError(f"kspace must be (rows, columns) or (coils, rows, columns), not of shape {data.shape}")
    data = data.reshape(-1, *data.shape[-2:]).astype(np.result_type(data, 1j))
    plan, job.warnings = Plan(noise, prior, pilot, "patches"), layout_doubts(data)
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

    fourier = Fourier(y.shape, axes=(1, 2), centered=True)

    def scanner(maps: np.ndarray) -> Operator:
        return fourier @ Multiply(neutral(maps), shape)

    level, effective, whitening = coil_noise(y, sampled) if plan.noise is None else (plan.noise, plan.noise, None)
    samples = Samples(y).without(np.broadcast_to(~sampled, y.shape))
    model = ForwardModel(scanner(maps), samples, Noise(level, effective), (0, 1), Limits(), _TUNING, noise is not None)
    start = (model.A.H @ y) / np.square(np.abs(maps)).sum(axis=0).max()
    if whitening is not None:
        model = model._replace(whitened=(scanner(np.tensordot(whitening, maps, 1)), np.tensordot(whitening, y, 1)))
    # A checkpoint knows the problem by these factors in this order.
    masked = Mask(neutral(sampled), y.shape) @ fourier @ Multiply(neutral(maps), shape)
    result = recover(job, model, start, plan, [(y, masked, None)])
    return result._replace(ignored=result.ignored - int((~wanted).sum()) * len(y), sensitivities=maps)
