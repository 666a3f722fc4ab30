"""One call of a recipe: the steps and solves that share a backend, a progress bar, a history and warnings."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, is_array
from feasibly.backends.selector import move, select_backend
from feasibly.core.meter import Meter
from feasibly.core.nodes import arrays_in
from feasibly.core.vectors import norm
from feasibly.engine.driver import Callback, asks_to_stop
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.window import Window
from feasibly.methods.base import Method
from feasibly.methods.superiorized import as_method
from feasibly.result import History, Progress, Result
from feasibly.sets.base import Family
from feasibly.solve import as_families, solve, warn_of_lost_precision

#: Is told the share of the work that is done.
Watcher = Callable[[float], None]


class Job:
    """The options that say where and how to run, and the work done so far.

    The backend is that of the `inputs`, a name for each array or operator, unless one is asked for.
    """

    def __init__(
        self,
        inputs: dict[str, Any] | None = None,
        sets: Family | Iterable[Family] = (),
        method: Method | None = None,
        backend: str | None = None,
        callback: Callback | None = None,
        progress: bool | Watcher = False,
        checkpoint: Any = None,
    ) -> None:
        self.sets = as_families(sets, may_be_empty=True)
        self.method = None if method is None else as_method(method)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        given = {name: value for name, value in (inputs or {}).items() if not isinstance(value, list | tuple)}
        arrays = [entry for name, value in given.items() for entry in arrays_in(value, name)]
        self.backend = select_backend(backend, [*arrays, *arrays_in(self.sets, "sets")])
        if self.backend.is_tracing():
            raise ValueError("a recipe decides on the host between solves, so it cannot run inside jax.jit")
        warn_of_lost_precision(self.backend, [value for value in given.values() if is_array(value)])
        self.callback, self.checkpoint, self.window = callback, checkpoint, Window()
        self.warnings: list[str] = []
        self.stopped = False
        #: Whether Ctrl-C ends the run with the image so far. Otherwise it is raised, for whoever waits on this job.
        self.stoppable = True
        self._backend_name = backend
        self._shown: Callable[[Array], Array] | None = None
        self._history: list[Sequence[float]] = []
        self._stages: list[Sequence[float]] = []
        self._iterations, self._passes = 0, 0.0
        self._watch, self._share, self._remark = progress if callable(progress) else None, 0.0, ""
        self._meter = Meter("recovering", "iterations") if progress and self._watch is None else None

    def part(self, checkpoint: Any = None, watch: Watcher | None = None) -> "Job":
        """A new job with the same options, for a piece of this one's data."""
        job = Job(method=self.method, callback=self.callback, progress=watch or False, checkpoint=checkpoint)
        job.backend, job._backend_name, job.sets = self.backend, self._backend_name, self.sets
        return job

    def unseen(self, *, stoppable: bool = True) -> "Job":
        """A `part` that has no callback and no checkpoint."""
        job = self.part()
        job.callback, job.stoppable = None, stoppable
        return job

    @contextlib.contextmanager
    def aside(self) -> Iterator["Job"]:
        """An `unseen` job on the same image, whose passes count but which is no part of the history."""
        job = self.unseen(stoppable=self.stoppable)
        job.window, job.stopped = self.window, self.stopped
        yield job
        self._passes, self.stopped = self._passes + job.passes, job.stopped

    def take_over(self, other: "Job") -> None:
        """Go on from the work of a job that held this one's image among others."""
        self.go_on_from(**other.tables())
        self._passes, self.stopped = other._passes, other.stopped

    def go_on_from(self, history: np.ndarray, stages: np.ndarray) -> None:
        """The arguments are `tables`."""
        self._extend(history)
        self._stages = stages.tolist()

    def tables(self) -> dict[str, np.ndarray]:
        return {"history": np.reshape(self._history, (-1, 4)), "stages": np.reshape(self._stages, (-1, 3))}

    def reached(self, share: float) -> None:
        """Note about what share of the work is done."""
        self._share = max(self._share, share)
        if self._watch is not None:
            self._watch(self._share)

    def look_through(self, window: Window, shown: Callable[[Array], Array] | None = None) -> None:
        """Have the user's sets and the result see only the image. The callback sees that too, or what is `shown`."""
        self.window, self._shown = window, shown

    def place(self, array: np.ndarray) -> Array:
        return move(self.backend, array)

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, *error: Any) -> None:
        if self._meter is not None:
            self._meter.close()

    def _show(self, at: Progress, hidden: bool) -> bool:
        """Returns whether the user wants to stop."""
        if self._meter is not None:
            self._meter.show(at.iteration, self._remark, self._share)
        if hidden or self.callback is None:
            return False
        shown = self.window.show(self.backend, at.x) if self._shown is None else self._shown(at.x)
        return asks_to_stop(self.callback, at._replace(x=shown))

    @property
    def passes(self) -> float:
        return self._passes

    def count_passes(self, passes: float) -> None:
        self._passes += passes

    def step(self, x: Array, passes: float, distance: Any, proximity: Any, *, hidden: bool = False) -> bool:
        """Record an iteration that ended at x, and return whether to go on. A hidden one is kept from the callback."""
        self._iterations, self._passes = self._iterations + 1, self._passes + passes
        self._history.append((self._iterations, self._passes, float(distance), float(proximity)))
        self.stopped |= self._show(Progress(x, self._iterations, self._passes, float(distance)), hidden)
        return not self.stopped

    def moved(self, x: Array, change: Array, passes: float) -> None:
        """A `step` that has no distance to a set, and reports the length of its change instead."""
        length = float(norm(self.backend, change))
        self.step(x, passes, length, length**2)

    def solve(self, sets: Sequence[Family], x: Array, *, hidden: bool = False, **options: Any) -> Result:
        """A whole solve as part of the run."""
        iterations, passes = self._iterations, self._passes

        def observe(at: Progress) -> bool:
            return self._show(at._replace(iteration=at.iteration + iterations, passes=at.passes + passes), hidden)

        watched = self._meter is not None or self.callback is not None
        result = solve(sets, x, backend=self._backend_name, callback=observe if watched else None, **options)
        history = np.column_stack([np.asarray(column) for column in result.history])
        self._extend(history + np.array([iterations, passes, 0, 0]))
        self.stopped |= result.status == "stopped"
        return result

    def _extend(self, history: np.ndarray) -> None:
        self._history += history.tolist()
        if self._history:
            self._iterations, self._passes = int(self._history[-1][0]), self._history[-1][1]

    def log_stage(self, misfit: float, variation: float) -> None:
        self._stages.append((self._passes, misfit, variation))
        self._remark = f"misfit {misfit:.3g}, variation {variation:.4g}"

    def result(self, verdict: Result, **details: Any) -> Recovery:
        """A last check's verdict, with the work and the warnings of the whole run."""
        tables = self.tables()
        return Recovery._of(
            verdict,
            _numbers=(np.asarray(self._iterations), np.asarray(self._passes), *verdict._numbers[2:]),
            history=History(*tables["history"].T),
            stages=tables["stages"],
            warnings=tuple(self.warnings),
            **details,
        )
