"""The host's side of a run: chunks of steps, and between them progress, callbacks and checkpoints."""

import contextlib
import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, map_arrays
from feasibly.backends.base import Backend
from feasibly.backends.selector import to_host
from feasibly.certificate import Certificate
from feasibly.core.meter import Meter
from feasibly.core.vectors import norm
from feasibly.engine.checkpoint import Checkpoint
from feasibly.engine.loop import advance, figures, iterate
from feasibly.engine.polyhedron import Polyhedron, fits
from feasibly.engine.proof import sum_of_cuts
from feasibly.engine.prover import HostProver, Prover
from feasibly.engine.review import Course, Reviewer
from feasibly.engine.scaling import plain_lens
from feasibly.engine.verdict import Run, needs_review
from feasibly.methods.base import Method
from feasibly.result import BROKEN, FEASIBLE, INFEASIBLE, RUNNING, STOPPED, History, Progress, Result
from feasibly.sets.problem import Lens, Problem
from feasibly.sets.tolerance import size_share

Callback = Callable[[Progress], Any]

# A compiled chunk grows until it takes about this long, so that Ctrl-C is still heard.
_CHUNK_SECONDS = 0.5
_LONGEST_CHUNK = 4096
# Rows of a traced history, without and with a max_iter. Under jax.vmap every problem gets as many.
_USUAL_ROWS, _MOST_ROWS = 128, 10_000
_NO_GRADIENT = (
    "jax.grad cannot pass through feasibly's solve or project, whose loop has no fixed length. Apply the sets' own "
    ".project a fixed number of times, which is differentiable, or wrap the result in jax.lax.stop_gradient"
)


def _ending(problem: Problem, course: Course) -> Run:
    """The run in the user's own terms."""
    run, x = course.run, problem.through(course.lens).outside(course.run.state.x)
    at = run.state.at
    if course.lens.refinements is not None:  # they shade the distances
        at = problem.backend.when(run.code != FEASIBLE, lambda _: problem.compiled(Problem.__call__)(problem, x), at)
    return run._replace(state=run.state._replace(x=x, at=at, memory=()))


def _stacked(backend: Backend, numbers: tuple[Array, ...]) -> Array:
    return backend.xp.stack([*numbers, backend.zeros(())])[:-1]  # a rank may have no family


def _result(problem: Problem, run: Run, proof: Any, log: Array, convert: Callable[[Array], Array]) -> Result:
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
    run = _ending(problem, course)
    return run, course.proof, backend.set_row(log, xp.minimum(row, log.shape[0]) - 1, xp.stack(figures(problem, run)))


def drive_traced(problem: Problem, method: Method, run: Run, max_iter: int | None) -> Result:
    """One compiled loop to the end. The history has a fixed length, and is NaN past the last iteration."""
    backend = problem.backend
    log = backend.full((1 + (_USUAL_ROWS if max_iter is None else max(1, min(max_iter, _MOST_ROWS))), 4), math.nan)
    ending = backend.jit(_to_the_end)(problem, method, run, log)
    run, proof, log = map_arrays(lambda array: backend.without_gradient(array, _NO_GRADIENT), ending)
    return _result(problem, run, proof, log, lambda value: value)


