"""One run of a recipe: steps and solves that share a backend, a progress bar, a history, warnings and a checkpoint."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, is_array, map_arrays
from feasibly.backends.selector import move, select_backend, to_host
from feasibly.core.meter import Meter
from feasibly.core.nodes import arrays_in, walk
from feasibly.core.vectors import norm
from feasibly.engine.archive import Archive, fingerprint, in_place_of
from feasibly.engine.driver import Callback, asks_to_stop
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.window import Window, Windowed
from feasibly.methods.quasi_newton import QuasiNewton
from feasibly.result import STALLED, STOPPED, History, Progress, Result
from feasibly.sets.base import Family
from feasibly.solve import as_families, solve, warn_of_lost_precision


def checkpoint_in(folder: Any, name: str) -> Path | None:
    """The checkpoint of one of several images or pieces."""
    if folder is None:
        return None
    if Path(folder).is_file() or not Path(folder).parent.is_dir():
        raise ValueError(
            f"checkpoint {folder} must be a folder, in one that exists, for a stack of slices or for tiles"
        )
    Path(folder).mkdir(exist_ok=True)
    return Path(folder) / f"{name}.npz"


class Job:
    """The options that all recipes take, and the work done so far.

    `progress` may be a function, which is told the share that is done.
    """

    def __init__(
        self,
        data: Any,
        sets: Family | Iterable[Family],
        backend: str | None,
        callback: Callback | None,
        progress: bool | Callable[[float], None],
        checkpoint: Any,
    ) -> None:
        self.sets = self._given_sets = as_families(sets, may_be_empty=True)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        own = [("the data", data)] if is_array(data) else []
        self.backend = select_backend(backend, [*own, *arrays_in(self.sets, "sets")])
        if self.backend.is_tracing():
            raise ValueError("a recipe decides on the host between solves, so it cannot run inside jax.jit")
        warn_of_lost_precision(self.backend, [array for _, array in own])
        self.callback, self.checkpoint = callback, checkpoint
        self.name, self.stopped, self.window = backend, False, Window()
        self.warnings: list[str] = []
        self.notes: dict[str, Any] = {}  # what every checkpoint is to hold besides the run
        self._history: list[Sequence[float]] = []
        self._stages: list[Sequence[float]] = []
        self._iterations, self._passes = 0, 0.0
        self._archive: Archive | None = None
        self._prior = ""
        self._watch, self._share, self._remark = progress if callable(progress) else None, 0.0, ""
        self._meter = Meter("recovering", "iterations") if progress and self._watch is None else None

    def part(self, checkpoint: Any, watch: Callable[[float], None] | None) -> "Job":
        """A new job with the same options, for a piece of this one's data."""
        job = Job(None, (), None, self.callback, watch or False, checkpoint)
        job.backend, job.name = self.backend, self.name
        job.sets = job._given_sets = self._given_sets
        return job

    def unseen(self) -> "Job":
        """A `part` that has no callback and no checkpoint."""
        job = self.part(None, None)
        job.callback = None
        return job

    def take_over(self, other: "Job") -> None:
        """Go on from the work of a job that held this one's image among others."""
        self._extend(other._tables()["history"])
        self._stages, self._passes, self.stopped = list(other._stages), other._passes, other.stopped

    def reached(self, share: float) -> None:
        """Note about what share of the work is done."""
        self._share = max(self._share, share)
        if self._watch is not None:
            self._watch(self._share)

    def look_through(self, window: Window) -> None:
        """Have the user's sets, the callback and the result see only the image."""
        self.window = window
        self.sets = [Windowed(family, window) if window != Window() else family for family in self._given_sets]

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
        return asks_to_stop(self.callback, at._replace(x=self._shown(at.x)))

    def _shown(self, x: Array) -> Array:
        return self.window.show(self.backend, x)

    def count_passes(self, passes: float) -> None:
        self._passes += passes

    def step(self, x: Array, passes: float, distance: Any, proximity: Any, *, hidden: bool = False) -> bool:
        """Record an iteration that ended at x, and return whether to go on. A hidden one is kept from the callback."""
        self._iterations, self._passes = self._iterations + 1, self._passes + passes
        self._history.append((self._iterations, self._passes, float(distance), float(proximity)))
        self.stopped |= self._show(Progress(x, self._iterations, self._passes, float(distance)), hidden)
        return not self.stopped

    def moved(self, x: Array, change: Array, passes: float) -> bool:
        """A `step` that has no distance to a set, and reports the length of its change instead."""
        length = float(norm(self.backend, change))
        return self.step(x, passes, length, length**2)

    def solve(self, sets: Sequence[Family], x: Array, *, hidden: bool = False, **options: Any) -> Result:
        """A whole solve as part of the run."""
        iterations, passes = self._iterations, self._passes

        def observe(at: Progress) -> bool:
            return self._show(at._replace(iteration=at.iteration + iterations, passes=at.passes + passes), hidden)

        watched = self._meter is not None or self.callback is not None
        result = solve(sets, x, backend=self.name, callback=observe if watched else None, **options)
        self._extend(np.column_stack(result.history) + np.array([iterations, passes, 0, 0]))
        self.stopped |= result.status == "stopped"
        return result

    def _extend(self, history: np.ndarray) -> None:
        self._history += history.tolist()
        if self._history:
            self._iterations, self._passes = int(self._history[-1][0]), self._history[-1][1]

    def log_stage(self, misfit: float, variation: float) -> None:
        self._stages.append((self._passes, misfit, variation))
        self._remark = f"misfit {misfit:.3g}, variation {variation:.4g}"

    def resume(self, identities: Iterable[tuple[Any, ...]], prior: str) -> dict[str, np.ndarray] | None:
        """Open the checkpoint of the job that any of the identities describes, and return what it holds."""
        if self.checkpoint is None:
            return None
        digests = (fingerprint(identity, self.sets) for identity in identities)
        self._archive, self._prior = Archive(self.checkpoint, "recipe", next(digests), digests), prior
        saved = self._archive.load()
        if saved is not None:
            if not {"history", "stages", "x", "numbers"} <= saved.keys():
                raise self._archive.refuse("is damaged, or is not a checkpoint")
            if saved.get("prior", prior) != prior:
                raise self._archive.refuse("belongs to another problem, start or method")
            self._extend(saved["history"])
            self._stages = saved["stages"].tolist()
        return saved

    def refusal(self, reason: str) -> ValueError:
        """The error for a checkpoint that `resume` has opened."""
        assert self._archive is not None
        return self._archive.refuse(reason)

    def save(self, x: Array, numbers: Sequence[float], state: Any = (), *, last: bool, **more: Any) -> None:
        """Record the run after a whole stage. The state is a tree of arrays that `restored` gives back."""
        if self._archive is not None and not self.stopped and (last or self._archive.is_due()):
            arrays: dict[str, Any] = {path: to_host(value) for path, value in walk(state, "state")}
            arrays |= {"x": to_host(x), "numbers": np.array(numbers, float), "prior": self._prior, **more}
            self._archive.save({**arrays, **self.notes, **self._tables()})

    @staticmethod
    def restored(like: Any, saved: dict[str, np.ndarray]) -> Any:
        """The saved state, or None unless it has the form of this one. The run then goes on from the image alone."""
        entries = list(walk(like, "state"))
        if any(path not in saved or saved[path].shape != tuple(value.shape) for path, value in entries):
            return None
        loaded = (in_place_of(value, saved[path]) for path, value in entries)
        return map_arrays(lambda _: next(loaded), like)

    def _tables(self) -> dict[str, np.ndarray]:
        return {"history": np.reshape(self._history, (-1, 4)), "stages": np.reshape(self._stages, (-1, 3))}

    def finish(self, sets: Sequence[Family], x: Array, **details: Any) -> Recovery:
        """The result for x, with the verdict of a last pass over the sets that it claims to meet."""
        check = self.solve(sets, x, max_iter=0, method=QuasiNewton(depth=1))
        code = STOPPED if self.stopped else STALLED if check.status == "max_iter" else check._code
        image = self.window.show(self.backend, check.x)
        image = self.backend.xp.reshape(self.backend.flat(image) * 1, image.shape)
        return self.result(check, x=image, _code=np.asarray(code), **details)

    def result(self, check: Result, **details: Any) -> Recovery:
        """A last check's verdict, with the work and the warnings of the whole run."""
        tables = self._tables()
        return Recovery._of(
            check,
            _numbers=(np.asarray(self._iterations), np.asarray(self._passes), *check._numbers[2:]),
            history=History(*tables["history"].T),
            stages=tables["stages"],
            warnings=tuple(self.warnings),
            **details,
        )
