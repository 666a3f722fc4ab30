"""The warnings of the final check: a misfit above the noise, and limits that the data contradicts."""

import math

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.piecewise import PieceFormula, over_pieces
from feasibly.imaging.residual import Residual

# The misfit may be so many times the noise, and the recipe's slack, before it is doubted and before it fails.
_DOUBTED = 1.5
_FAILED = 3.0
_PRESSED = 0.002  # the share of the pixels that a limit may hold back by more than the noise
_PAST_THE_TOP = 1.25  # of a type's range: ringing stays below it


def ceiling_holds(data: DataTerm, x: Array) -> bool:
    """Whether the top of the input's type is to be a limit. It is not if the data plainly needs more."""
    xp, ceiling = data.backend.xp, data.model.limits.ceiling
    if ceiling is None:
        return False
    highest = float(xp.max(data.job.window.show(data.backend, x)))
    if highest > _PAST_THE_TOP * ceiling:
        lost = float(xp.max(data.misfit.predicted(xp.maximum(x - ceiling, 0.0))))
        if lost > max(3 * data.model.noise.level, 0.02 * ceiling):
            data.job.warnings.append(
                f"The data needs values up to {highest:.4g}, past the {ceiling:g} that its type holds, so the "
                "result goes past it too: keep it as floats, or set limits to cut it off."
            )
            return False
    return True


def expected_misfit(data: DataTerm) -> float:
    model = data.model
    return math.hypot(max(model.noise.level, data.least_noise()), model.tuning.slack * data.chunks.contrast)


def accepted_noise(data: DataTerm, residual: Residual, expected: float, smoothed_for: float) -> float:
    """The level that the image is held to. A misfit far above the `expected` is warned of."""
    job, model, noise, misfit = data.job, data.model, data.model.noise.level, residual.misfit
    if model.given or job.stopped:
        return noise if model.given else max(noise, misfit)
    times = min(misfit, residual.weighted) / (expected or 1)
    if times > _DOUBTED:
        job.warnings.append(
            f"The image {'does not explain' if times > _FAILED else 'may not explain'} the data: it misses them "
            f"by {misfit:.3g}, where the noise is {noise:.3g}; {model.tuning.advice}."
        )
    return noise if times > _FAILED else max(noise, misfit, smoothed_for)


def _count(backend: Backend, flags: Array, like: Array) -> tuple[None, tuple[Array]]:
    return None, (backend.xp.sum(backend.cast(flags, like.dtype), dtype=backend.wide),)


def _at_limit(backend: Backend, x: Array, sign: int, limit: float) -> tuple[None, tuple[Array]]:
    return _count(backend, x >= limit if sign > 0 else x <= limit, x)


def _held_back(
    backend: Backend, x: Array, sign: int, limit: float, push: Array, most: float
) -> tuple[None, tuple[Array]]:
    return _count(backend, (sign * x >= sign * limit) & (sign * push > most), x)


def doubt_of_limits(data: DataTerm, x: Array, residual: Residual, allowed: float) -> list[str]:
    """A doubt if the data pushes many pixels past a limit, each by more than a misfit of `allowed` would."""
    backend, limits, push = data.backend, data.model.limits, None

    def share(formula: PieceFormula, *arguments: object) -> float:
        return float(backend.read(over_pieces(backend, formula, *arguments)[1][0])) / math.prod(x.shape)

    for limit, sign in ((limits.lower, -1), (limits.upper, 1)):
        if limit is None or np.ndim(limit) or not math.isfinite(limit):
            continue
        if share(_at_limit, x, sign, float(limit)) <= _PRESSED:
            continue
        push = data.misfit.back(residual.values, x) if push is None else push
        held = share(_held_back, x, sign, float(limit), push, allowed * math.sqrt(data.gain))
        if held > _PRESSED:
            return [
                f"The data asks for values {'above' if sign > 0 else 'below'} the limit of {limit:g} in {held:.1%} of "
                f"the image: widen the limits if it may have them; otherwise {data.model.tuning.advice}."
            ]
    return []
