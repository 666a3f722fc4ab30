"""Quasi-Newton steps on s, guarded by the cuts: the default method, and least squares."""

from collections.abc import Sequence
from typing import NamedTuple

from feasibly.backends.arrays import Array
from feasibly.core.checks import as_count
from feasibly.core.vectors import combine, project_rows, record_pair
from feasibly.methods.base import Method, MethodState, affordable
from feasibly.methods.guarded_model import Model, Rules, Trial, learn, propose, unguarded
from feasibly.methods.lbfgs import no_curvature, with_displacement
from feasibly.methods.opening import sweeping_pays, swept
from feasibly.sets.base import Family
from feasibly.sets.problem import Pass, Problem


class Memory(NamedTuple):
    vectors: Array  # (2 m, unknowns): the steps t_i, then the falls y_i
    model: Model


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
    _rules: Rules
    _opens: bool

    def __init__(self, *, depth: int | None = None) -> None:
        self.depth = None if depth is None else as_count("depth", depth)

    def _prepare(self, problem: Problem, given: Sequence[Family], x: Array) -> tuple[Method, Problem]:
        rules = Rules(problem.backend.eps(x.dtype), most_trust=float(self._guarded))
        depth, opens = self.depth or affordable(problem, x, 2), self._guarded and sweeping_pays(problem, x)
        return self._replace(_depth=depth, _rules=rules, _opens=opens), problem.smoothed(x)

    def _memory(self, problem: Problem, x: Array, at: Pass) -> Memory:
        backend, small = problem.backend, problem.backend.small
        model = unguarded(small, no_curvature(small, self._depth, at), at.s, small.full((), self._rules.most_trust))
        return Memory(backend.blank_rows(2 * self._depth, x), model)

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        if self._opens and state.passes == 1:
            return self._open(problem, state)
        backend, small, (x, at, passes, travelled, (vectors, model)) = problem.backend, problem.backend.small, state
        point = combine(backend, x, at.d, propose(small, model, at.s, self._rules), vectors)
        # All the work on large arrays is queued before any sum is read, so a GPU is waited for once.
        d, finish = problem.launch(point)
        vectors, products = record_pair(backend, vectors, small.xp.min(model.curvature.stored_at), x, point, at.d, d)
        there = finish()
        trial = Trial(backend.read(products), at.s, problem.rounding(at)[0], there.s, there.dd)
        accept, model = learn(small, model, trial, self._rules)
        x, at = backend.choose(accept, (point, there), (x, at))
        return MethodState(x, at, passes + 1, travelled, Memory(vectors, model))

    def _open(self, problem: Problem, state: MethodState) -> MethodState:
        point, sweeps = swept(problem, state.x)
        there, passes = problem(point), state.passes + sweeps + 1
        if not there.s < state.at.s:
            return state._replace(passes=passes)
        return MethodState(point, there, passes, state.travelled, self._memory(problem, point, there))

    def _jump(self, problem: Problem, state: MethodState, x: Array) -> MethodState:
        return self._rebased(problem, state._replace(x=x, at=problem(x), passes=state.passes + 1))

    def _rebased(self, problem: Problem, state: MethodState) -> MethodState:
        """For a state with a new pass. The curvature still serves, but the cuts' normals were tied to the old d."""
        backend, small, (vectors, model), at = problem.backend, problem.backend.small, state.memory, state.at
        products = backend.read(project_rows(backend, vectors, at.d))
        model = unguarded(small, with_displacement(small, model.curvature, products, at.dd), at.s, model.trust)
        return state._replace(memory=Memory(vectors, model))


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
