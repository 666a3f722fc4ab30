"""Quasi-Newton steps on s, guarded by the cuts: the default method, and least squares."""

from collections.abc import Sequence
from typing import NamedTuple

from feasibly.backends.arrays import Array
from feasibly.core.checks import as_count
from feasibly.core.nnls import cut_multipliers
from feasibly.core.vectors import combine, project_rows
from feasibly.methods.base import Method, State, affordable
from feasibly.methods.curvature import Pairs, apply_model, no_pairs, rebase, store_pair
from feasibly.sets.base import Family
from feasibly.sets.problem import Pass, Problem

# Chosen on the suite and the polyhedra of bench/problems.py.
_OVERSHOOT = 0.3  # past the model's minimum, which enters sets with an interior sooner
_MOST_GROWTH = 10.0  # of a step by the cuts: near a least-squares point they lie arbitrarily far off
_GAIN = 1e-3  # the relative fall in s that earns the cuts more trust


class Model(NamedTuple):
    pairs: Pairs
    #: Column i is the normal of the cut at the far end of pair i; the last is the current cut's.
    normals: Array
    gaps: Array  # every feasible z has <normal, z - x> >= gap
    trust: Array  # the share that is taken of what the cuts add to a step
    damping: Array  # the share that is taken of the model's own step


