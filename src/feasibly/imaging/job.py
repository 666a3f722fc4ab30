"""One run of a recipe: a chain of solves that shares a backend, a progress bar, a history and a checkpoint."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, is_array
from feasibly.backends.selector import Neutral, move, select_backend, to_host
from feasibly.core.checks import as_floats, require
from feasibly.core.meter import Meter
from feasibly.core.nodes import arrays_in
from feasibly.engine.archive import Archive, fingerprint
from feasibly.engine.driver import Callback
from feasibly.files.limits import MAX_SAMPLES
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.window import Window, Windowed
from feasibly.result import STALLED, STOPPED, History, Progress, Result
from feasibly.sets.base import Family
from feasibly.solve import as_families, solve, warn_of_lost_precision


def measurements(name: str, value: Any, *, real: bool = True, gaps: bool = False) -> np.ndarray:
    """Data on the host, as floats. Integers of up to 16 bits become float32, which holds them exactly."""
    if is_array(value) and math.prod(value.shape) > MAX_SAMPLES:
        raise ValueError(f"{name} has {math.prod(value.shape)} samples, above the limit of {MAX_SAMPLES}")
    host = to_host(value) if is_array(value) else value
    small = is_array(host) and host.dtype.kind in "biu" and host.dtype.itemsize <= 2
    array = np.asarray(as_floats(name, host.astype(np.float32) if small else host))
    if real and array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, not complex")
    if not array.size:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    if not gaps:
        require(np.isfinite(array), f"{name} is NaN or infinite")
    return array


def neutral(array: np.ndarray) -> np.ndarray:
    """A host array that a solve may move to any backend."""
    return array.view(Neutral)


class Job:
    """The options that all recipes take, and the work done so far."""

    def __init__(
        self,
        data: Any,
        sets: Family | Iterable[Family],
        backend: str | None,
        callback: Callback | None,
        progress: bool,
        checkpoint: Any,
    ) -> None:
        self.sets = as_families(sets, may_be_empty=True)
        own = [("the data", data)] if is_array(data) else []
        self.backend = select_backend(backend, [*own, *arrays_in(self.sets, "sets")])
        if self.backend.is_tracing():
            raise ValueError("a recipe decides on the host between solves, so it cannot run inside jax.jit")
        warn_of_lost_precision(self.backend, [array for _, array in own])
        self.name, self.callback, self.checkpoint = backend, callback, checkpoint
        self.stopped, self.window = False, Window()
        self.history = np.zeros((0, 4))
        self.stages = np.zeros((0, 3))
        self._archive: Archive | None = None
        self._meter, self._remark = Meter("recovering", "iterations") if progress else None, ""

    def look_through(self, window: Window) -> None:
        """Have the user's sets, the callback and the result see only the image."""
        self.window = window
        self.sets = [Windowed(family, window) if window != Window() else family for family in self.sets]

    def place(self, array: np.ndarray) -> Array:
        return move(self.backend, array)

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, *error: Any) -> None:
        if self._meter is not None:
            self._meter.close()

    @property
    def _work(self) -> np.ndarray:
        """Iterations and passes so far."""
        return self.history[-1, :2] if len(self.history) else np.zeros(2)

    def solve(self, sets: Sequence[Family], x: Array, *, hidden: bool = False, **options: Any) -> Result:
        """One solve of the chain. A hidden one, such as that of a coarse image, is not shown to the callback."""
        iterations, passes = self._work

        def observe(at: Progress) -> Any:
            at = at._replace(iteration=at.iteration + int(iterations), passes=at.passes + float(passes))
            if self._meter is not None:
                self._meter.show(at.iteration, self._remark)
            return (
                None
                if hidden or self.callback is None
                else self.callback(at._replace(x=self.window.show(self.backend, at.x)))
            )

        watched = self._meter is not None or self.callback is not None
        result = solve(sets, x, backend=self.name, callback=observe if watched else None, **options)
        rows = np.column_stack(result.history) + np.array([iterations, passes, 0, 0])
        self.history = np.concatenate([self.history, rows])
        self.stopped |= result.status == "stopped"
        return result

    def log_stage(self, misfit: float, variation: float) -> None:
        self.stages = np.concatenate([self.stages, [[self._work[1], misfit, variation]]])
        self._remark = f"misfit {misfit:.3g}, variation {variation:.4g}"

    def resume(self, *identity: Any) -> dict[str, np.ndarray] | None:
        """Open the checkpoint of the job that `identity` describes, and return what it holds."""
        if self.checkpoint is None:
            return None
        self._archive = Archive(self.checkpoint, "recipe", fingerprint(identity, self.sets))
        saved = self._archive.load()
        if saved is not None:
            if not {"history", "stages", "x", "numbers"} <= saved.keys():
                raise self._archive.refuse("is damaged, or is not a checkpoint")
            self.history, self.stages = saved["history"], saved["stages"]
        return saved

    def save(self, x: Array, numbers: Sequence[float], *, last: bool) -> None:
        """Record the state after a whole stage."""
        if self._archive is not None and not self.stopped and (last or self._archive.is_due()):
            state = {"x": to_host(x), "numbers": np.array(numbers, float)}
            self._archive.save({**state, "history": self.history, "stages": self.stages})

    def finish(self, sets: Sequence[Family], x: Array, **details: Any) -> Recovery:
        """The result for x, with the verdict of a last pass over the sets that it claims to meet."""
        check = self.solve(sets, x, max_iter=0)
        code = STOPPED if self.stopped else STALLED if check.status == "max_iter" else check._code
        work = np.asarray(int(self._work[0])), np.asarray(self._work[1])
        image = self.window.show(self.backend, check.x)
        return Recovery._of(
            check,
            x=self.backend.xp.reshape(self.backend.flat(image) * 1, image.shape),
            _code=np.asarray(code),
            _numbers=(*work, *check._numbers[2:]),
            history=History(*self.history.T),
            stages=self.stages,
            **details,
        )
