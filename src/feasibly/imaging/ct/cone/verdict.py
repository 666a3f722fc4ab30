"""The last check of a cone beam's volume, by the rules of `imaging.verdict`."""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.selector import to_host
from feasibly.core.vectors import dot
from feasibly.imaging.check import TRENDS, accepted_noise, doubt_of_limit, doubt_of_views, expected_misfit, meet
from feasibly.imaging.ct.cone.bands import Band
from feasibly.imaging.ct.cone.fitting import ConeFitting
from feasibly.imaging.ct.cone.projector import Banded
from feasibly.imaging.data_term import Fitting
from feasibly.imaging.partition.distributed.pieces import Pieces
from feasibly.imaging.recovery import Recovery
from feasibly.methods.quasi_newton import QuasiNewton
from feasibly.result import FEASIBLE, STALLED, STOPPED, History, Result


class Checked(NamedTuple):
    x: Pieces  # within the limits and the user's sets
    misfit: float
    weighted: float
    has_offsets: bool  # whether they matter, and were taken off
    residuals: Banded


def _squares(backend: Backend, band: Band, predicted: Array) -> tuple[Array, list[Array]]:
    both, trusted = band.residuals(backend, predicted), backend.cast(band.weights > 0, band.y.dtype)
    return trusted * both[1], [dot(backend, own, weights * own) for own in both for weights in (trusted, band.weights)]


def checked(work: ConeFitting, x: Pieces) -> Checked:
    """Among all ranks."""
    slicing, residuals, terms = x.slicing, {}, [np.zeros(4)]
    x = x.map(lambda own: meet(work.job, Fitting.known(work), own))
    for index, predicted in work.bands.projector.forward(x):
        residual, squares = slicing.run(_squares, work.bands[index], predicted)
        residuals[index] = slicing.store.put(residual)
        terms.append(np.array([*map(slicing.read, squares)]))
    before, after = np.sqrt(slicing.total(terms) / max(work.count, 1)).reshape(2, 2).tolist()
    matter = after[1] ** 2 < (1.0 if any(work.bands.remarks("corrections")) else 0.5) * before[1] ** 2
    misfit, weighted = after if matter else before
    return Checked(x, misfit, weighted, matter, residuals)


def _held(backend: Backend, x: Array, push: Array, sign: int, limit: float, allowed: Array) -> Array:
    return backend.xp.sum(
        backend.cast((sign * x >= sign * limit) & (sign * push > allowed), x.dtype), dtype=backend.wide
    )


def _pressed(work: ConeFitting, at: Checked, allowed: float) -> str | None:
    slicing, (lower, upper, *_) = at.x.slicing, work.model.limits
    limits = [(sign, float(own)) for sign, own in ((-1, lower), (1, upper)) if own is not None and not np.ndim(own)]
    limits, most = [own for own in limits if math.isfinite(own[1])], at.x.dtype.type(allowed * math.sqrt(work.fit.gain))
    push: Any = work.bands.projector.adjoint(at.residuals) if limits else None
    for sign, limit in limits:
        counts = (slicing.read(slicing.run(_held, *own, sign, limit, most)) for own in zip(at.x, push, strict=True))
        if doubt := doubt_of_limit(work, sign, limit, slicing.total(counts) / math.prod(at.x.shape)):
            return doubt
    return None


def verdict(work: ConeFitting, at: Checked, smoothed_for: float, corrections: tuple[str, ...]) -> Recovery:
    """Among all ranks: the result, without its image."""
    job, known = work.job, Fitting.known(work)
    expected, bound = expected_misfit(work, at.x), work.variation(at.x)
    noise = accepted_noise(work, (at.misfit, min(at.misfit, at.weighted)), expected, smoothed_for)
    if len(work.late_views):
        job.warnings.append(doubt_of_views(work.late_views))
    if not job.stopped and (doubt := _pressed(work, at, 3 * expected)):
        job.warnings.append(doubt)
    job.count_passes(1)
    job.log_stage(at.misfit, bound)

    in_distance = math.sqrt(max(work.count, 1) / work.fit.gain)
    distances, excesses = np.zeros((2, 2 + len(known)))
    distances[0], tol = (
        max(at.misfit - noise, 0) * in_distance,
        work.backend.eps(work.dtype) * work.largest * in_distance,
    )
    is_met = distances[0] <= tol
    if job.sets:
        check = job.solve(known, next(iter(at.x)), max_iter=0, method=QuasiNewton(depth=1))
        distances[2:], excesses[2:] = to_host(check.distances), to_host(check.excesses)
        is_met = is_met and check.feasible
    code = np.asarray(STOPPED if job.stopped else FEASIBLE if is_met else STALLED)
    figures = {"distances": distances, "excesses": excesses, "distance": distances.max(), "tol": np.float64(tol)}
    found = tuple(work.bands.remarks("corrections")) or (TRENDS,) * at.has_offsets
    details = {"noise": noise, "bound": bound, "ignored": work.model.A.shape[0] - work.count}
    result = Result(None, code, figures | dict.fromkeys(("iterations", "passes")), History(*np.zeros((4, 0))), None)
    return job.result(result, corrections=corrections + found, **details)
