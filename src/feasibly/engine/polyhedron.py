"""Handing a small polyhedron to a kernel that takes whole stretches of the default's steps, or of the paper's.

`loop.iterate` stays the definition. The kernel only has to halt no later than a signal of `verdict` would, and all
that follows a halt is decided as for any other run.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.engine.verdict import CANCELLED, SETTLING, SUSPECT, Run, Watch, status, wanted_fall
from feasibly.methods.base import Method, MethodState
from feasibly.methods.guarded_model import Model
from feasibly.methods.lbfgs import Curvature
from feasibly.methods.nonmonotone import NonMonotone, Period
from feasibly.methods.parallel import Parallel
from feasibly.methods.quasi_newton import Memory, QuasiNewton
from feasibly.operators.dense import Dense
from feasibly.operators.sparse import Sparse
from feasibly.sets.box import Box
from feasibly.sets.problem import Pass, Problem
from feasibly.sets.slabs import Slabs
from feasibly.sets.tolerance import size_share

# Beyond these, the threaded kernels of a pass gain more than calling them from Python costs.
_MOST_ENTRIES, _MOST_UNKNOWNS = 2**17, 2**13
_METHODS = QuasiNewton, NonMonotone, Parallel
# NumPy's scalars serve as this backend's 0-d arrays, though their types do not say so.
_wide: Callable[[Any], Any] = np.float64
_whole: Callable[[Any], Any] = np.int64


def _entries(family: Any) -> float:
    if not isinstance(family, Slabs) or family._bounds.lower.dtype.kind == "c":
        return math.inf
    A = family.A
    if not isinstance(A, Dense | Sparse) or A._complex:
        return math.inf
    matrix: Any = A.matrix  # NumPy's, or SciPy's, whose size counts the stored entries
    return matrix.size


def _compressed(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries, their columns and the length of each row."""
    if isinstance(matrix, np.ndarray):
        stored = matrix != 0
        return matrix[stored], np.nonzero(stored)[1], stored.sum(axis=1)
    return matrix.data, matrix.indices, np.diff(matrix.indptr)


def fits(problem: Problem, method: Method, x: Any) -> bool:
    if problem.communicator is not None or problem.backend.name != "numpy" or not isinstance(method, _METHODS):
        return False
    others = [family for family in problem.families if not isinstance(family, Box)]
    shaped = x.dtype.kind == "f" and x.size <= _MOST_UNKNOWNS and 0 < len(others) >= len(problem.families) - 1
    return shaped and sum(map(_entries, others)) <= _MOST_ENTRIES and problem.backend.kernel("descend") is not None


