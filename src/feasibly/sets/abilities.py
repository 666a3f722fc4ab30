"""What only some bound families can do. Whoever needs an ability asks for it with `isinstance`."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from feasibly.backends.arrays import Array
from feasibly.operators.base import Operator
from feasibly.sets.cuts import Tilt


class Rows(NamedTuple):
    """lower <= A z <= upper, as the user gave them."""

    A: Operator
    lower: Array
    upper: Array


@runtime_checkable
class Enclosed(Protocol):
    def _enclosure(self) -> tuple[Array, Array]:
        """Bounds on the entries of every real point of the family. They broadcast to x."""


@runtime_checkable
class Supported(Protocol):
    def _support(self, x: Array, weights: Array, normal: Array, tilt: Tilt, blur: Array) -> Array:
        """A bound on <n, z - x> for all z within the blur of the family, and all n within the tilt of the normal."""


@runtime_checkable
class Refinable(Protocol):
    """Its displacement near the end can be freed of rounding error that would drown out finer sets."""

    def _refinement(self, x: Array, blur: Array) -> Any:
        """Arrays for `_refined`, to be used near x."""

    def _refined(self, refinement: Any) -> Any:
        """The family with the refinement."""


@runtime_checkable
class Rowwise(Protocol):
    def _rows(self) -> Rows | None:
        """Inequalities that all its points meet, if it has such. This one is asked of a family before binding."""


@runtime_checkable
class Linear(Protocol):
    """Its share of s is a sum over the entries of A x."""

    A: Operator

    def _row_curvatures(self, weights: Array, stretch: Array) -> Array:
        """The weights of the squared changes of A x in s."""
