"""PAR: x <- x + (s / |d|^2) d."""

from feasibly.backends.arrays import Array
from feasibly.methods.base import Method, MethodState, arrive, step_to_cut
from feasibly.sets.problem import Problem


class Parallel(Method):
    """The paper's PAR: project onto the cut, the half-space that one pass shows to hold all feasible points.

    Examples
    --------
    >>> fs.solve([fs.sets.Box(0, 1)], [2, -1], method=fs.methods.Parallel()).x
    array([1., 0.])
    """

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        x, gained = step_to_cut(problem, state.x, state.at)
        return arrive(problem, state, x, gained=gained)
