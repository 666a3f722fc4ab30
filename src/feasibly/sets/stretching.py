"""Measuring distances in other units of the unknowns, by one factor unless a family can do better."""

from typing import Any, Protocol, runtime_checkable

from feasibly.backends.arrays import Array
from feasibly.sets.abilities import has
from feasibly.sets.share import Figures, Share


@runtime_checkable
class OwnStretch(Protocol):
    def _stretch(self, units: Array) -> Array | None:
        """Factors that turn its distances into about those in a space where x is counted in `units`."""


@runtime_checkable
class Stretchable(Protocol):
    def _stretched_share(self, x: Array, weights: Array, stretch: Array) -> Share:
        """The share with a factor for each row or entry."""


def stretch_of(family: Any, units: Array) -> Array:
    factor = family._stretch(units) if has(family, OwnStretch) else None
    factor = 1 / family._backend.xp.max(units) if factor is None else factor
    return factor if factor.ndim else family._backend.read(factor)


def stretched_share(family: Any, x: Array, weights: Array, stretch: Array) -> Share:
    """The share of a pass in which distances count `stretch` times."""
    if has(family, Stretchable):
        return family._stretched_share(x, weights, stretch)
    share, wide = family._share(x, weights), family._backend.widen(stretch)

    def measure() -> Figures:
        plain = share.figures()
        return plain._replace(s=wide * plain.s * wide, plain=(plain.s, wide * plain.distance))

    return Share(stretch * share.d * stretch, measure)
