"""What a residual says against the noise level and the model that it came from. It costs about one pass.

The constants were chosen on seeds below 5000 of bench/unusual, and on the measured scans of bench/quality.py.
"""

import enum
import math

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.model import Rival, Validation
from feasibly.imaging.residual import Residual
from feasibly.imaging.window import middle

# A sound fit leaves neighbours in the residual slightly opposed. These correlations of theirs are cause for a trial.
_CORRELATED = 0.1
_CORRELATED_IF_COARSE = 0.3
_OPPOSED = -0.15
# Shares of the data's standard deviation, below which a trial has too little to gain.
_LEAST_STRUCTURE = 0.005  # the correlated part of a misfit that is within the noise
_LEAST_FAULT = 0.01  # the same above the noise, as real instruments have such faults; and the noise level itself
_LEAST_OVERFITTED = 0.05
_HEAVY = 0.1  # a misfit that could hide a texture and show no sign of it

_WITHIN_NOISE = 1.05  # times the noise level
_REFUTED = 0.6  # of the noise level: a misfit that allows no more replaces it
_MISSED = 1.5  # times the level, from which a picture's calm places may have been only its dark ones
_LITTLE_CHANGE = 4.5  # the same: deblurring that changes a picture by less may only have amplified its noise
_COARSE = 80  # bins: with fewer, a lower level fits the error of the grid, which held-out views share
_SIDE = 256  # of the part of a picture that is looked at
_QUIET = 0.25  # of the noise level: rays through air do not have so much less
_QUIET_IF_HEAVY = 0.42  # they seldom have


class Cause(enum.Enum):
    """What may be so of the noise level, or that the rival operator may be right."""

    TOO_HIGH = enum.auto()
    TOO_LOW = enum.auto()
    RIVAL = enum.auto()


def _lagged(values: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along an axis."""
    lines = np.moveaxis(values / (np.abs(values).max() or 1), axis, 0)
    return float(np.vdot(lines[1:], lines[:-1]).real / (np.vdot(lines, lines).real or 1))


def _correlation(residual: np.ndarray, order: np.ndarray | None) -> float:
    """Of neighbouring rows, less what all rows share; or without an `order`, of neighbours on the last two axes."""
    if order is None:
        return (_lagged(residual, -2) + _lagged(residual, -1)) / 2
    # By their signs, so that the few rays which graze a sharp edge do not decide.
    return math.sin(math.pi / 2 * _lagged(np.sign(residual - residual.mean(axis=0))[order], 0))


def between_rows(data: DataTerm, order: np.ndarray) -> np.ndarray:
    """By how much the mean of its neighbours misses each row but the first and the last. NaN is for gaps."""
    values, missing, _ = data.samples
    return np.diff((values if missing is None else np.where(missing, np.nan, values))[order], 2, axis=0) / 2


def allowed_factor(data: DataTerm, residual: Residual) -> float:
    """The factor on the noise level that the misfit allows. No fit removes more than one sample's noise an unknown."""
    spare = 1 - data.model.A.shape[1] / data.count
    factor = residual.weighted / math.sqrt(spare) / data.model.noise.effective if spare > 0.25 else 1.0
    return factor if 0 < factor < _REFUTED else 1.0


def _hides_structure(data: DataTerm, residual: Residual, order: np.ndarray | None) -> bool:
    """Whether the prior may have taken more than noise."""
    level, contrast = data.model.noise.level, data.chunks.contrast
    correlation = _correlation(to_host(residual.values), order)
    if order is not None and residual.values.shape[-1] < _COARSE and correlation < _CORRELATED_IF_COARSE:
        return False
    if order is not None and len(data.chunks.bad_rows):  # they may be the few that see a lattice end-on
        return True
    if order is not None and level > _LEAST_FAULT * contrast:
        columns = np.sqrt(np.mean(between_rows(data, order) ** 2, axis=0) / 1.5)
        quiet = _QUIET_IF_HEAVY if residual.misfit > _HEAVY * contrast else _QUIET
        if np.count_nonzero(columns < quiet * level) > 2:
            return True
    least = _LEAST_STRUCTURE if residual.misfit < _WITHIN_NOISE * level else _LEAST_FAULT
    return correlation > _CORRELATED and math.sqrt(correlation) * residual.misfit > least * contrast


def _in_a_picture(data: DataTerm, x: Array, residual: Residual, rival: Rival | None) -> Cause | None:
    """Its level is never lowered: its pixels may share their noise, and any fit to that predicts them better."""
    noise, share = data.model.noise, residual.misfit / (data.chunks.contrast or 1)
    values = to_host(residual.values[(..., *middle(residual.values.shape[-2:], _SIDE))])
    correlation = 0.0 if noise.is_correlated else _correlation(values, None)
    if residual.misfit > _MISSED * noise.effective and share > _LEAST_FAULT:
        return Cause.TOO_LOW
    image = data.job.window._replace(colour=False).show(data.backend, x)
    if correlation < _OPPOSED:
        change = data.root_mean_of(image - data.job.place(data.samples.values))
        if share > _LEAST_OVERFITTED or change < _LITTLE_CHANGE * noise.level:
            return Cause.TOO_LOW
    is_hinted = rival is not None and rival.is_hinted is not None and rival.is_hinted(image, residual.values)
    return Cause.RIVAL if is_hinted else None


def cause_for_trial(data: DataTerm, x: Array, residual: Residual, validation: Validation) -> Cause | None:
    order, rival = validation
    if data.model.blurs:
        return _in_a_picture(data, x, residual, rival)
    return Cause.TOO_HIGH if _hides_structure(data, residual, order) else None
