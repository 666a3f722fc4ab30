"""Cartesian magnetic resonance imaging."""

import os
from collections.abc import Iterable
from typing import Any

from feasibly.engine.driver import Callback
from feasibly.imaging.checkpoint import Checkpoint
from feasibly.imaging.job import Job
from feasibly.imaging.mri.scan import as_scan
from feasibly.imaging.plan import Denoiser, Plan, PriorName
from feasibly.imaging.recover import recover, variation_first
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.state import State
from feasibly.methods.base import Method
from feasibly.sets.base import Family


def mri(
    kspace: Any,
    *,
    mask: Any = None,
    sensitivities: Any = None,
    noise: float | None = None,
    prior: PriorName | None = None,
    denoiser: Denoiser | None = None,
    pilot: Denoiser | None = None,
    sets: Family | Iterable[Family] = (),
    method: Method | None = None,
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
    prior, denoiser, pilot, sets, method, backend, callback, progress, checkpoint
        As for `deblur`. A denoiser is given a complex image.

    Examples
    --------
    >>> square = np.pad(np.ones((12, 12)), 10)
    >>> mask = np.random.default_rng(0).random(square.shape) < 0.5
    >>> mask[14:19, 14:19] = True
    >>> kspace = mask * (fs.operators.Fourier(square.shape, centered=True) @ square)
    >>> bool(abs(fs.imaging.mri(kspace, noise=0.01).x - square).mean() < 0.02)
    True
    """
    job = Job({"the data": kspace}, sets, method, backend, callback, progress, checkpoint)
    scan = as_scan(kspace, mask, sensitivities)
    plan, job.warnings = Plan(noise, prior, "patches", pilot=pilot, denoiser=denoiser), scan.doubts
    model = scan.model(plan.noise)
    file = Checkpoint(job, [(*scan.identity(), plan.noise)], plan.label)
    result = recover(job, model, lambda: State(job.place(scan.zero_filled(model))), variation_first(plan), file)
    return result._replace(ignored=result.ignored - scan.unmeasured, sensitivities=scan.maps)
