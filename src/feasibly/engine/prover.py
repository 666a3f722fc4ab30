"""Choosing how to look for a proof of emptiness."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, Booleans, map_arrays
from feasibly.certificate import Proof
from feasibly.engine.farkas import FEW_ENTRIES, MOST_ENTRIES, Inequalities, stored_entries
from feasibly.engine.proof import search
from feasibly.methods.base import Method
from feasibly.sets.base import Family
from feasibly.sets.problem import Problem
from feasibly.sets.tolerance import sum_share, value_share

#: Whether a proof was found, the proof, and the passes that it took.
Outcome = tuple[Array, Proof | None, Array]

_ROUNDS = 10  # of the search for the point where the cuts cancel
_WORK_A_PASS = 3000  # of the dense search, in about the time of a small problem's pass
# A point's distance is rounding error. Above this share of the problem's own scale, it may hide a conflict.
_COARSE = 1e-3
# So may a row that is missed by this many times the share of its bound.
_WIDER = 20
# The most stored entries for which the linear inequalities are cheap enough to be tried first.
_SMALL = 2**20


class Occasion(NamedTuple):
    """Why a proof is sought. With neither a doubt nor the end at hand, it is only that progress is slow."""

    doubt: Booleans | bool
    last: Booleans | bool
    passes: Array  # so far


class Prover:
    """It uses the problem as it is bound, so it can be compiled."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.backend = problem, problem.backend
        convex = not problem.anywhere(not all(family._convex for family in problem.families))
        #: Whether the method itself ends where the cuts cancel.
        self.descends = method._settle is not None and convex

    def prove(self, seen: Problem, x: Array, occasion: Occasion) -> Outcome:
        """Look for a proof from x, in the user's units. `seen` has the weights with which the method got there."""
        return search(seen, x, x.dtype, 0 if self.descends else _ROUNDS)

    def overrule(self, x: Array, reached: tuple[Array, ...]) -> Outcome | None:
        """A second opinion on a point that has passed its audit, or None if it needs none."""
        return None


