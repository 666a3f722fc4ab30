"""The default method's two decisions, as functions of a few dozen numbers: which step to try, and what it showed.

The model of s is L-BFGS's, and its guards are the cuts at the far ends of the stored steps. docs/mathematics.md has
the step. On NumPy and CuPy both run on the host, as the kernels of the same names.
"""

from typing import NamedTuple

from feasibly.backends.arrays import Scalar, Small
from feasibly.backends.base import Backend, tuned
from feasibly.core.nnls import cut_multipliers
from feasibly.methods.lbfgs import Curvature, apply_inverse_hessian, with_displacement, with_pair


class Rules(NamedTuple):
    """Chosen on the suite and the polyhedra of bench/problems.py."""

    eps: float  # of x's precision
    most_trust: float  # 0 ignores the cuts, which leaves plain L-BFGS
    overshoot: float = 0.3  # past the model's minimum, which enters sets with an interior sooner
    most_growth: float = 10.0  # of a step by the cuts: near a least-squares point they lie arbitrarily far off
    gain: float = 1e-3  # the relative fall in s that earns the cuts more trust
    armijo: float = 1e-4  # the share of the predicted fall that a step must achieve
    wolfe: float = 0.8  # the share of the slope that a step may leave reversed, if s cannot tell
    distrust: float = 0.025  # the trust below which a failure is blamed on the model itself


class Model(NamedTuple):
    curvature: Curvature
    normals: Small  # (m + 1, m + 1): column i is the cut at the far end of step i, on the basis; the last is d
    gaps: Small  # (m + 1,): every feasible z has <normal, z - x> >= gap
    trust: Scalar  # the share that is taken of what the cuts add to a step
    damping: Scalar  # the share that is taken of the model's own step


def unguarded(backend: Backend, curvature: Curvature, s: Scalar, trust: Scalar) -> Model:
    """The model with no cut but the current one."""
    last = _last(backend, curvature)
    return Model(curvature, last[:, None] * last[None, :], s * last, trust, backend.full((), 1.0))


def _last(backend: Backend, curvature: Curvature) -> Small:
    depth = curvature.stored_at.shape[0]
    return backend.widen(backend.arange(depth + 1) == depth)


@tuned
def propose(backend: Backend, model: Model, s: Scalar, rules: Rules) -> Small:
    """The step t = H (d + sum m_i d_i), as factors of the stored steps, the stored falls and d."""
    xp = backend.xp
    on_steps, on_basis, products = apply_inverse_hessian(backend, model.curvature, model.normals)
    overshoot = rules.overshoot * model.trust * backend.widen(xp.any(model.curvature.curved))
    mix = model.damping * (1 + overshoot) * _last(backend, model.curvature)
    if rules.most_trust:
        # The m >= 0 that bring the model's step onto the cuts, by the shortest way in the model's own metric.
        push = cut_multipliers(backend, products, model.gaps - products @ mix, rules.eps)
        growth = xp.sqrt(xp.abs(backend.ratio(push @ (products @ push), products[-1, -1])))
        mix = mix + model.trust * push / xp.maximum(growth / rules.most_growth, 1.0)
    # On a quadratic, the step to the minimum has <t, H^-1 t> <= s. Far more means that the model is wrong.
    mix = mix / xp.sqrt(xp.maximum(backend.ratio(mix @ (products @ mix), rules.most_growth**2 * s), 1.0))
    factors = xp.concat([on_steps @ mix, on_basis @ mix])
    return xp.where(xp.all(xp.isfinite(factors)), factors, 0.0)


class Trial(NamedTuple):
    """What trying a step t found."""

    products: Small  # (2 m, 4): of all stored vectors, the new pair among them, with t, y, the old d and the new
    s: Scalar  # before it
    s_error: Scalar  # a bound on the rounding of that
    new_s: Scalar
    new_dd: Scalar


@tuned
def learn(backend: Backend, model: Model, trial: Trial, rules: Rules) -> tuple[Scalar, Model]:
    """Whether to move to the trial's point, and the model with what the trial showed."""
    slot = backend.xp.argmin(model.curvature.stored_at)
    slope, new_slope = (backend.row(trial.products[:, k], slot) for k in (2, 3))  # <t, d> at both ends
    accept = _is_lower(backend, trial, slope, new_slope, rules)
    here = with_pair(backend, model.curvature, trial.products, rules.eps)
    there = with_displacement(backend, here, trial.products[:, 3], trial.new_dd)
    curvature, (normals, gaps) = backend.choose(
        accept,
        (there, _cuts_after_moving(backend, model, there, slot, trial)),
        (here, _cuts_after_staying(backend, model, slot, trial.new_s + new_slope)),
    )
    return accept, Model(curvature, normals, gaps, *_trust_and_damping(backend, model, trial, accept, rules))


def _is_lower(backend: Backend, trial: Trial, slope: Scalar, new_slope: Scalar, rules: Rules) -> Scalar:
    """Armijo's test; or, where s changes by less than its rounding, the approximate Wolfe test of Hager and Zhang.

    A trial whose s is not finite is accepted too, so that the loop sees it and ends the run.
    """
    armijo = trial.new_s < trial.s - rules.armijo * backend.xp.abs(slope)
    wolfe = (trial.new_s <= trial.s + trial.s_error / 8) & (new_slope >= -rules.wolfe * slope) & (slope > 0)
    return armijo | wolfe | ~backend.xp.isfinite(trial.new_s)


def _without_slot(backend: Backend, model: Model, slot: Scalar) -> tuple[Small, Small]:
    """The slot's indicator, and the normals without its old cut and its old fall."""
    new = backend.widen(backend.arange(model.gaps.shape[0]) == slot)
    return new, model.normals * (1 - new) * (1 - new)[:, None]


def _cuts_after_staying(backend: Backend, model: Model, slot: Scalar, gap: Scalar) -> tuple[Small, Small]:
    """The slot gets the cut at the trial's point, whose normal is d - y."""
    new, kept = _without_slot(backend, model, slot)
    normals = kept + (_last(backend, model.curvature) - new)[:, None] * new
    return normals, backend.xp.where(new > 0, gap, model.gaps)


def _cuts_after_moving(
    backend: Backend, model: Model, there: Curvature, slot: Scalar, trial: Trial
) -> tuple[Small, Small]:
    """The slot gets the cut at the old point. The old d is the new d + y, and each gap shrinks by <t, normal>."""
    xp, last, (new, kept) = backend.xp, _last(backend, there), _without_slot(backend, model, slot)
    normals = kept + last[:, None] * new
    normals = normals + new[:, None] * (normals[-1, :] * (1 - last))
    gaps = xp.where(new > 0, trial.s, model.gaps) - backend.row(there.step_products, slot) @ normals
    return normals, xp.where(last > 0, trial.new_s, gaps)


def _trust_and_damping(
    backend: Backend, model: Model, trial: Trial, accept: Scalar, rules: Rules
) -> tuple[Scalar, Scalar]:
    """Trust doubles after a good step, wanes after a poor one, and is quartered by a failure."""
    xp, good = backend.xp, trial.new_s < (1 - rules.gain) * trial.s
    raised = xp.minimum(2 * model.trust + rules.gain, rules.most_trust)
    trust = xp.where(accept, xp.where(good, raised, 0.7 * model.trust), model.trust / 4)
    return trust, xp.where(accept, 1.0, xp.where(trust < rules.distrust, model.damping / 2, model.damping))
