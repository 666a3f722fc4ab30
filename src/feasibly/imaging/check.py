"""The last check: bring the image into its sets, and judge it against noise that was estimated apart from the fit."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.selector import to_host
from feasibly.imaging.constraints import Constraints
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.doubts import accepted_noise, ceiling_holds, doubt_of_limits, expected_misfit
from feasibly.imaging.job import Job
from feasibly.imaging.limits import onto_box
from feasibly.imaging.partition.distributed.pieces import Pieces
from feasibly.imaging.piecewise import each_piece
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.residual import Residual, residual_of
from feasibly.imaging.structure import noise_like, share_in_peaks
from feasibly.methods.quasi_newton import QuasiNewton
from feasibly.result import FEASIBLE, STALLED, STOPPED, History, Result
from feasibly.sets import Box
from feasibly.sets.base import Family

_TRENDS = "The background sloped or drifted, which was allowed for."
_MOST_ITERATIONS = 1000  # of a solve that closes a gap
# A given noise level that takes the default method longer than this is reached only by fitting the noise.
_MOST_ITERATIONS_TO_THE_DATA = 100
_MOST_LINEARISATIONS = 5
# The share of the residual's energy in peaks that is put back, and that is doubted if it stays. Photos have under 0.02.
_MOST_IN_PEAKS = 0.03
_DOUBTED_IN_PEAKS = 0.2
_MOST_ITERATIONS_TO_STRUCTURE = 30  # more would amplify a pattern that the blur cannot have passed
_DEPTH = 1  # steps that this solve remembers, as more would exceed the memory that a tile is given
_INSIDE = 0.999  # of a given noise level: the aim, so that the solve's own tolerance stays within it


def meet(job: Job, known: Sequence[Family], x: Array) -> Array:
    """Close the small gaps that a compromise leaves to the sets that are not to be compromised on."""
    if job.sets and not job.stopped:
        x = job.solve(known, x, method=job.method, max_iter=_MOST_ITERATIONS).x
    return _in_boxes(job, known, x)


def _in_boxes(job: Job, known: Sequence[Family], x: Array) -> Array:
    """A solve meets a box to within rounding, but a result is to be exactly inside."""
    for family in known:
        if isinstance(family, Box):
            x = onto_box(job.backend, family, x)
    return x


def within_known(data: DataTerm, x: Array) -> Array:
    def met(backend: Backend, piece: Array) -> Array:
        return meet(data.job, data.known(), piece)

    return each_piece(data.backend, met, x)


def _constraints(data: DataTerm, residual: Residual, noise: float, bound: float) -> Constraints | None:
    """None if the data is not to be in memory all at once."""
    if (chunk := data.chunks.joined(residual.corrected)) is None:
        return None
    xp, model, job, trusted = data.job.backend.xp, data.model, data.job, None
    if data.count < model.A.shape[0]:
        trusted = None if chunk.weights is None else xp.broadcast_to(chunk.weights > 0, chunk.y.shape)
        if chunk.saturated is not None:
            unsaturated = xp.logical_not(chunk.saturated)
            trusted = unsaturated if trusted is None else trusted & unsaturated
    radius = noise * math.sqrt(max(data.count, 1))
    return Constraints(model.A, chunk.y, trusted, radius, bound, model.axes, model.limits, tuple(job.sets), job.window)


def _into_linear_data_set(data: DataTerm, x: Array, residual: Residual) -> Array | None:
    """A point near x that fits the data to the noise level that was given, if the job's method finds one."""
    if isinstance(x, Pieces):
        return None
    job, constraints = data.job, _constraints(data, residual, _INSIDE * data.model.noise.level, 0.0)
    assert constraints is not None
    most = _MOST_ITERATIONS_TO_THE_DATA if job.method is None else _MOST_ITERATIONS
    result = job.solve([constraints.data_set(), *data.known()], x, method=job.method, max_iter=most)
    return _in_boxes(job, data.known(), result.x) if result.feasible else None


def _into_data_set(data: DataTerm, x: Array, residual: Residual) -> Array | None:
    """The same, by Gauss-Newton steps if the model is not linear."""
    closer = _into_linear_data_set(data, x, residual)
    if not data.chunks.is_linearised:
        return closer
    for left in reversed(range(_MOST_LINEARISATIONS)):
        if closer is None:
            break
        data.chunks.linearise(closer)
        if (residual := residual_of(data, closer)).misfit <= data.model.noise.level:
            return closer
        closer = _into_linear_data_set(data, closer, residual) if left else None
    data.chunks.linearise(x)
    return None


def _with_structure(data: DataTerm, x: Array, residual: Residual) -> tuple[Array, Residual]:
    """The image with what the prior took from it, as far as that is plainly no noise."""
    job = data.job
    if residual.misfit <= data.rounding() or share_in_peaks(residual) <= _MOST_IN_PEAKS:
        return x, residual
    sets = [*noise_like(data, x, residual), *data.known()]
    with job.aside() as aside:
        method = QuasiNewton(depth=_DEPTH) if job.method is None else job.method
        x = aside.solve(sets, x, method=method, max_iter=_MOST_ITERATIONS_TO_STRUCTURE).x
    x = within_known(data, x)
    data.chunks.linearise(x)
    residual = residual_of(data, x)
    if not job.stopped and share_in_peaks(residual) > _DOUBTED_IN_PEAKS:
        job.warnings.append(
            "What the image leaves of the data is not like noise, as it holds a regular pattern; "
            f"{data.model.tuning.advice}."
        )
    return x, residual


