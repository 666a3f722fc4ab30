"""`solve` and `project`: check the problem, run the loop, give the verdict."""

import math
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.mpi import Communicator
from feasibly.backends.selector import Neutral, backend_of, move, select_backend
from feasibly.core.checks import as_count, as_floats, as_radius, require
from feasibly.core.nodes import arrays_in
from feasibly.engine.archive import fingerprint
from feasibly.engine.checkpoint import SolveCheckpoint
from feasibly.engine.driver import Callback, Driver
from feasibly.engine.loop import begin
from feasibly.engine.prover import HostProver
from feasibly.engine.traced import drive_traced
from feasibly.engine.verdict import Run
from feasibly.methods.base import Method
from feasibly.methods.nearest import Nearest
from feasibly.methods.superiorized import as_method
from feasibly.result import STALLED, Result
from feasibly.sets.base import Family
from feasibly.sets.problem import Problem
from feasibly.sets.tolerance import RTOL
from feasibly.sets.weights import member_weights

_STEPS = 10_000


class _Task(NamedTuple):
    """The arguments of a solve, checked."""

    families: list[Family]
    bound: list[Family]
    weights: list[Array]
    method: Method
    backend: Backend
    x: Array
    tol: Array | None
    rtol: Array
    max_iter: int | None


def solve(
    sets: Family | Iterable[Family],
    x0: Any,
    *,
    method: Method | None = None,
    tol: float | None = None,
    rtol: float = RTOL,
    max_iter: int | None = None,
    weights: Any = None,
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Any = None,
) -> Result:
    """Find a point that lies in all the sets. Ctrl-C ends the run with the current point.

    Parameters
    ----------
    sets : list of sets and families from `feasibly.sets`
    x0 : array
        The start, of any shape, real or complex. Its dtype sets the precision.
    method : method from `feasibly.methods`, optional
        `QuasiNewton` by default.
    tol : float, optional
        The largest distance allowed to a set, in x's units. By default each member is held to a tolerance in
        its own terms, near the rounding of the entries that it touches.
    rtol : float
        Sets without an exact projection must also be met to this share of their own size.
    max_iter : int, optional
        10,000 by default; for `Randomized`, that many of its largest batches.
    weights : list, optional
        Positive. An entry for each family is either its total weight or an array with each member's.
        One entry for each member of all families also works. By default all members weigh the same.
    backend : {"numpy", "cupy", "jax", "auto"}, optional
        Where to compute and leave the result. By default, where the arrays are.
    callback : callable, optional
        Called with a `Progress` after each iteration, or every 10 on JAX. Return True to stop.
    progress : bool
        Show a progress bar on a terminal, or a line every 30 seconds in a log.
    checkpoint : path, optional
        Save the state to this file as the run goes, and go on from it if it exists.
    comm : mpi4py communicator, optional
        Solve over the sets of all ranks. Each passes its own share, and the same x0 and options.

    Examples
    --------
    >>> result = fs.solve([fs.sets.Hyperplanes([[1, 1]], 2), fs.sets.Box(0, 1)], [0, 0])
    >>> print(result.status, result.x.round(6))
    feasible [1. 1.]
    """
    communicator = None if comm is None else Communicator(comm)

    def check() -> _Task:
        families, rule = as_families(sets, may_be_empty=communicator is not None), as_method(method)
        if communicator is not None and not rule._spreads:
            raise ValueError(f"{type(rule).__name__} cannot be spread over MPI ranks: leave method out, or comm")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        where, x = _place(families, x0, backend)
        if where.is_tracing() and (callback or progress or checkpoint or communicator):
            raise ValueError("callback, progress, checkpoint and comm cannot be used inside jax.jit or jax.vmap")
        with where.context():
            return _Task(
                families,
                [_bind(k, family, where, x) for k, family in enumerate(families)],
                member_weights(where, families, weights),
                rule,
                where,
                x,
                tol=None if tol is None else move(where, as_radius("tol", tol), where.wide),
                rtol=move(where, as_radius("rtol", rtol), where.wide),
                max_iter=None if max_iter is None else as_count("max_iter", max_iter, 0),
            )

    saving = checkpoint is not None
    task = check() if communicator is None else _agreed(communicator, communicator.attempt(check), saving)
    where, store = task.backend, None
    if checkpoint is not None:
        kinds = [type(part).__name__ for part in (*task.families, task.method)]
        digest = fingerprint(kinds, task.families, task.x, task.method, None if weights is None else task.weights)
        digest = digest if communicator is None else fingerprint(communicator.share(digest))
        store = SolveCheckpoint(checkpoint, digest, where, communicator)
    with where.context():
        problem, rule, run = _begin(task, communicator)
        if where.is_traced(run.code) or where.is_traced(run.state.at.s):
            return drive_traced(problem, rule, run, task.max_iter)
        _check_range(where, run)
        prover = HostProver(problem, rule, task.families, task.x)
        result = Driver(problem, rule, prover, callback, progress, store).run(run)
        if not (result.feasible and problem.anywhere(bool(prover.drowned))):
            return result
        if prover.drowned:
            warnings.warn(
                f"x is so large that its rounding error exceeds the data of sets[{prover.drowned[0]}], so meeting "
                "that set says little: start nearer to the origin, or use float64",
                stacklevel=2,
            )
        if where.xp.any(task.x != 0) and not prover.is_opaque() and _fails_from_origin(task, communicator):
            return result._replace(_code=0 * result._code + STALLED)
        return result


