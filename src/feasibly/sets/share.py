"""A family's part of a pass."""

from typing import NamedTuple

from feasibly.backends.arrays import Array, Scalar


class Share(NamedTuple):
    """The gradient of s is -2 d, and every member z has <d, z - x> >= s."""

    d: Array  # a new array, which the caller may overwrite
    s: Scalar
    distance: Scalar  # the largest
    excess: Scalar | None = None  # without an exact projection: the violation as a share of the set's size
    plain: tuple[Scalar, Scalar] | None = None  # if distances were stretched: s without that, and the largest with it
