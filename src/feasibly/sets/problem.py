"""All families together with their weights: the pass."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend, Formula
from feasibly.backends.mpi import Communicator
from feasibly.core.nodes import Node
from feasibly.core.vectors import add_up, dot
from feasibly.sets.abilities import Refinable, has, steadied
from feasibly.sets.base import Family
from feasibly.sets.share import Share
from feasibly.sets.stretching import stretched_share
from feasibly.sets.tolerance import blur_of


class Pass(NamedTuple):
    """One evaluation of all sets at x. Every feasible z has <d, z - x> >= s."""

    d: Array  # sum of w_j (P_j x - x)
    s: Array  # sum of w_j |P_j x - x|^2
    dd: Array  # |d|^2
    xx: Array  # |x|^2
    distance: Array  # the largest
    excess: Array  # the largest
    distances: tuple[Array, ...]  # the largest of each family
    excesses: tuple[Array, ...]
    gap: Array  # the largest distance as s counts it
    proximity: Array  # s without the stretches


class Lens(NamedTuple):
    """How a method sees the problem. Its point is then x / units, and d is in those units too.

    The last two have an entry for each family. None stands for no change.
    """

    units: Array | None = None
    stretches: tuple[Array, ...] | None = None
    refinements: tuple[Any, ...] | None = None


class Problem(Node):
    """Bound families and their weights.

    The largest weight is 1. Weights that add up to 1 would make |d|^2 underflow in float32.
    """

    def __init__(
        self,
        backend: Backend,
        x: Array,
        families: Sequence[Family],
        weights: Sequence[Array],
        communicator: Communicator | None,
    ) -> None:
        xp, zero = backend.xp, backend.zeros(())
        self.backend, self.families, self.communicator = backend, tuple(families), communicator
        self.smooth = False
        self.units: Array | None = None
        self.stretches: tuple[Array, ...] | None = None
        sums = (xp.sum(w) * (1 if w.ndim else f._size) for f, w in zip(families, weights, strict=True))
        figures = [
            sum(sums, zero),
            xp.max(xp.stack([zero, *(xp.max(w) for w in weights)])),
            xp.min(xp.stack([zero + math.inf, *(f._radius(tuple(x.shape)) for f in families)])),
            xp.max(xp.stack([zero, *(f._magnitude() for f in families)])),
            zero + sum(not f._sharp for f in families),  # those whose d carries the rounding error of x
        ]
        if communicator is not None:
            figures = communicator.merge(backend, figures, ("sum", "max", "min", "max", "sum"))
        total, heaviest, self.radius, self.magnitude, self.subtracting = map(backend.read, figures)
        self.total = total / heaviest
        weights = [w if w.ndim else backend.read(w) for w in weights]
        self.weights = tuple(backend.cast(w / heaviest, backend.real_dtype(x.dtype)) for w in weights)

    def __call__(self, x: Array) -> Pass:
        return self.launch(x)[1]()

    def launch(self, x: Array) -> tuple[Array, Callable[[], Pass]]:
        """Queue a pass's work on large arrays. Returns d, and a function that reads the sums and completes the pass."""
        if self.communicator is not None:
            at = self._shared_pass(self.communicator, x)
            return at.d, lambda: at
        return self._own_pass(self._shares(self.outside(x)), x)

    def _own_pass(self, shares: list[Share], x: Array) -> tuple[Array, Callable[[], Pass]]:
        backend, xp = self.backend, self.backend.small.xp
        parts = tuple(self.outside(share.d) for share in shares) or (backend.xp.zeros_like(x),)
        d, dd, xx = add_up(backend, parts, x)
        measures = [share.with_displacement(None).figures for share in shares]  # their own d may go now

        def finish() -> Pass:
            s = distance = excess = proximity = gap = zero = backend.zeros(())
            distances, excesses = [], []
            for figures in (measure() for measure in measures):
                distances.append(figures.distance)
                excesses.append(zero if figures.excess is None else figures.excess)
                s, distance = s + figures.s, xp.maximum(distance, figures.distance)
                if figures.excess is not None:
                    excess = xp.maximum(excess, figures.excess)
                if figures.plain is not None:
                    proximity, gap = proximity + figures.plain[0], xp.maximum(gap, figures.plain[1])
            if self.stretches is None:
                proximity, gap = s, distance
            sums = backend.read(dd), backend.read(xx)
            return Pass(d, s, *sums, distance, excess, tuple(distances), tuple(excesses), gap, proximity)

        return d, finish

    def _shared_pass(self, communicator: Communicator, x: Array) -> Pass:
        backend = self.backend
        own = communicator.attempt(lambda: self._own_pass(self._shares(self.outside(x)), x)[1]())
        own = own or self._own_pass([], x)[1]()
        rules = {"s": "sum", "proximity": "sum", "distance": "max", "gap": "max", "excess": "max", "xx": "same"}
        merged: Any = communicator.merge(backend, [getattr(own, name) for name in rules], list(rules.values()))
        d = communicator.add(backend, own.d)
        return own._replace(d=d, dd=backend.read(dot(backend, d, d)), **dict(zip(rules, merged, strict=True)))

    def breach(self, x: Array) -> Array:
        """The largest of any family at a point in the user's units. NaN counts as infinite."""
        backend, xp, blur = self.backend, self.backend.xp, blur_of(self.backend, x)
        each = self.attempt(lambda: [family._breach(x, blur) for family in self.families], [])
        worst = xp.stack([*map(backend.read, each), backend.zeros(())])
        return self.merge(xp.max(xp.where(worst >= 0, worst, math.inf)), "max")

    def compiled(self, function: Formula) -> Formula:
        """The function as the backend compiles it. Ranks talk to each other from the host, so theirs stays as it is."""
        return self.backend.jit(function) if self.communicator is None else function

    def attempt(self, work: Callable[[], Any], otherwise: Any) -> Any:
        """Work on this rank's families. A failure is raised on all ranks by the next `merge`."""
        return work() if self.communicator is None else self.communicator.attempt(work, otherwise)

    def anywhere(self, fact: bool) -> bool:
        """Whether it holds on any rank."""
        return fact if self.communicator is None else any(self.communicator.share(fact))

    def merge(self, figure: Array, rule: str) -> Array:
        """The "sum", "max" or "min" of a number over the ranks."""
        return figure if self.communicator is None else self.communicator.merge(self.backend, [figure], [rule])[0]

    def add(self, array: Array) -> Array:
        """The sum of an array over the ranks."""
        if self.communicator is None:
            return array
        self.communicator.share()
        return self.communicator.add(self.backend, array)

    def through(self, lens: Lens) -> "Problem":
        changes: dict[str, Any] = {}
        if lens.units is not None:
            least, most = (
                self.backend.widen(self.backend.read(end(lens.units)))
                for end in (self.backend.xp.min, self.backend.xp.max)
            )
            changes.update(units=lens.units, radius=self.radius / least, magnitude=self.magnitude / most)
        if lens.refinements is not None:
            pairs = zip(self.families, lens.refinements, strict=True)
            changes.update(families=tuple(f._refined(r) if has(f, Refinable) else f for f, r in pairs))
        return self._replace(stretches=lens.stretches, **changes)

    def outside(self, x: Array) -> Array:
        """A method's point in the user's units."""
        return x if self.units is None else x * self.units

    def inside(self, x: Array) -> Array:
        return x if self.units is None else x / self.units

    def smoothed(self, x: Array) -> "Problem":
        """The problem in a form whose s is convex and has the gradient -2 d."""

        def steady() -> tuple[Family, ...]:
            return tuple(steadied(family, x) for family in self.families)

        return self._replace(smooth=True, families=self.attempt(steady, self.families))

    def _shares(self, x: Array) -> list[Share]:
        if self.stretches is not None:
            return [
                stretched_share(f, x, *both)
                for f, *both in zip(self.families, self.weights, self.stretches, strict=True)
            ]
        return [self._share(family, x, weights) for family, weights in zip(self.families, self.weights, strict=True)]

    def _share(self, family: Family, x: Array, weights: Array) -> Share:
        backend, share = self.backend, family._share(x, weights)
        if family._exact or self.smooth:
            return share
        # The projection onto the cut stands in for the projection onto the set.
        dd = backend.read(dot(backend, share.d, share.d))
        factor = backend.xp.where(dd > 0, backend.ratio(backend.widen(weights) * share.s, dd), 1.0)
        return Share(backend.times(factor, share.d), lambda: share.figures()._replace(s=factor * share.s))

    def rounding(self, at: Pass) -> tuple[Array, Array]:
        """Generous bounds on the rounding errors of a pass's s and |d|."""
        xp, eps = self.backend.xp, 8 * self.backend.eps(at.d.dtype)
        each = eps * (xp.sqrt(at.xx) + self.magnitude + at.gap)  # of one distance
        lengths = xp.sqrt(self.total * at.s)  # at least the sum of w_j |P_j x - x|
        return each * lengths, eps * lengths + each * self.subtracting

    def clearance(self, at: Pass) -> Array:
        """A distance from x within which, rounding and all, no point is feasible."""
        s_error, d_error = self.rounding(at)
        return self.backend.ratio(at.s - s_error, self.backend.xp.sqrt(at.dd) + d_error)
