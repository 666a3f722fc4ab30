"""The host's side of a run: chunks of steps, and between them progress, callbacks and checkpoints."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.core.meter import Meter
from feasibly.engine.checkpoint import SolveCheckpoint
from feasibly.engine.ending import as_result, in_own_terms
from feasibly.engine.loop import advance, figures, iterate
from feasibly.engine.polyhedron import Polyhedron, fits
from feasibly.engine.prover import HostProver
from feasibly.engine.review import Course, Reviewer
from feasibly.engine.verdict import Run, needs_review
from feasibly.methods.base import Method
from feasibly.result import BROKEN, INFEASIBLE, RUNNING, STOPPED, Progress, Result
from feasibly.sets.problem import Lens, Problem

Callback = Callable[[Progress], Any]

# A compiled chunk grows until it takes about this long, so that Ctrl-C is still heard.
_CHUNK_SECONDS = 0.5
_LONGEST_CHUNK = 4096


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


def asks_to_stop(callback: Callback, at: Progress) -> bool:
    """Show the progress to a user's callback."""
    if isinstance(at.x, np.ndarray):
        view = at.x.view()
        view.flags.writeable = False
        at = at._replace(x=view)
    try:
        answer = callback(at)
    except KeyboardInterrupt:
        return True
    # A callback that ends in a call such as file.write returns a number and means nothing by it.
    return answer is True or (str(getattr(answer, "dtype", "")).endswith("bool") and bool(answer))


class Driver:
    """Runs one solve on the host."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        prover: HostProver,
        callback: Callback | None,
        progress: bool,
        checkpoint: SolveCheckpoint | None,
    ) -> None:
        self.problem, self.method, self.callback, self.checkpoint = problem, method, callback, checkpoint
        self.communicator, self.prover, self.review = problem.communicator, prover, Reviewer(problem, method, prover)
        shown = progress and (self.communicator is None or self.communicator.rank == 0)
        self.meter = Meter("solving", "iterations") if shown else None
        self.compiled = problem.backend.compiles and self.communicator is None
        self.chunk = problem.backend.stride
        self.polyhedron: Polyhedron | None = None
        self.stop_wanted = False

    def _request_stop(self) -> bool:
        """Returns whether a stop was wanted already."""
        before, self.stop_wanted = self.stop_wanted, True
        if self.communicator is not None:
            self.communicator.wants_to_stop = True
        return before and self.communicator is None  # no rank may leave alone

    def _observe(self, course: Course, rows: list[Any]) -> None:
        iteration, passes, distance, _ = rows[-1]
        if self.meter is not None:
            self.meter.show(int(iteration), f"distance {distance:.3g}")
        if self.callback is not None:
            x = self.review.seen(course.lens).outside(course.run.state.x)
            if asks_to_stop(self.callback, Progress(x, int(iteration), float(passes), float(distance))):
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
        problem, communicator = self.problem, self.communicator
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
                    if self.stop_wanted if communicator is None else communicator.stopping:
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
        if communicator is not None:
            communicator.share()
        return self._finish(course, saved.run, history)

    def _finish(self, course: Course, logged: Run, history: np.ndarray) -> Result:
        problem, backend, code = self.problem, self.problem.backend, int(course.run.code)
        proof = course.proof if code == INFEASIBLE else None
        if proof is not None and self.prover.descends and not self.prover.is_linear_proof:
            # At the compromise, only the members that conflict still pull.
            found, better = self.review.reprove(course)
            proof = better if found else proof
        run = in_own_terms(problem, course)
        history[-1, 1] = float(run.state.passes)
        if run.state.at is not logged.state.at:  # the last review tidied the point
            history[-1] = tuple(map(float, figures(problem, run)))
        run = run._replace(code=backend.full((), STOPPED, backend.index)) if code == RUNNING else run
        return as_result(problem, run, proof, history, to_host)