def project(
    sets: Family | Iterable[Family],
    x: Any,
    *,
    tol: float | None = None,
    rtol: float = RTOL,
    max_iter: int | None = None,
    weights: Any = None,
    backend: str | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Any = None,
) -> Result:
    """Find the point of the intersection that is nearest to x.

    The options are those of `solve`, without `method`. The status is "feasible" only once the point is
    also the nearest. With a `LevelSet` or `comm`, convergence can be slow beyond a few dozen unknowns.

    Examples
    --------
    >>> fs.project([fs.sets.Halfspaces([[1, 1]], 1), fs.sets.Box(0, 1)], [3, 0.5]).x.round(6) + 0.0
    array([1., 0.])
    """
    return solve(
        sets,
        x,
        method=Nearest(),
        tol=tol,
        rtol=rtol,
        max_iter=max_iter,
        weights=weights,
        backend=backend,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        comm=comm,
    )


def as_families(sets: Any, *, may_be_empty: bool) -> list[Family]:
    families = list(sets) if isinstance(sets, Iterable) else [sets]
    if not families and not may_be_empty:
        raise ValueError("sets is empty: give at least one set")
    for k, family in enumerate(families):
        if not isinstance(family, Family):
            raise TypeError(f"sets[{k}] must be a set from feasibly.sets, not {type(family).__name__}")
    return families


def _place(families: Sequence[Family], x0: Any, name: str | None) -> tuple[Backend, Array]:
    """The backend, and a copy of x0 on it."""
    start = as_floats("x0", x0, copy=True)
    arrays = [("x0", start), *arrays_in(families, "sets")]
    backend = select_backend(name, arrays)
    if 0 in start.shape:
        raise ValueError(f"x0 is empty: it has shape {tuple(start.shape)}")
    require(backend_of(start).xp.isfinite(start), "x0 is NaN or infinite")
    warn_of_lost_precision(backend, [array for _, array in arrays] if isinstance(start, Neutral) else [start])
    return backend, move(backend, start)


def warn_of_lost_precision(backend: Backend, arrays: Sequence[Array]) -> None:
    doubles = (a for a in arrays if str(a.dtype).endswith(("float64", "complex128")) and not isinstance(a, Neutral))
    if backend.is_single(backend.wide) and any(True for _ in doubles):
        warnings.warn(
            "JAX has 64-bit types switched off, so this solve runs in single precision: pass float32 arrays, "
            "or set jax_enable_x64",
            stacklevel=5,
        )


def _bind(index: int, family: Family, backend: Backend, x: Array) -> Family:
    try:
        return family._bind(backend, tuple(x.shape), x.dtype)
    except ValueError as error:
        raise ValueError(f"sets[{index}] ({type(family).__name__}): {error}") from None


def _agreed(communicator: Communicator, task: _Task | None, saving: bool) -> _Task:
    """Raise any rank's failure on all, and insist that all solve the same problem."""
    settings = task and (fingerprint(task.x, task.tol, task.rtol, task.max_iter), repr(task.method), saving)
    reports = communicator.share((settings, bool(task and task.families)))
    if task is None or not any(has_sets for _, has_sets in reports):
        raise ValueError("sets is empty on every rank: give at least one set")
    for rank, (theirs, _) in enumerate(reports):
        if theirs != reports[0][0]:
            raise ValueError(f"rank {rank} has another x0, method, tolerance, max_iter or checkpoint than rank 0")
    return task


def _begin(task: _Task, communicator: Communicator | None) -> tuple[Problem, Method, Run]:
    where = task.backend
    problem = Problem(where, task.x, task.bound, task.weights, communicator)
    rule, problem = task.method._prepare(problem, task.families, task.x)
    most = _STEPS * rule._stride if task.max_iter is None else task.max_iter
    most = min(most, 2**31 - 1 if where.index == where.xp.int32 else 2**62)
    run = problem.compiled(begin)(problem, rule, task.x, task.tol, task.rtol, where.full((), most, where.index))
    return problem, rule, run


def _fails_from_origin(task: _Task, communicator: Communicator | None) -> bool:
    """Whether the default method finds no point when the rounding of a far start does not help it."""
    task = task._replace(x=task.backend.xp.zeros_like(task.x), method=as_method(None), tol=None, max_iter=None)
    problem, rule, run = _begin(task, communicator)
    prover = HostProver(problem, rule, task.families, task.x)
    return Driver(problem, rule, prover, None, False, None).run(run).status in ("stalled", "infeasible")


def _check_range(backend: Backend, run: Run) -> None:
    """Squared distances must neither overflow nor vanish, or a far point could pass for feasible."""
    at, x = run.state.at, run.state.x
    if not math.isfinite(float(at.s + at.dd + at.xx)):
        raise ValueError(
            "the distances at x0 are NaN or overflow: check any function or operator of your own, and scale "
            "the data down or use float64"
        )
    least = 1e-13 if backend.is_single(x.dtype) else 1e-130
    if max(float(at.distance), math.sqrt(float(at.xx))) >= least:
        return
    scale = max(float(at.distance), *(float(backend.xp.max(backend.xp.abs(array))) for array in (x, at.d)))
    if scale > 0:
        raise ValueError(f"the problem's scale, {scale:.3g}, is too small for {x.dtype}: scale the data up")
