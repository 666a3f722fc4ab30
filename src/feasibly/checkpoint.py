"""Saving a solve's state, and going on from it."""

import os
from typing import Any

import numpy as np

from feasibly.archive import Archive
from feasibly.backends.mpi import Team
from feasibly.backends.tree import map_arrays, walk
from feasibly.loop import Run
from feasibly.methods.base import Method
from feasibly.result import BROKEN, RUNNING
from feasibly.sets.problem import Problem
from feasibly.verdict import judge


def _saved(run: Run) -> Any:
    """The pass is made again on resuming, and the limits are the new call's."""
    return run._replace(state=run.state._replace(at=()), limits=(), code=())  # type: ignore[arg-type]


class Checkpoint:
    """Under MPI, rank 0 alone touches the file."""

    def __init__(self, path: str | os.PathLike[str], digest: str, backend: Any, team: Team | None) -> None:
        self.backend, self.team = backend, team
        self.writes = team is None or team.rank == 0
        self.archive = self._on_writer(lambda: Archive(path, "solve", digest))

    def _on_writer(self, work: Any) -> Any:
        """The result of work done on the writing rank."""
        if self.team is None:
            return work()
        return self.team.share(self.team.attempt(work) if self.writes else None)[0]

    def is_due(self) -> bool:
        return self.writes and self.archive.is_due()

    def save(self, run: Run, history: np.ndarray) -> None:
        # A device that ran past the end has moved the method's memory on from the point.
        ran_ahead = self.backend.stride > 1 and not self.backend.compiles and int(run.code) != RUNNING
        if self.writes and int(run.code) != BROKEN and not ran_ahead:
            arrays = {path: self.backend.to_numpy(value) for path, value in walk(_saved(run), "run")}
            self.archive.save({**arrays, "history": history, "s": self.backend.to_numpy(run.state.at.s)})

    def resume(self, problem: Problem, method: Method, run: Run, history: np.ndarray) -> tuple[Run, np.ndarray]:
        """The saved run and history, or those given if nothing is saved yet."""
        backend, arrays = self.backend, self._on_writer(self.archive.load)
        if arrays is None:
            return run, history
        fresh = list(walk(_saved(run), "run"))
        if (
            any(path not in arrays or arrays[path].shape != tuple(value.shape) for path, value in fresh)
            or not {"history", "s"} <= arrays.keys()
        ):
            raise self.archive.refuse("is damaged, or is not a checkpoint")
        loaded = iter([backend.asarray(arrays[path], value.dtype) for path, value in fresh])
        stored = map_arrays(lambda _: next(loaded), _saved(run))
        state = stored.state._replace(at=backend.jit(Problem.__call__)(problem, stored.state.x))
        # The fingerprint cannot see inside the user's functions and operators, but a pass can.
        if not abs(float(state.at.s) - arrays["s"]) <= 1e-3 * arrays["s"] + float(problem.rounding(state.at)[0]):
            raise self.archive.refuse("belongs to another problem, start or method")
        code, _ = judge(
            problem,
            method,
            run.limits,
            stored.watch._replace(idle=stored.watch.idle - 1),
            state,
            stored.iterations,
        )
        return Run(state, stored.watch, run.limits, code, stored.iterations), arrays["history"]