@contextlib.contextmanager
def _patient_interrupt(request_stop: Callable[[], bool]) -> Iterator[None]:
    """Let a first Ctrl-C ask for a stop between steps. A second one interrupts as usual."""

    def handle(number: int, frame: Any) -> None:
        if request_stop():
            raise KeyboardInterrupt

    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class Driver:
    """Runs one solve on the host."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        prover: HostProver,
        callback: Callback | None,
        progress: bool,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.problem, self.method, self.callback, self.checkpoint = problem, method, callback, checkpoint
        self.team, self.prover, self.review = problem.team, prover, Reviewer(problem, method, prover)
        shown = progress and (self.team is None or self.team.rank == 0)
        self.meter = Meter("solving", "iterations") if shown else None
        self.compiled = problem.backend.compiles and self.team is None
        self.chunk = problem.backend.stride
        self.polyhedron: Polyhedron | None = None
        self.stop_wanted = False

    def _request_stop(self) -> bool:
        """Returns whether a stop was wanted already."""
        before, self.stop_wanted = self.stop_wanted, True
        if self.team is not None:
            self.team.wants_to_stop = True
        return before and self.team is None  # no rank may leave alone

    def _observe(self, course: Course, rows: list[Any]) -> None:
        iteration, passes, distance, _ = rows[-1]
        if self.meter is not None:
            self.meter.show(int(iteration), f"distance {distance:.3g}")
        if self.callback is not None:
            x = self.review.seen(course.lens).outside(course.run.state.x)
            if isinstance(x, np.ndarray):
                x = x.view()
                x.flags.writeable = False
            try:
                answer = self.callback(Progress(x, int(iteration), float(passes), float(distance)))
            except KeyboardInterrupt:
                answer = True
            # A callback that ends in a call such as file.write returns a number and means nothing by it.
            if answer is True or (str(getattr(answer, "dtype", "")).endswith("bool") and bool(answer)):
                self._request_stop()
        if self.checkpoint is not None and self.checkpoint.is_due():
            self.checkpoint.save(course, np.array(rows))

    def _resume(self, course: Course, history: np.ndarray) -> tuple[Course, np.ndarray]:
        """A checkpoint does not hold the proof, so it is found again."""
        if self.checkpoint is None:
            return course, history
        course, history = self.checkpoint.resume(self.problem, self.method, course, history)
        if not course.run.watch.proved:
            return course, history
        found, proof = self.review.reprove(course)
        run = course.run._replace(watch=course.run.watch._replace(proved=self.problem.backend.read(found)))
        return course._replace(run=run, proof=proof if found else None), history

    def _steps(self, seen: Problem, run: Run) -> tuple[Run, list[Any]]:
        """The run some steps on, and their rows of the history."""
        backend = seen.backend
        if self.polyhedron is not None:
            outcome = self.polyhedron.advance(seen, run, _LONGEST_CHUNK // 4 if self.callback is None else 1)
            if outcome is not None:
                return outcome
        if not self.compiled:
            run = iterate(seen, self.method, run)
            return run, [] if run.code == BROKEN else [tuple(map(float, figures(seen, run)))]
        began, log, first = time.perf_counter(), backend.zeros((_LONGEST_CHUNK, 4)), backend.zeros((), backend.index)
        run, log, taken = backend.jit(advance)(seen, self.method, run, log, first, self.chunk)
        rows = backend.to_numpy(log)[: int(taken) - (int(run.code) == BROKEN)].tolist()
        if self.callback is None and time.perf_counter() - began < _CHUNK_SECONDS / 4:
            self.chunk = min(4 * self.chunk, _LONGEST_CHUNK)
        return run, rows

    def run(self, run: Run) -> Result:
        problem, team = self.problem, self.team
        saved, history = self._resume(Course(run, Lens(), None), np.array([tuple(map(float, figures(problem, run)))]))
        course, rows, intact = saved, history.tolist(), True
        if fits(problem, self.method, run.state.x):
            self.polyhedron = Polyhedron(problem, self.method, run.state.x)
        seen, is_due = self.review.seen(course.lens), problem.compiled(needs_review)
        observed = not (self.meter is None and self.callback is None and self.checkpoint is None)
        try:
            with _patient_interrupt(self._request_stop):
                while True:
                    # What is saved is the course before its review, which resuming then repeats.
                    if is_due(seen, self.method, course.run):
                        course = self.review(course)
                        seen = self.review.seen(course.lens)
                        if int(course.run.code) != RUNNING:
                            break
                    if self.stop_wanted if team is None else team.stopping:
                        break
                    run, more = self._steps(seen, course.run)
                    saved = course = Course(run, *course[1:])
                    rows += more
                    if observed:
                        problem.attempt(lambda: self._observe(saved, rows), None)  # noqa: B023
        except KeyboardInterrupt:
            intact = False  # the point is whole, but the method's memory may be half written
        finally:
            if self.meter is not None:
                self.meter.close()
        history = np.array(rows)
        if self.checkpoint is not None and intact:
            problem.attempt(lambda: self.checkpoint.save(saved, history), None)  # type: ignore[union-attr]
        if team is not None:
            team.share()
        return self._finish(course, history)

    def _finish(self, course: Course, history: np.ndarray) -> Result:
        problem, backend, code = self.problem, self.problem.backend, int(course.run.code)
        proof = course.proof if code == INFEASIBLE else None
        if proof is not None and self.prover.descends and not self.prover.is_linear_proof:
            # At the compromise, only the members that conflict still pull.
            found, better = self.review.reprove(course)
            proof = better if found else proof
        run = _ending(problem, course)
        if float(run.state.passes) != history[-1, 1] or run.state.at is not course.run.state.at:
            history[-1] = tuple(map(float, figures(problem, run)))
        if code == FEASIBLE and self.prover.drowned:
            warnings.warn(
                f"x is so large that its rounding error exceeds the data of sets[{self.prover.drowned[0]}], so meeting "
                "that set says little: start nearer to the origin, or use float64",
                stacklevel=4,
            )
        run = run._replace(code=backend.full((), STOPPED, backend.index)) if code == RUNNING else run
        return _result(problem, run, proof, history, to_host)