class QuasiNewton(Method):
    """The default. Minimise L-BFGS's model of the summed squared distances, subject to the recent cuts.

    The cuts say that feasible points lie at least so far ahead, which makes steps longer than L-BFGS's own.
    A step that fails to lower the sum is taken back, and the cuts are trusted less. If the sets have no
    common point, the run therefore ends at their least-squares compromise.

    Where progress is slow and a matrix's columns differ much in size, it goes on with the unknowns scaled.
    Points and distances are always reported in the caller's units.

    Parameters
    ----------
    depth : int, optional
        Steps remembered; each takes two copies of x. By default as many as fit 16 MiB, from 3 to 32.

    Examples
    --------
    >>> fs.solve([fs.sets.Ball(1), fs.sets.Box(0.6, 2)], [3, -1], method=fs.methods.QuasiNewton(depth=5)).status
    <Status.FEASIBLE: 'feasible'>
    """

    _guarded = True
    _patience = 100
    _settle = 1e-6
    _seeks_proof = _rescales = True
    _depth: int

    def __init__(self, *, depth: int | None = None) -> None:
        self.depth = None if depth is None else as_count("depth", depth)

    def _prepare(self, problem: Problem, given: Sequence[Family], x: Array) -> tuple[Method, Problem]:
        return self._replace(_depth=self.depth or affordable(problem, x, 2)), problem.smoothed(x)

    def _memory(self, problem: Problem, x: Array, at: Pass) -> Model:
        backend = problem.backend
        trust = backend.full((), float(self._guarded))
        return self._without_cuts(problem, no_pairs(backend, self._depth, x, at), at, trust)

    def _without_cuts(self, problem: Problem, pairs: Pairs, at: Pass, trust: Array) -> Model:
        backend = problem.backend
        last = backend.widen(backend.arange(self._depth + 1) == self._depth)
        return Model(pairs, last[:, None] * last[None, :], at.s * last, trust, backend.full((), 1.0))

    def _step(self, problem: Problem, state: State, count: Array) -> State:
        backend, xp, model = problem.backend, problem.backend.xp, state.memory
        on_steps, on_basis, products = apply_model(backend, model.pairs, model.normals)
        # The step is H times a sum of normals. The model's own step is H d, and d is the last normal.
        overshoot = _OVERSHOOT * model.trust * backend.widen(xp.any(model.pairs.usable))
        mix = model.damping * (1 + overshoot) * backend.widen(backend.arange(self._depth + 1) == self._depth)
        if self._guarded:
            push = cut_multipliers(backend, products, model.gaps - products @ mix, backend.eps(state.x.dtype))
            growth = xp.sqrt(xp.abs(backend.ratio(push @ (products @ push), products[-1, -1])))
            mix = mix + model.trust * push / xp.maximum(growth / _MOST_GROWTH, 1.0)
        # On a quadratic, the step to the minimum has <t, H^-1 t> <= s. Far more means that the model is wrong.
        mix = mix / xp.sqrt(xp.maximum(backend.ratio(mix @ (products @ mix), _MOST_GROWTH**2 * state.at.s), 1.0))
        factors = xp.concat([on_steps @ mix, on_basis @ mix])
        factors = xp.where(xp.all(xp.isfinite(factors)), factors, 0.0)
        trial = combine(backend, state.x, factors[-1], state.at.d, factors[:-1], model.pairs.rows)
        return self._try(problem, state, trial)

    def _jump(self, problem: Problem, state: State, x: Array) -> State:
        """The curvature still serves at another point. The cuts are dropped, as their normals are tied to d."""
        backend, model, at = problem.backend, state.memory, problem(x)
        cross, gram = rebase(backend, model.pairs, project_rows(backend, model.pairs.rows, (at.d,))[:, 0], at.dd)
        model = self._without_cuts(problem, model.pairs._replace(cross=cross, gram=gram), at, model.trust)
        return State(x, at, state.passes + 1, state.travelled, model)

    def _try(self, problem: Problem, state: State, trial: Array) -> State:
        """Evaluate a point, learn from it, and move there if s falls."""
        backend, xp, model, at = problem.backend, problem.backend.xp, state.memory, state.at
        trial_at = problem(trial)
        pairs, slot, products = store_pair(backend, model.pairs, state.x, at, trial, trial_at)
        descent, descent_left = backend.row(pairs.cross[:, -1], slot), backend.row(products, slot)
        # Near the least-squares point s changes by less than its rounding, and only slopes can tell.
        level = (trial_at.s <= at.s + problem.rounding(at)[0] / 8) & (descent_left >= -0.8 * descent) & (descent > 0)
        accept = (trial_at.s < at.s - 1e-4 * xp.abs(descent)) | level | ~xp.isfinite(trial_at.s)

        index = backend.arange(self._depth + 1)
        new, last = backend.widen(index == slot), backend.widen(index == self._depth)
        kept = model.normals * (1 - new)
        # Staying, the far end's normal is d - y. Moving, the old d becomes d + y in every normal.
        stay = kept * (1 - new)[:, None] + (last - new)[:, None] * new
        move = kept * (1 - new)[:, None] + last[:, None] * new
        move = move + new[:, None] * (move[-1, :] * (1 - last))
        stay_gaps = xp.where(index == slot, trial_at.s + descent_left, model.gaps)
        cross, gram = rebase(backend, pairs, products, trial_at.dd)
        move_gaps = xp.where(index == slot, at.s, model.gaps) - backend.row(cross, slot) @ move
        move_gaps = xp.where(index == self._depth, trial_at.s, move_gaps)

        x, at, cross, gram, normals, gaps = backend.choose(
            accept,
            (trial, trial_at, cross, gram, move, move_gaps),
            (state.x, at, pairs.cross, pairs.gram, stay, stay_gaps),
        )
        gaining = trial_at.s < (1 - _GAIN) * state.at.s
        raised = xp.minimum(2 * model.trust + 1e-3, float(self._guarded))
        trust = xp.where(accept, xp.where(gaining, raised, 0.7 * model.trust), model.trust / 4)
        damping = xp.where(accept, 1.0, xp.where(trust < 0.025, model.damping / 2, model.damping))
        model = Model(pairs._replace(cross=cross, gram=gram), normals, gaps, trust, damping)
        return State(x, at, state.passes + 1, state.travelled, model)


class LeastSquares(QuasiNewton):
    """Minimise the weighted sum of squared distances by L-BFGS, as closely as rounding allows.

    A `Preimage` or `TotalVariationBall` counts with its residual divided by the norm of its operator.
    `depth` is as for `QuasiNewton`.

    Examples
    --------
    >>> result = fs.solve([fs.sets.Hyperplanes([[1], [1]], [0, 3])], [9], method=fs.methods.LeastSquares())
    >>> print(result.status, result.x.round(6))
    infeasible [1.5]
    """

    _guarded = _rescales = False
    _settle = 0.0


class Compromise(LeastSquares):
    """For sets that are meant to conflict, so that no time goes into proving it."""

    _expects_conflict = True
