"""The terms of a compromise besides the misfit."""

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.sets.base import Family
from feasibly.sets.share import Figures, Share
from feasibly.sets.variation import huber_share


class Roughness(Family):
    """The slopes' term: their squares up to the knee, and their lengths beyond it."""

    _exact = False

    def __init__(self, backend: Backend, axes: Shape, knee: Array, factor: Array) -> None:
        self._backend, self.axes, self.knee, self.factor = backend, axes, knee, factor

    def _share(self, x: Array, weights: Array) -> Share:
        backend, (d, total) = self._backend, huber_share(self._backend, x, self.axes, self.knee, self.factor)

        def measure() -> Figures:
            s = backend.widen(self.factor) * backend.read(total)
            return Figures(s, backend.xp.sqrt(s))

        return Share(d, measure)


class Held(Family):
    """A bound set that is met though its weight is small, by the method of multipliers.

    It is shown x plus the `excess` that has built up, and so pulls as hard as the other terms push.
    """

    def __init__(self, family: Family, excess: Array) -> None:
        self._backend, self.family, self.excess = family._backend, family, excess

    def _share(self, x: Array, weights: Array) -> Share:
        return self.family._share(x + self.excess, weights)

    def after(self, x: Array) -> "Held":
        return Held(self.family, self.family._share(x + self.excess, self._backend.small.full((), -1.0, x.dtype)).d)
