"""A solve inside jax.jit or jax.vmap: steps and reviews in one compiled loop."""

import math
from typing import Any

from feasibly.backends.arrays import Array, map_arrays
from feasibly.engine.ending import as_result, in_own_terms
from feasibly.engine.loop import advance, figures
from feasibly.engine.proof import sum_of_cuts
from feasibly.engine.prover import Prover
from feasibly.engine.review import Course, Reviewer
from feasibly.engine.scaling import plain_lens
from feasibly.engine.verdict import Run
from feasibly.methods.base import Method
from feasibly.result import RUNNING, Result
from feasibly.sets.problem import Problem

# Rows of a traced history, without and with a max_iter. Under jax.vmap every problem gets as many.
_USUAL_ROWS, _MOST_ROWS = 128, 10_000
_NO_GRADIENT = (
    "jax.grad cannot pass through feasibly's solve or project, whose loop has no fixed length. Apply the sets' own "
    ".project a fixed number of times, which is differentiable, or wrap the result in jax.lax.stop_gradient"
)


def _to_the_end(problem: Problem, method: Method, run: Run, log: Array) -> tuple[Run, Any, Array]:
    backend, xp, x = problem.backend, problem.backend.xp, run.state.x
    review = Reviewer(problem, method, Prover(problem, method))
    lens = plain_lens(problem, x, scaled=review.rescales, refined=review.refines and run.limits.tol is None)
    blank = map_arrays(xp.zeros_like, sum_of_cuts(problem, x, xp.abs(x))[1])

    def stretch(carry: tuple[Course, Array, Array]) -> tuple[Course, Array, Array]:
        course, log, row = carry
        run, log, row = advance(problem.through(course.lens), method, course.run, log, row, course.run.limits.max_iter)
        return review(course._replace(run=run)), log, row

    log, one = backend.set_row(log, 0, xp.stack(figures(problem, run))), backend.full((), 1, backend.index)
    # The first stretch is always made, since even a run that is over at its start must be reviewed.
    course, log, row, _ = backend.whilst(
        lambda carry: carry[3] | (carry[0].run.code == RUNNING),
        lambda carry: (*stretch(carry[:3]), carry[3] & False),
        (Course(run, lens, blank), log, one, one > 0),
    )
    run = in_own_terms(problem, course)
    return run, course.proof, backend.set_row(log, xp.minimum(row, log.shape[0]) - 1, xp.stack(figures(problem, run)))


def drive_traced(problem: Problem, method: Method, run: Run, max_iter: int | None) -> Result:
    """One compiled loop to the end. The history has a fixed length, and is NaN past the last iteration."""
    backend = problem.backend
    log = backend.full((1 + (_USUAL_ROWS if max_iter is None else max(1, min(max_iter, _MOST_ROWS))), 4), math.nan)
    ending = backend.jit(_to_the_end)(problem, method, run, log)
    run, proof, log = map_arrays(lambda array: backend.without_gradient(array, _NO_GRADIENT), ending)
    return as_result(problem, run, proof, log, lambda value: value)
