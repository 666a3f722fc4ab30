"""Turning the end of a run into a result."""

from collections.abc import Callable
from typing import Any

from feasibly.backends.arrays import Array, map_arrays
from feasibly.backends.base import Backend
from feasibly.certificate import Certificate
from feasibly.core.vectors import norm
from feasibly.engine.review import Course
from feasibly.engine.verdict import Run
from feasibly.result import FEASIBLE, History, Result
from feasibly.sets.problem import Problem
from feasibly.sets.tolerance import size_share


def in_own_terms(problem: Problem, course: Course) -> Run:
    """The run in the user's own terms."""
    run, x = course.run, problem.through(course.lens).outside(course.run.state.x)
    at = run.state.at
    if course.lens.refinements is not None:  # they shade the distances
        at = problem.backend.when(run.code != FEASIBLE, lambda _: problem.compiled(Problem.__call__)(problem, x), at)
    return run._replace(state=run.state._replace(x=x, at=at, memory=()))


def _stacked(backend: Backend, numbers: tuple[Array, ...]) -> Array:
    return backend.xp.stack([*numbers, backend.zeros(())])[:-1]  # a rank may have no family


def as_result(problem: Problem, run: Run, proof: Any, log: Array, convert: Callable[[Array], Array]) -> Result:
    backend, xp, at, tol = problem.backend, problem.backend.xp, run.state.at, run.limits.tol
    if tol is None:
        rough = size_share(backend, run.state.x.dtype) * xp.minimum(norm(backend, run.state.x), run.limits.scale)
        tol = xp.where((run.code == FEASIBLE) | (run.agenda.tol < rough), run.agenda.tol, rough)
    numbers = {
        "iterations": run.iterations,
        "passes": run.state.passes,
        "distance": at.distance,
        "tol": tol,
        "distances": _stacked(backend, at.distances),
        "excesses": xp.maximum(_stacked(backend, at.excesses), 0.0),
    }
    kinds = tuple((type(family).__name__, family._members) for family in problem.families)
    certificate = proof and Certificate(map_arrays(convert, proof), kinds)
    history = History(*(log[:, column] for column in range(4)))
    figures = {name: convert(value) for name, value in numbers.items()}
    return Result(run.state.x, convert(run.code), figures, history, certificate)
