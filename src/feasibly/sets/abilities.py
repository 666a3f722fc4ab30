"""What only some families can do, where several layers ask for it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeGuard, TypeVar, runtime_checkable

from feasibly.backends.arrays import Array
from feasibly.operators.base import Operator

Ability = TypeVar("Ability")
_known: dict[tuple[type, Any], bool] = {}


def has(family: Any, ability: Callable[..., Ability]) -> TypeGuard[Ability]:
    """`isinstance` for a protocol, remembered by class: the check itself takes as long as a small pass."""
    key = type(family), ability
    if key not in _known:
        _known[key] = isinstance(family, ability)  # type: ignore[arg-type]
    return _known[key]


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
class Steadiable(Protocol):
    def _steadied(self, x: Array) -> Any:
        """The family with its scale fixed as at x, where that would otherwise change from pass to pass."""


def steadied(family: Any, x: Array) -> Any:
    return family._steadied(x) if has(family, Steadiable) else family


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
