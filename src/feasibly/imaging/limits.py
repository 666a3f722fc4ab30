"""The range of the result."""

from typing import Any, NamedTuple

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.imaging.window import neutral
from feasibly.sets import Box


def onto_box(backend: Backend, box: Box, x: Array) -> Array:
    return box._bind(backend, tuple(x.shape), x.dtype)._nearest(x)


class Limits(NamedTuple):
    lower: Any = None  # a number, or an array that broadcasts to x
    upper: Any = None
    ceiling: float | None = None  # the top of the input's type, which is passed only if the data needs it
    is_sky: bool = False  # whether `lower` is one

    def box(self) -> Box | None:
        if self.lower is None and self.upper is None:
            return None
        return Box(neutral(self.lower) if self.is_sky else self.lower, self.upper)

    def clipped(self, backend: Backend, x: Array) -> Array:
        box = self.box()
        return x if box is None else onto_box(backend, box, x)


def as_limits(limits: Any) -> Limits:
    """Those that the user gave."""
    if not hasattr(limits, "__len__") or len(limits) != 2:
        raise ValueError(f"limits must be a pair (lower, upper), not {limits!r}")
    try:
        Box(*limits)
    except ValueError as error:
        raise ValueError(f"limits: {error}") from None
    return Limits(*limits)