class HostProver(Prover):
    """Outside compiled code it can go back to the user's own numbers, in double precision."""

    def __init__(self, problem: Problem, method: Method, given: Sequence[Family], x: Array) -> None:
        super().__init__(problem, method)
        self.given, self.shape, self.dtype = given, tuple(x.shape), x.dtype
        backend = self.backend
        self._wide_dtype = backend.complex_dtype(backend.wide) if backend.is_complex(x.dtype) else backend.wide
        self.start, self.is_linear_proof = x, False
        #: The families whose own data is lost in the rounding of the point that was found feasible.
        self.drowned: list[int] = []

    @functools.cached_property
    def _inequalities(self) -> Inequalities | None:
        usable = self.problem.communicator is None and not self.backend.is_complex(self.dtype)
        return Inequalities(self.given, self.shape) if usable else None

    @functools.cached_property
    def _widened(self) -> tuple[Family, ...] | None:
        backend, problem = self.backend, self.problem
        if not backend.is_single(self.dtype) or backend.is_single(backend.wide):
            return None
        if self.is_opaque():
            return None
        wide = self._wide_dtype
        return tuple(problem.attempt(lambda: [family._bind(backend, self.shape, wide) for family in self.given], []))

    def _linear(self, x: np.ndarray, share: float, most: int) -> Outcome | None:
        if self._inequalities is None or self._inequalities.consistent:
            return None
        proof = self._inequalities.refute(x, share, sum_share(self.backend, self.dtype), most)
        self.is_linear_proof = proof is not None
        return proof and (self.backend.zeros(()) == 0, proof, self.backend.zeros(()))

    def _by_cuts(self, seen: Problem, x: Array, *, converged: bool) -> Outcome:
        backend, self.is_linear_proof = self.backend, False
        if self._widened is None:
            return search(seen, x, x.dtype, 0 if converged else _ROUNDS)
        weights, stretches, units = map_arrays(backend.widen, (seen.weights, seen.stretches, seen.units))
        wide = seen._replace(families=self._widened, weights=weights, stretches=stretches, units=units)
        return search(wide, backend.cast(x, self._wide_dtype), x.dtype, _ROUNDS)

    def prove(self, seen: Problem, x: Array, occasion: Occasion) -> Outcome:
        backend, size = self.backend, math.prod(self.shape)

        def linear(most: int) -> Outcome | None:
            return self._linear(backend.to_numpy(x), value_share(backend, self.dtype), most)

        if not (occasion.doubt or occasion.last):
            # The dense search takes about its entries to the power 1.5, and must not outweigh the run so far.
            affordable = int(min(MOST_ENTRIES, (_WORK_A_PASS * float(occasion.passes)) ** (2 / 3)))
            whole = size * (size + sum(family._size for family in self.given))
            outcome = linear(affordable) if whole <= affordable else None
            if outcome is None and self.problem.radius == math.inf:
                return backend.zeros(()) > 0, None, backend.zeros(())
            return outcome or search(seen, x, x.dtype, 0)
        if self._is_small():
            return linear(MOST_ENTRIES) or self._by_cuts(seen, x, converged=self.descends)
        # Copying a large matrix is the last resort.
        outcome = self._by_cuts(seen, x, converged=self.descends)
        return outcome if outcome[0] or not occasion.last else linear(MOST_ENTRIES) or outcome

    def overrule(self, x: Array, reached: tuple[Array, ...]) -> Outcome | None:
        """Far from the origin, rounding excuses more than the sets' data. They are then tried from the origin."""
        backend, xp, problem = self.backend, self.backend.xp, self.problem
        distances, origin = np.array([float(distance) for distance in reached]), xp.zeros_like(x)
        distance = float(problem.merge(backend.full((), distances.max(initial=0)), "max"))
        if distance == 0:
            return None
        has_rows = any(map(stored_entries, self.given))  # without, the bounds alone would take many copies of x
        if has_rows and self._is_small() and (outcome := self._linear_opinion(backend.to_numpy(x), distance)):
            return outcome
        scales = np.array(problem.attempt(lambda: self._distances_from(origin), [0.0] * len(distances)))
        finest = problem.merge(backend.full((), scales[scales > 0].min(initial=np.inf)), "min")
        self.drowned = np.flatnonzero((scales > 0) & (distances > 10 * _COARSE * scales)).tolist()
        doubtful = distance > _COARSE * finest and not self.is_opaque()
        return self._by_cuts(problem, origin, converged=False) if doubtful else None

    def _linear_opinion(self, x: np.ndarray, distance: float) -> Outcome | None:
        """A proof with the tolerance that a point near the origin would have, if x's own is much wider."""
        rows, share = self._inequalities, value_share(self.backend, self.dtype)
        warm = bool(self.backend.xp.any(self.start != 0))
        if rows is None or not (distance > _COARSE * rows.finest() or rows.misses(x, _WIDER * share, also_zeros=warm)):
            return None
        # With loose bounds the search either ends in a proof, or comes to where the solutions would be.
        rows.consistent = False
        outcome = self._linear(np.zeros(self.shape), 10 * _COARSE, FEW_ENTRIES)
        reached, rows.consistent = rows.consistent, False
        return outcome or (self._linear(rows.reached, share, FEW_ENTRIES) if reached else None)

    def is_opaque(self) -> bool:
        return self.problem.anywhere(any(family._opaque for family in self.given))

    def _is_small(self) -> bool:
        return sum(map(stored_entries, self.given)) <= _SMALL

    def _distances_from(self, origin: Array) -> list[float]:
        pairs = zip(self.problem.families, self.problem.weights, strict=True)
        return [0.0 if family._opaque else float(family._share(origin, weights).distance) for family, weights in pairs]