def _with_paint(data: DataTerm, x: Array, residual: Residual) -> tuple[Array, Residual]:
    """The image with its padding and masks. What the scene under them adds to the data is held as recovered."""
    if (paint := data.model.painted) is None:
        return x, residual
    xp, misfit, values = data.backend.xp, residual.corrected, data.backend.cast(data.job.place(paint), x.dtype)
    shown = within_known(data, xp.where(xp.isnan(values), x, values))
    chunk = misfit.chunks._replace(y=misfit.chunks.y + misfit.predicted(xp.where(xp.isnan(values), 0.0, shown - x)))
    return shown, residual._replace(corrected=misfit._replace(chunks=chunk))


def check(data: DataTerm, x: Array, smoothed_for: float = 0.0) -> Recovery:
    """The result for a prior's image. `smoothed_for` is the noise level that the prior came to assume."""
    job, limits = data.job, data.model.limits
    if ceiling_holds(data, x):
        data.model = data.model._replace(limits=limits._replace(upper=limits.ceiling))
    model, x = data.model, within_known(data, x)
    data.chunks.linearise(x)
    residual = residual_of(data, x)
    corrections = model.corrections or (_TRENDS,) * residual.had_offsets
    is_missed = model.given and residual.misfit > model.noise.level
    if is_missed and not job.stopped and (closer := _into_data_set(data, x, residual)) is not None:
        x, residual = closer, residual_of(data, closer, like=residual)

    if model.psf is not None and not (model.given or job.stopped):
        x, residual = _with_structure(data, x, residual)

    expected = expected_misfit(data)
    noise = accepted_noise(data, residual, expected, smoothed_for)
    job.warnings += [] if model.outlier_rule is None else model.outlier_rule.doubts(data)
    job.warnings += [] if job.stopped else doubt_of_limits(data, x, residual, 3 * expected)
    x, residual = _with_paint(data, x, residual)
    bound, misfit = data.variation(x), residual.misfit
    constraints = _constraints(data, residual, noise, bound)
    details = {
        "noise": float(noise),
        "bound": bound,
        "ignored": _ignored(data, constraints),
        "corrections": corrections,
    }
    del residual
    if isinstance(x, Pieces):
        job.count_passes(1)
        job.log_stage(misfit, bound)
        return _verdict_on_pieces(data, x, max(misfit - noise, 0.0), constraints, **details)
    assert constraints is not None
    job.log_stage(misfit, bound)
    return verdict(job, constraints, x, **details)


def _ignored(data: DataTerm, constraints: Constraints | None) -> int:
    if not data.model.counted or constraints is None or constraints.trusted is None:
        return data.model.A.shape[0] - data.count
    counted: Any = (..., *data.model.counted)
    return int(np.count_nonzero(~to_host(constraints.trusted)[counted]))


def _judged(job: Job, sets: Sequence[Family], x: Array) -> Result:
    return job.solve(sets, x, max_iter=0, method=QuasiNewton(depth=1))


def _around(constraints: Constraints, x: Array) -> Constraints:
    return dataclasses.replace(constraints, unknowns=x) if any(map(any, constraints.window.margins)) else constraints


def verdict(job: Job, constraints: Constraints, x: Array, **details: Any) -> Recovery:
    """The result for x, with the status that `solve` gives it in the sets that it claims to meet."""
    judged = _judged(job, constraints.families(), x)
    code = STOPPED if job.stopped else STALLED if judged.status == "max_iter" else judged._code
    image = job.window.show(job.backend, judged.x)
    image = job.backend.xp.reshape(job.backend.flat(image) * 1, image.shape)
    return job.result(judged, x=image, _code=np.asarray(code), _constraints=_around(constraints, judged.x), **details)


def _verdict_on_pieces(
    data: DataTerm, x: Pieces, excess: float, constraints: Constraints | None, **details: Any
) -> Recovery:
    """The same for unknowns that `solve` cannot take, from the `excess` of the misfit over the noise level.

    The result's `x` is the pieces, margins and all.
    """
    job, known = data.job, data.known()
    in_distance = math.sqrt(max(data.count, 1) / data.gain)
    distances, excesses = np.zeros((2, 2 + len(known)))
    distances[0], tol = excess * in_distance, data.backend.eps(data.dtype) * data.chunks.largest * in_distance
    is_met = distances[0] <= tol
    if job.sets:  # which keep the volume in one piece
        judged = _judged(job, known, next(iter(x)))
        distances[2:], excesses[2:] = to_host(judged.distances), to_host(judged.excesses)
        is_met = is_met and judged.feasible
    code = np.asarray(STOPPED if job.stopped else FEASIBLE if is_met else STALLED)
    figures: dict[str, Any] = {"distances": distances, "excesses": excesses, "distance": distances.max()}
    figures.update(tol=np.float64(tol), iterations=0, passes=0)
    result = Result(x, code, figures, History(*np.zeros((4, 0))), None)
    return job.result(result, _constraints=constraints and _around(constraints, next(iter(x))), **details)
