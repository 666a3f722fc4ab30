"""Units for the unknowns in which the default method converges fast."""

import math
from typing import Any

from feasibly.backends.arrays import Array
from feasibly.operators.balance import even_units, powers_of_two
from feasibly.sets.abilities import Linear, Refinable, has
from feasibly.sets.problem import Lens, Problem
from feasibly.sets.separable import Separable
from feasibly.sets.stretching import stretch_of
from feasibly.sets.tolerance import blur_of

# Factors between the largest and the smallest unit. Below the first, other units would change little. Below the
# second, a run may well end sooner than a fresh start would repay.
UNEVEN, VERY_UNEVEN = 8, 100


def sides(problem: Problem) -> int:
    """The rows and columns of the matrices whose columns may have units of their own; 0 if there is none."""
    own = [f.A.shape for f in problem.families if has(f, Linear) and f.A._has_units]
    of_all = [own] if problem.communicator is None else problem.communicator.share(own)
    shapes = [shape for theirs in of_all for shape in theirs]
    return sum(rows for rows, _ in shapes) + max((columns for _, columns in shapes), default=0)


def stretches(problem: Problem, units: Array) -> tuple[Array, ...]:
    return tuple(problem.attempt(lambda: [stretch_of(family, units) for family in problem.families], []))


def _curvatures(problem: Problem, x: Array, factors: tuple[Any, ...]) -> Array:
    """The diagonal of the Hessian of s, flat, from the families with a matrix as if all their rows were violated."""
    backend, total = problem.backend, problem.backend.zeros((math.prod(x.shape),))
    for family, weights, stretch in zip(problem.families, problem.weights, factors, strict=True):
        if has(family, Linear) and (squares := family.A._profile(2, backend.wide)) is not None:
            rows = family._row_curvatures(weights, stretch) + backend.zeros((family.A.shape[0],))
            total = total + backend.xp.abs(squares._flat_adjoint(rows))
    return problem.add(total)


def _jacobi(problem: Problem, x: Array, curvatures: Array) -> Array:
    backend = problem.backend
    units = powers_of_two(backend, curvatures**-0.5, curvatures > 0, backend.real_dtype(x.dtype))
    return backend.xp.reshape(units, x.shape)


def balanced(problem: Problem, x: Array) -> tuple[Array, tuple[Array, ...]]:
    """Units that even out the matrices, and the stretches with which distances are measured in them."""
    backend, xp = problem.backend, problem.backend.xp
    operators = [family.A for family in problem.families if has(family, Linear)]
    rough = even_units(backend, operators, math.prod(x.shape), problem.add)
    rough = xp.reshape(powers_of_two(backend, rough, rough > 0, backend.real_dtype(x.dtype)), x.shape)
    # Even entries settle the rows' weights. The columns are then given equal curvature.
    units = _jacobi(problem, x, _curvatures(problem, x, stretches(problem, rough)))
    return units, stretches(problem, units)


def preconditioned(problem: Problem, x: Array) -> Array:
    """Units that suit the user's own s near x, whose minimiser they leave where it is."""
    backend, xp = problem.backend, problem.backend.xp
    ones = tuple(backend.full((), 1.0, weights.dtype) for weights in problem.weights)

    def of_entries() -> Array:
        total = backend.zeros(tuple(x.shape))
        for family, weights in zip(problem.families, problem.weights, strict=True):
            if isinstance(family, Separable):
                total = total + backend.widen(weights) * backend.widen(family._nearest(x) != x)
            elif not has(family, Linear):
                total = total + backend.widen(xp.max(weights)) * backend.widen(family._share(x, weights).s > 0)
        return backend.flat(total)

    return _jacobi(problem, x, _curvatures(problem, x, ones) + problem.add(problem.attempt(of_entries, None)))


def spread(problem: Problem, units: Array) -> Array:
    return problem.backend.xp.max(units) / problem.backend.xp.min(units)


def refinements(problem: Problem, x: Array) -> tuple[Any, ...]:
    blur = blur_of(problem.backend, x)
    return tuple(f._refinement(x, blur) if has(f, Refinable) else () for f in problem.families)


def plain_lens(problem: Problem, x: Array, *, scaled: bool, refined: bool) -> Lens:
    """A lens that changes nothing to speak of, but has the arrays that a compiled loop may later fill."""
    backend = problem.backend
    lens = Lens(refinements=refinements(problem, backend.xp.zeros_like(x)) if refined else None)
    if not scaled:
        return lens
    units = backend.full(tuple(x.shape), 1.0, backend.real_dtype(x.dtype))
    return lens._replace(units=units, stretches=tuple(map(backend.xp.ones_like, stretches(problem, units))))
