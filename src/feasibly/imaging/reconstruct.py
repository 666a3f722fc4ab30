"""Reconstruction from any linear forward model."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from feasibly.engine.driver import Callback
from feasibly.imaging.checkpoint import Checkpoint
from feasibly.imaging.cross_validation import CrossValidation
from feasibly.imaging.job import Job
from feasibly.imaging.linear_model import linear_model
from feasibly.imaging.plan import Denoiser, Plan, PriorName
from feasibly.imaging.recover import recover
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.state import State
from feasibly.methods.base import Method
from feasibly.operators.foreign import as_operator
from feasibly.sets.base import Family


def reconstruct(
    A: Any,
    y: Any,
    *,
    shape: tuple[int, ...] | None = None,
    noise: float | None = None,
    prior: PriorName | None = None,
    denoiser: Denoiser | None = None,
    pilot: Denoiser | None = None,
    limits: tuple[float, float] | None = None,
    sets: Family | Iterable[Family] = (),
    method: Method | None = None,
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Recovery:
    """Recover an image x from ``y = A x + noise``. The smoothing is chosen by predicting samples that are held out.

    The image has 1, 2 or 3 axes. It is complex if A or y is, unless it has `limits` or A's adjoint returns real arrays.

    Parameters
    ----------
    A : array, sparse matrix, operator or LinearOperator
        Anything that `feasibly.sets.Slabs` takes. `feasibly.operators.LinearMap` makes one of your own functions.
    y : array
        In the shape of ``A x``, or of its size if either is flat. NaN, infinite and masked samples are left out.
    shape : tuple of int, optional
        The image's, where A takes a flat vector. Without it, such an image is a 1-D signal.
    noise : float, optional
        The root mean square of a sample's noise, which the image must then fit the data to. Estimated by default.
    prior : {"patches", "variation"}, optional
        As for `deblur`. By default the mixture of the two that predicts best.
    limits : (float, float), optional
        The range of the result, which is then real. Either may be infinite.
    denoiser, pilot, sets, method, backend, callback, progress, checkpoint
        As for `deblur`.

    Examples
    --------
    >>> square = np.pad(np.ones((8, 8)), 6)
    >>> A = np.random.default_rng(0).normal(size=(150, square.size))
    >>> result = fs.imaging.reconstruct(A, A @ square.ravel(), shape=square.shape)
    >>> bool(abs(result.x - square).max() < 0.01)
    True
    """
    operator = as_operator(A)
    job = Job({"y": y, "A": operator}, sets, method, backend, callback, progress, checkpoint)
    plan = Plan(noise, prior, "patches", pilot=pilot, denoiser=denoiser)
    model, dtype, unmeasured = linear_model(job, operator, y, shape, plan.noise, limits)
    identity = "reconstruct", *model.samples, model.A, model.limits.box(), plan.noise
    search = CrossValidation(plan, file := Checkpoint(job, [identity], plan.label))

    def blank() -> State:
        return State(job.place(np.zeros(model.A.input_shape, dtype)))

    result = recover(job, model, blank, search.priors, file, search.adopt)
    return result._replace(ignored=result.ignored - unmeasured)
