"""The sets that a recovered image lies in."""

import dataclasses
from typing import Any, Protocol

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import backend_of, to_host
from feasibly.imaging.limits import Limits
from feasibly.imaging.window import Embedding, Window, neutral
from feasibly.operators import Mask
from feasibly.operators.base import Operator
from feasibly.operators.foreign import holds_foreign
from feasibly.sets import Ball, KnownValues, Preimage, TotalVariationBall
from feasibly.sets.base import Family


class SetsOfResult(Protocol):
    """What a result keeps in order to hand over its sets."""

    @property
    def is_opaque(self) -> bool:
        """Whether they hold a user's functions."""

    def of_image(self) -> "Constraints": ...


@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """The data's set, the bound on total variation, the limits and the user's sets, as sets of the unknowns."""

    A: Operator | None  # None if the trusted samples are pixels, which are kept exactly
    y: Array
    trusted: Array | None  # None stands for all samples
    radius: float
    bound: float
    axes: Shape
    limits: Limits
    sets: tuple[Family, ...]  # they know only the image
    window: Window = dataclasses.field(default_factory=Window)
    unknowns: Array | None = None  # as they were recovered, if they have margins

    @property
    def is_opaque(self) -> bool:
        return (self.A is not None and holds_foreign(self.A)) or any(family._opaque for family in self.sets)

    def data_set(self) -> Family:
        if self.A is None:
            return KnownValues(self.trusted, self.y)
        if self.trusted is None:
            return Preimage(self.A, Ball(self.radius, center=self.y))
        center = backend_of(self.y).xp.where(self.trusted, self.y, 0.0)
        return Preimage(Mask(self.trusted) @ self.A, Ball(self.radius, center=center))

    def families(self) -> list[Family]:
        box, variation = self.limits.box(), TotalVariationBall(self.bound, axes=self.axes)
        return [self.data_set(), variation, *([] if box is None else [box]), *self.window.onto_unknowns(self.sets)]

    def of_image(self) -> "Constraints":
        """The same as sets of the image alone. What the margins add to the data is held at its recovered value."""
        backend, window, A, y, trusted = backend_of(self.y), self.window, self.A, self.y, self.trusted
        if window == Window():
            return self
        shape = tuple(y.shape) if A is None else A.input_shape

        def cropped(limit: Any) -> Any:
            if not np.ndim(limit):
                return limit
            return neutral(np.asarray(window.show(NUMPY, np.broadcast_to(_on_host(limit), shape))))

        if A is None:
            y, trusted = window.show(backend, y), None if trusted is None else window.show(backend, trusted)
        else:
            embedding = Embedding(window, shape)
            if self.unknowns is not None:
                y = y - A @ (self.unknowns - embedding @ (embedding.H @ self.unknowns))
            A = A @ embedding
        limits = Limits(cropped(self.limits.lower), cropped(self.limits.upper))
        axes = tuple(axis - window.colour for axis in self.axes)
        return Constraints(A, y, trusted, self.radius, self.bound, axes, limits, self.sets)


def _on_host(limit: Any) -> np.ndarray:
    return np.asarray(limit) if isinstance(limit, list | tuple) else to_host(limit)
