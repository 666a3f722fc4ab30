"""What a solve returns, and what it tells a callback."""

import enum
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, is_array
from feasibly.backends.selector import backend_of, to_host
from feasibly.certificate import Certificate
from feasibly.core.nodes import Node


class Status(enum.StrEnum):
    """How a solve ended. Each member equals its lower-case name as a string."""

    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    STALLED = "stalled"
    MAX_ITER = "max_iter"
    STOPPED = "stopped"


# Inside a loop a status is its place in this order. BROKEN is reported as stalled.
RUNNING = -1
FEASIBLE, INFEASIBLE, STALLED, MAX_ITER, STOPPED, BROKEN = range(6)
_STATUSES = (*Status, Status.STALLED)

_MESSAGES = (
    "Feasible after {iterations} iterations: {gap}.",
    "Infeasible: there is no common point of {conflict}; {gap}. Loosen one of those; result.certificate is the proof.",
    "Stalled after {iterations} iterations: {gap}. The sets may not meet, or tol may be finer than x's dtype "
    "can resolve: loosen the families with the largest result.distances, raise tol, or use float64.",
    "Ran out of iterations at {iterations}: {gap}. Raise max_iter or tol, or go on from result.x.",
    "Stopped on request after {iterations} iterations: {gap}. Go on from result.x.",
    "Stalled after {iterations} iterations, as the next gave NaN or infinity: {gap}. Check any function or "
    "operator of your own, or use float64.",
)


class History(NamedTuple):
    """The figures at the start and after each iteration.

    Attributes
    ----------
    iteration, passes : array
        The work done so far.
    distance : array
        The largest distance to a set.
    proximity : array
        The weighted mean of the squared distances, the paper's s.
    """

    iteration: Array
    passes: Array
    distance: Array
    proximity: Array


class Progress(NamedTuple):
    """What a callback is given. `x` must not be changed."""

    x: Array
    iteration: int
    passes: float
    distance: float


class Result(Node):
    """The outcome of a solve. Under ``jax.jit`` or ``jax.vmap`` each number is an array.

    Attributes
    ----------
    x : array
        In x0's shape and float dtype.
    iterations : int
        Steps taken; 0 from a feasible start.
    passes : float
        Work done, in evaluations of all sets.
    distance : float
        The largest distance from `x` to a set.
    distances : array
        The same for each family, in the order given.
    excesses : array
        For each family without an exact projection, its violation as a share of its size. Otherwise 0.
    tol : float
        The one given. By default each member has its own, and this is the distance at which `x` would just
        pass if all its violations grew or shrank together.
    certificate : Certificate or None
        For "infeasible", the proof and the members that conflict. A traced or batched result always has one,
        which means something only where the status is "infeasible".
    history : History
    """

    _certificate: Certificate | None = None

    def __init__(
        self, x: Array, code: Array, figures: dict[str, Array], history: History, certificate: Certificate | None
    ) -> None:
        self.x, self.history, self._certificate = x, history, certificate
        self.distances, self.excesses = figures["distances"], figures["excesses"]
        # Arrays, so that to JAX they are values and not part of the result's type.
        self._code = code
        self._numbers = tuple(figures[name] for name in ("iterations", "passes", "distance", "tol"))

    def _number(self, index: int) -> Any:
        value: Any = self._numbers[index]
        return value if not is_array(value) or value.ndim or backend_of(value).is_traced(value) else value.item()

    @property
    def iterations(self) -> int:
        return self._number(0)

    @property
    def passes(self) -> float:
        return self._number(1)

    @property
    def distance(self) -> float:
        return self._number(2)

    @property
    def tol(self) -> float:
        return self._number(3)

    @property
    def certificate(self) -> Certificate | None:
        unknown = self._code.ndim or backend_of(self._code).is_traced(self._code)
        return self._certificate if unknown or self._code == INFEASIBLE else None

    @property
    def feasible(self) -> Any:
        """Whether `x` was checked against every set and met them. It can be read inside ``jax.jit``."""
        met = self._code == FEASIBLE
        return met if met.ndim or backend_of(met).is_traced(met) else bool(met)

    @property
    def status(self) -> Any:
        """A `Status`; an array of them for a batch; its place in `Status` inside ``jax.jit``."""
        backend = backend_of(self._code)
        if backend.is_traced(self._code):
            return backend.xp.where(self._code == BROKEN, STALLED, self._code)
        return np.array(_STATUSES, dtype=object)[backend.to_numpy(self._code)]

    @property
    def message(self) -> str:
        """The verdict in a sentence, with what to try next."""
        if self._code.ndim or backend_of(self._code).is_traced(self._code):
            return "A traced or batched result: see its status."
        gap = f"the largest distance to a set is {self.distance:.3g} (tol {self.tol:.3g})"
        excess = float(np.max(to_host(self.excesses), initial=0))
        if excess > 0 and self.distance <= self.tol:
            gap += f", and a set is exceeded by {excess:.3g} of its size"
        return _MESSAGES[int(self._code)].format(iterations=self.iterations, gap=gap, conflict=self.certificate)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.message}>"
