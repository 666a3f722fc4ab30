"""A family's part of a pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

from feasibly.backends.arrays import Array, Scalar
from feasibly.backends.base import Backend


class Figures(NamedTuple):
    s: Scalar
    distance: Scalar  # the largest
    excess: Scalar | None = None  # without an exact projection: the violation as a share of the set's size
    plain: tuple[Scalar, Scalar] | None = None  # if distances were stretched: s without that, and the largest with it


class Share:
    """The gradient of s is -2 d, and every member z has <d, z - x> >= s.

    The figures are worked out when first asked for. A GPU can thus be given all of a pass before the host waits
    for any sum, and the arithmetic on single numbers is the host's.
    """

    __slots__ = ("_figures", "_measure", "d")

    def __init__(self, d: Array, measure: Callable[[], Figures]) -> None:
        self.d, self._measure = d, measure  # d is a new array, which the caller may overwrite
        self._figures: Figures | None = None

    @classmethod
    def of(cls, backend: Backend, d: Array, *sums: Any) -> "Share":
        """A share whose figures need only be read."""
        return cls(d, lambda: Figures(*map(backend.read, sums)))

    def figures(self) -> Figures:
        if self._figures is None:
            self._figures = self._measure()
        return self._figures

    def with_displacement(self, d: Any) -> "Share":
        """With another d, or with None to free the array when only the figures are needed."""
        return Share(d, self._measure)

    @property
    def s(self) -> Scalar:
        return self.figures().s

    @property
    def distance(self) -> Scalar:
        return self.figures().distance
