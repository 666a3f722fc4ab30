"""The terms that total variation's run minimises besides the misfit."""

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.sets.base import Family
from feasibly.sets.share import Figures, Share
from feasibly.sets.variation import huber_share


class HuberVariation(Family):
    """`factor` times the sum of Huber's function of the slopes: squares up to the threshold, and linear beyond it."""

    _exact = False

    def __init__(self, backend: Backend, axes: Shape, threshold: Array, factor: Array) -> None:
        self._backend, self.axes, self.threshold, self.factor = backend, axes, threshold, factor

    def _share(self, x: Array, weights: Array) -> Share:
        backend, (d, total) = self._backend, huber_share(self._backend, x, self.axes, self.threshold, self.factor)

        def measure() -> Figures:
            s = backend.widen(self.factor) * backend.read(total)
            return Figures(s, backend.xp.sqrt(s))

        return Share(d, measure)


class AugmentedLagrangian(Family):
    """A bound set that is met though its weight is small, by the method of multipliers.

    Its distance is taken at x plus the scaled `multiplier`, which grows until it balances the other terms.
    """

    def __init__(self, family: Family, multiplier: Array) -> None:
        self._backend, self.family, self.multiplier = family._backend, family, multiplier

    def _share(self, x: Array, weights: Array) -> Share:
        return self.family._share(x + self.multiplier, weights)

    def with_multiplier(self, multiplier: Array) -> "AugmentedLagrangian":
        return AugmentedLagrangian(self.family, multiplier)

    def after(self, x: Array) -> "AugmentedLagrangian":
        """With the multiplier updated at x."""
        outward = self._backend.small.full((), -1.0, x.dtype)
        return self.with_multiplier(self.family._share(x + self.multiplier, outward).d)
