"""The host's side of a run: chunks of steps, and between them progress, callbacks and checkpoints."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feasibly.backends.tree import Array, map_arrays
from feasibly.checkpoint import Checkpoint
from feasibly.loop import Run, advance, figures
from feasibly.methods.base import Method
from feasibly.result import RUNNING, STOPPED, History, Progress, Result
from feasibly.sets.problem import Problem
from feasibly.verdict import tolerance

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


def _result(problem: Problem, run: Run, code: Array, log: Array, convert: Callable[[Array], Array]) -> Result:
    at = run.state.at
    numbers = {
        "iterations": run.iterations,
        "passes": run.state.passes,
        "distance": at.distance,
        "tol": tolerance(problem, run.limits, at),
        "distances": at.distances,
        "excesses": problem.backend.xp.maximum(at.excesses, 0.0),
    }
    history = History(*(log[:, column] for column in range(4)))
    return Result(run.state.x, code, {name: convert(value) for name, value in numbers.items()}, history)


def drive_traced(problem: Problem, method: Method, run: Run, max_iter: int, rows: int | None) -> Result:
    """One compiled loop to the end. The history has a fixed length, and is NaN past the last iteration."""
    backend = problem.backend
    first = figures(problem, run)[None, :]
    log = backend.full((_USUAL_ROWS if rows is None else max(1, min(rows, _MOST_ROWS)), 4), math.nan)
    run, log = backend.jit(advance)(problem, method, run, log, max_iter)
    run, log = map_arrays(lambda array: backend.without_gradient(array, _NO_GRADIENT), (run, log))
    return _result(problem, run, run.code, backend.xp.concat([first, log]), lambda value: value)


def _new_rows(log: np.ndarray, last: float) -> list[np.ndarray]:
    """The rows of steps that were taken. Those past the end are NaN, or repeat the last iteration."""
    taken = 0
    while taken < len(log) and log[taken, 0] > last:
        last, taken = log[taken, 0], taken + 1
    return [log[:taken].copy()] if taken else []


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
        callback: Callback | None,
        progress: bool,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.problem, self.method, self.callback, self.checkpoint = problem, method, callback, checkpoint
        self.team = problem.team
        self.bar: Any = None
        if progress and (self.team is None or self.team.rank == 0):
            from tqdm import tqdm

            self.bar = tqdm(desc="solving", unit=" iterations", leave=False)
        self.stop_wanted = False

    def _request_stop(self) -> bool:
        """Returns whether a stop was wanted already."""
        before, self.stop_wanted = self.stop_wanted, True
        if self.team is not None:
            self.team.wants_to_stop = True
        return before and self.team is None  # no rank may leave alone

    def _observe(self, run: Run, rows: list[np.ndarray]) -> None:
        iteration, passes, distance, _ = rows[-1][-1]
        if self.bar is not None:
            self.bar.set_postfix_str(f"distance {distance:.3g}", refresh=False)
            self.bar.update(int(iteration) - self.bar.n)
        if self.callback is not None:
            x = run.state.x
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
            self.checkpoint.save(run, np.concatenate(rows))

    def _guarded(self, work: Callable[[], None]) -> None:
        if self.team is None:
            work()
        else:
            self.team.attempt(work)

    def run(self, run: Run) -> Result:
        backend, team = self.problem.backend, self.team
        rows = [backend.to_numpy(figures(self.problem, run))[None, :]]
        if self.checkpoint is not None:
            run, rows[0] = self.checkpoint.resume(self.problem, self.method, run, rows[0])
        compiled = backend.compiles and team is None
        growing = compiled and self.callback is None
        step = backend.jit(advance) if compiled else advance
        steps = backend.stride if team is None else 1
        blank = backend.full((_LONGEST_CHUNK if compiled else steps, 4), math.nan)
        code, intact = int(run.code), True
        try:
            with _patient_interrupt(self._request_stop):
                while code == RUNNING and not (self.stop_wanted if team is None else team.stopping):
                    began = time.perf_counter()
                    run, log = step(self.problem, self.method, run, blank, steps)
                    code, log = int(run.code), backend.to_numpy(log)[:steps]
                    rows += _new_rows(log, rows[-1][-1, 0])
                    if growing and time.perf_counter() - began < _CHUNK_SECONDS / 4:
                        steps = min(4 * steps, _LONGEST_CHUNK)
                    self._guarded(lambda: self._observe(run, rows))  # noqa: B023
        except KeyboardInterrupt:
            intact = False  # the point is whole, but the method's memory may be half written
        finally:
            if self.bar is not None:
                self.bar.close()
        history = np.concatenate(rows)
        if self.checkpoint is not None and intact:
            self._guarded(lambda: self.checkpoint.save(run, history))  # type: ignore[union-attr]
        if team is not None:
            team.share()
        return _result(self.problem, run, np.asarray(STOPPED if code == RUNNING else code), history, backend.to_numpy)
