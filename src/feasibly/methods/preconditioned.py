"""Preconditioned L-BFGS: the initial inverse Hessian is an operator M, in place of a multiple of the identity.

The stored falls are M y, and every product of falls and displacements has M between them. So a step applies M once.
"""

from typing import NamedTuple

from feasibly.backends.arrays import Array
from feasibly.core.vectors import combine, dot, project_rows, record_pair
from feasibly.methods.base import MethodState
from feasibly.methods.guarded_model import Model, Trial, learn, propose, unguarded
from feasibly.methods.lbfgs import with_displacement
from feasibly.methods.quasi_newton import Compromise
from feasibly.operators.base import Operator
from feasibly.sets.problem import Pass, Problem


class PreconditionedMemory(NamedTuple):
    vectors: Array
    model: Model
    descent: Array  # M d


class Preconditioned(Compromise):
    """`preconditioner` is M, bound: symmetric, positive, and such that M d is about the step to the minimum."""

    def __init__(self, preconditioner: Operator, *, depth: int) -> None:
        super().__init__(depth=depth)
        self.preconditioner = preconditioner

    def _memory(self, problem: Problem, x: Array, at: Pass) -> PreconditionedMemory:  # type: ignore[override]
        backend, descent = problem.backend, self.preconditioner._forward(at.d)
        vectors, model = super()._memory(problem, x, at._replace(dd=backend.read(dot(backend, at.d, descent))))
        curvature = model.curvature._replace(scale=backend.small.full((), 1.0))
        return PreconditionedMemory(vectors, model._replace(curvature=curvature), descent)

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        backend, small = problem.backend, problem.backend.small
        x, at, passes, travelled, (vectors, model, descent) = state
        point = combine(backend, x, descent, propose(small, model, at.s, self._rules), vectors)
        d, finish = problem.launch(point)
        onward, turn = self.preconditioner._forward(d), small.xp.min(model.curvature.stored_at)
        vectors, products = record_pair(backend, vectors, turn, x, point, at.d, d, descent, onward)
        slope, there, products = dot(backend, d, onward), finish(), backend.read(products)
        # Of the falls' products with the new step, only its own fall's is used, and that one must be without M.
        with_step = small.xp.concat([products[: self._depth, :1], products[: self._depth, 1:2]])
        products = small.xp.concat([with_step, products[:, 1:]], axis=1)
        trial = Trial(products, at.s, problem.rounding(at)[0], there.s, backend.read(slope))
        accept, model = learn(small, model, trial, self._rules)
        x, at, descent = backend.choose(accept, (point, there, onward), (x, at, descent))
        return MethodState(x, at, passes + 1, travelled, PreconditionedMemory(vectors, model, descent))

    def _rebased(self, problem: Problem, state: MethodState) -> MethodState:
        backend, small, (vectors, model, _), at = problem.backend, problem.backend.small, state.memory, state.at
        descent, products = self.preconditioner._forward(at.d), backend.read(project_rows(backend, vectors, at.d))
        curvature = with_displacement(small, model.curvature, products, backend.read(dot(backend, at.d, descent)))
        model = unguarded(small, curvature, at.s, model.trust)
        return state._replace(memory=PreconditionedMemory(vectors, model, descent))
