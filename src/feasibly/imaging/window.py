"""The part of a recipe's unknowns that is the user's image."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import Neutral
from feasibly.core.nodes import attach
from feasibly.operators.base import Operator
from feasibly.sets.abilities import steadied
from feasibly.sets.base import Family
from feasibly.sets.cuts import Cut, cut_of
from feasibly.sets.share import Share


def neutral(array: np.ndarray) -> np.ndarray:
    """A host array that a solve may move to any backend."""
    return array.view(Neutral)


def margins_of(psf: np.ndarray, ndim: int) -> tuple[tuple[int, int], ...]:
    """How far beyond an image with this many axes the scene is seen, before and after each."""
    return ((0, 0),) * (ndim - psf.ndim) + tuple((width - 1 - width // 2, width // 2) for width in psf.shape)


def middle(sizes: Shape, side: int) -> tuple[slice, ...]:
    """The central part of axes of these sizes, no longer than the side."""
    return tuple(slice(max(size - side, 0) // 2, min((size + side) // 2, size)) for size in sizes)


class Window(NamedTuple):
    """Unknowns may have margins around the image, and colour first where the image has it last."""

    margins: tuple[tuple[int, int], ...] = ()  # one pair for each of the last axes
    colour: bool = False
    middle_plane: bool = False  # whether only that is shown of a stack

    def show(self, backend: Backend, x: Array) -> Array:
        x = x[x.shape[0] // 2, ...] if self.middle_plane else x
        sizes = x.shape[x.ndim - len(self.margins) :]
        x = x[(..., *(slice(a, size - b) for (a, b), size in zip(self.margins, sizes, strict=True)))]
        return backend.xp.moveaxis(x, 0, -1) if self.colour else x

    def embed(self, backend: Backend, image: Array) -> Array:
        """The adjoint of `show`."""
        x = backend.xp.moveaxis(image, -1, 0) if self.colour else image
        for axis, margin in enumerate(self.margins, x.ndim - len(self.margins)):
            x = backend.pad(x, axis, *margin)
        return x

    def shown_shape(self, shape: Shape) -> Shape:
        return self.show(NUMPY, np.broadcast_to(0.0, shape)).shape

    def onto_unknowns(self, sets: Iterable[Family]) -> list[Family]:
        """Sets of the image as sets of the unknowns."""
        return [family if self == Window() else Windowed(family, self) for family in sets]


class Embedding(Operator):
    """From the image to unknowns of this shape, with zeros in their margins."""

    def __init__(self, window: Window, shape: Shape) -> None:
        self.window, self.input_shape, self.output_shape = window, window.shown_shape(shape), shape

    def _forward(self, x: Array) -> Array:
        return self.window.embed(self._backend, x) * 1

    def _adjoint(self, y: Array) -> Array:
        return self.window.show(self._backend, y) * 1

    def _norm_squared(self, real: Any) -> Array:
        return self._backend.full((), 1.0)

    def _entrywise(self, power: float, real: Any) -> Operator:
        return self


class Windowed(Family):
    """A user's family, which knows only the image, as a family of the unknowns. Distances carry over."""

    def __init__(self, family: Family, window: Window) -> None:
        self.family, self.window = family, window
        self._size, self._exact, self._sharp = family._size, family._exact, family._sharp
        self._convex, self._opaque = family._convex, family._opaque

    def _bind(self, backend: Backend, shape: Shape, dtype: Any) -> Family:
        return attach(backend, self, dtype, family=self.family._bind(backend, self.window.shown_shape(shape), dtype))

    def _share(self, x: Array, weights: Array) -> Share:
        share = self.family._share(self.window.show(self._backend, x) * 1, weights)
        return share.with_displacement(self.window.embed(self._backend, share.d) * 1)

    def _breach(self, x: Array, blur: Array) -> Array:
        return self.family._breach(*(self.window.show(self._backend, array) * 1 for array in (x, blur)))

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        backend, window = self._backend, self.window
        image, blur = window.show(backend, x) * 1, window.show(backend, blur) * 1
        cut = cut_of(self.family, image, weights, stretch, blur)
        entrywise = window.embed(backend, cut.tilt.entrywise + 0 * blur)
        return cut._replace(normal=window.embed(backend, cut.normal), tilt=cut.tilt._replace(entrywise=entrywise))

    def _magnitude(self) -> Array:
        return self.family._magnitude()

    def _steadied(self, x: Array) -> Family:
        return self._replace(family=steadied(self.family, self.window.show(self._backend, x)))
