"""Saving a solve's state, and going on from it."""

import os
from typing import Any

import numpy as np

from feasibly.backends.arrays import map_arrays
from feasibly.backends.mpi import Communicator
from feasibly.backends.selector import to_host
from feasibly.core.nodes import walk
from feasibly.engine import scaling
from feasibly.engine.archive import Archive, in_place_of
from feasibly.engine.review import Course
from feasibly.engine.verdict import Run, status
from feasibly.methods.base import Method
from feasibly.result import BROKEN
from feasibly.sets.problem import Lens, Problem

# Entries that a file may lack. They then have the values with which a run starts.
_OPTIONAL = "run.agenda."
# The format's names for fields that the code calls otherwise.
_STORED_AS = {
    ".inner.": ".model.",
    ".vectors": ".pairs.rows",
    ".model.curvature.step_products": ".pairs.cross",
    ".model.curvature.gram": ".pairs.gram",
    ".model.curvature.stored_at": ".pairs.born",
    ".model.curvature.curved": ".pairs.usable",
    ".model.curvature.scale": ".pairs.scale",
    **{f".model.{name}": f".{name}" for name in ("normals", "gaps", "trust", "damping")},
    ".period.": ".window.",
}


def _entry(path: str) -> str:
    for name, stored in _STORED_AS.items():
        path = path.replace(name, stored)
    return path


def _saved(run: Run) -> Any:
    """The pass is made again on resuming, and the limits are the new call's."""
    return run._replace(state=run.state._replace(at=()), limits=(), code=())  # type: ignore[arg-type]


class SolveCheckpoint:
    """Under MPI, rank 0 alone touches the file."""

    def __init__(
        self, path: str | os.PathLike[str], digest: str, backend: Any, communicator: Communicator | None
    ) -> None:
        self.backend, self.communicator = backend, communicator
        self.writes = communicator is None or communicator.rank == 0
        self.archive = self._on_writer(lambda: Archive(path, "solve", digest))

    def _on_writer(self, work: Any) -> Any:
        """The result of work done on the writing rank."""
        if self.communicator is None:
            return work()
        return self.communicator.share(self.communicator.attempt(work) if self.writes else None)[0]

    def is_due(self) -> bool:
        return self.writes and self.archive.is_due()

    def save(self, course: Course, history: np.ndarray) -> None:
        run, lens = course.run, course.lens
        if self.writes and int(run.code) != BROKEN:
            # Stretches follow from the units, and each rank has its own. So do refinements from their point.
            entries = [*walk(_saved(run), "run"), ("units", lens.units), ("refined_at", course.refined_at)]
            arrays = {_entry(path): to_host(value) for path, value in entries if value is not None}
            arrays["stretched"] = np.asarray(lens.stretches is not None)
            self.archive.save({**arrays, "history": history, "s": self.backend.to_numpy(run.state.at.s)})

    def _fill(self, tree: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
        """The tree with the file's arrays in place of its own."""
        loaded = []
        for path, value in ((_entry(path), value) for path, value in walk(tree, name)):
            if path not in arrays and path.startswith(_OPTIONAL):
                loaded.append(value)
            elif path not in arrays or arrays[path].shape != tuple(value.shape):
                raise self.archive.refuse("is damaged, or is not a checkpoint")
            else:
                loaded.append(in_place_of(value, arrays[path]))
        return map_arrays(lambda _: loaded.pop(0), tree)

    def resume(
        self, problem: Problem, method: Method, course: Course, history: np.ndarray
    ) -> tuple[Course, np.ndarray]:
        """The saved course and history, or those given if nothing is saved yet."""
        backend, fresh, arrays = self.backend, course.run, self._on_writer(self.archive.load)
        if arrays is None:
            return course, history
        if not {"history", "s"} <= arrays.keys():
            raise self.archive.refuse("is damaged, or is not a checkpoint")
        run, x = self._fill(_saved(fresh), "run", arrays), fresh.state.x
        units = self._fill(backend.xp.abs(x), "units", arrays) if "units" in arrays else None
        refined_at = self._fill(x, "refined_at", arrays) if "refined_at" in arrays else None
        lens = Lens(
            units,
            scaling.stretches(problem, units) if units is not None and arrays.get("stretched") else None,
            None if refined_at is None else scaling.refinements(problem, refined_at),
        )
        seen = problem.through(lens)
        state = run.state._replace(at=problem.compiled(Problem.__call__)(seen, run.state.x))
        # The fingerprint cannot see inside the user's functions and operators, but a pass can.
        if not abs(float(state.at.s) - arrays["s"]) <= 1e-3 * arrays["s"] + float(seen.rounding(state.at)[0]):
            raise self.archive.refuse("belongs to another problem, start or method")
        run = run._replace(state=state, limits=fresh.limits)
        return Course(run._replace(code=status(seen, method, run)), lens, None, refined_at), arrays["history"]