class Polyhedron:
    """All rows as one matrix, and the box if there is one."""

    def __init__(self, problem: Problem, method: Any, x: Array) -> None:
        self.method, self.shape, self.dtype = method, x.shape, x.dtype
        self.slabs = [k for k, family in enumerate(problem.families) if isinstance(family, Slabs)]
        self.box = next((k for k, family in enumerate(problem.families) if isinstance(family, Box)), -1)
        families: Any = problem.families
        entries, columns, lengths = map(
            np.concatenate, zip(*(_compressed(families[k].A.matrix) for k in self.slabs), strict=True)
        )
        starts = np.concatenate([[0], np.cumsum(lengths)])
        self.matrix = entries.astype(x.dtype), columns.astype(np.uint32), starts.astype(np.uint32)
        self.owners = np.repeat(self.slabs, [families[k]._size for k in self.slabs])
        self.seen: Problem | None = None

    def _spread(self, values: Any, shape: tuple[int, ...]) -> np.ndarray:
        full = np.empty(shape, self.dtype)
        full[...] = values
        return full.reshape(-1)

    def _look_through(self, seen: Any) -> None:
        families, stretches = seen.families, seen.stretches or [1] * len(seen.families)
        each = [(*families[k]._bounds, stretches[k], seen.weights[k]) for k in self.slabs]
        rows = [
            np.concatenate(
                [self._spread(part, (families[k]._size,)) for k, part in zip(self.slabs, parts, strict=True)]
            )
            for parts in zip(*each, strict=True)
        ]
        ends, weight = (-math.inf, math.inf, 1), 0.0
        if self.box >= 0:
            ends, weight = (*families[self.box]._enclosure(), stretches[self.box]), float(seen.weights[self.box])
        box = *(self._spread(part, self.shape) for part in ends), weight, self.box
        units = self._spread(1 if seen.units is None else seen.units, self.shape)
        self.seen = seen
        self.arrays = (*self.matrix, *rows, self.owners), box, units, len(families), seen.total, seen.magnitude

    def _halts(self, seen: Problem, run: Run, most: int) -> tuple[tuple[Any, ...], int]:
        """Bounds on the figures, and on the number of steps, within which no signal can be raised."""
        method, (_, watch, agenda, limits, _, iterations) = self.method, run
        share, floor = size_share(seen.backend, self.dtype), 4 * seen.backend.eps(self.dtype) * seen.magnitude
        proved, doubting = bool(watch.proved), not (watch.proved or method._expects_conflict)
        audits = limits.tol is None and not proved
        times: Any = limits.max_iter, agenda.audit_at, agenda.prove_at, agenda.survey_at
        doubting = doubting and iterations >= agenda.prove_at
        halts = (
            -1.0 if limits.tol is None else float(limits.tol),
            share,
            (floor, share * agenda.first_gap + floor),
            -1.0 if not audits else math.inf if iterations >= agenda.audit_at else float(agenda.audit_gap),
            CANCELLED if proved else SUSPECT if doubting else -1.0,
            float(seen.radius) if doubting else math.inf,
            SETTLING if proved else method._patience,
        )
        return halts, int(min(most, *(time - iterations for time in times if time > iterations)))

    def _descend(self, seen: Any, run: Run, *given: Any) -> tuple[Any, Watch, Any, Any]:
        method, watch, (vectors, model) = self.method, run.watch, run.state.memory
        progress = float(wanted_fall(seen, method, watch, self.dtype)), not watch.proved or method._settle == 0
        outcome, (idle, s, dd), (curvature, normals, gaps, trust, damping) = seen.backend.kernel("descend")(
            *given, vectors, (tuple(model.curvature), *model[1:]), tuple(method._rules), (*watch[1:4], *progress)
        )
        curvature = Curvature(*curvature)._replace(scale=_wide(curvature[-1]))
        memory = Memory(vectors, Model(curvature, normals, gaps, _wide(trust), _wide(damping)))
        return (
            outcome,
            watch._replace(idle=_whole(idle), s=_wide(s), dd=_wide(dd)),
            run.state.travelled,
            memory,
        )

    def _project(self, seen: Any, run: Run, *given: Any) -> tuple[Any, Watch, Any, Any]:
        method, long = self.method, isinstance(self.method, NonMonotone)
        wait, squares, recent, path = run.state.memory if long else (2**62, 0.0, np.zeros(2), 0.0)
        rules, recent = (method.alpha, method._shortest, method._longest) if long else (0.0, 3, 3), recent.copy()
        sizes = seen.backend.eps(self.dtype), seen.magnitude, seen.radius, run.limits.reach
        farthest = 2 * run.limits.reach**2 if run.iterations >= run.agenda.prove_at else math.inf
        outcome, marks, (wait, squares, path), travelled = seen.backend.kernel("project_onto_cuts")(
            *given, (wait, squares, path), recent, rules, sizes, (*run.watch[1:], run.state.travelled, farthest)
        )
        watch = Watch._make([run.watch.proved, _whole(marks[0]), *map(_wide, marks[1:])])
        memory = Period(_whole(wait), _wide(squares), recent, _wide(path)) if long else ()
        return outcome, watch, _wide(travelled), memory

    def advance(self, seen: Problem, run: Run, most: int) -> tuple[Run, list[Any]] | None:
        """The run up to `most` steps on, and their rows of the history; or None if the next step gives NaN."""
        if seen is not self.seen:
            self._look_through(seen)
        state, (halts, steps) = run.state, self._halts(seen, run, most)
        log, take = np.empty((steps, 2)), self._descend if isinstance(self.method, QuasiNewton) else self._project
        outcome, watch, travelled, memory = take(seen, run, self.arrays, np.asarray(state.x).ravel(), halts, log)
        taken, x, d, figures, distances = outcome
        if not taken:
            return None
        s, dd, xx, gap, proximity = map(_wide, figures)
        zero, counts = _wide(0), np.arange(1, taken + 1)
        each = (*distances,), (zero,) * len(distances)
        at = Pass(d.reshape(self.shape), s, dd, xx, distances.max(), zero, *each, gap, proximity)
        columns: list[Any] = [run.iterations + counts, state.passes + counts, log[:taken]]
        rows = np.column_stack(columns).tolist()
        state = MethodState(x.reshape(self.shape), at, state.passes + taken, travelled, memory)
        run = Run(state, watch, run.agenda, run.limits, run.code, run.iterations + taken)
        return run._replace(code=status(seen, self.method, run)), rows
