"""What every family of sets does."""

import math
from typing import Any

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import move, select_backend
from feasibly.core.checks import as_floats, as_radius, require
from feasibly.core.nodes import Node, arrays_in, attach
from feasibly.sets.share import Share
from feasibly.sets.tolerance import RTOL, blur_of


class Family(Node):
    """One or more closed sets, which are convex unless they say otherwise.

    `_bind` gives a copy that is checked against x and has its arrays on x's backend, and the other private
    methods are for that copy. A new kind needs `_share` and `_breach`. All else that a family may offer is a
    protocol, stated beside the code that asks for it.
    """

    _backend: Backend
    _size = 1
    #: Whether distances are exact. If not, a member is known only by its cuts.
    _exact = True
    #: If not, it has no valid cuts, and takes no part in a proof.
    _convex = True
    #: Whether it runs the user's code, which must see only the solve's precision and the points on its path.
    _opaque = False
    #: What a message calls its members.
    _members = ""
    #: Whether a displacement's direction is accurate however short it is. That of P x - x is not.
    _sharp = False

    def project(self, x: Any) -> Any:
        """The point of the set nearest to x, for a single set with an exact projection."""
        if self._size > 1 or not self._exact:
            raise ValueError(f"this {type(self).__name__} has no exact projection: use feasibly.project([it], x)")
        family, point = self._at(x)
        with family._backend.context():
            first = family._nearest(point)
            return family._backend.with_derivative_of(family._projected_again(first), lambda: first)

    def contains(self, x: Any, *, tol: float | None = None) -> bool:
        """Whether x is within a distance `tol` of every member, or by default meets each in its own terms."""
        family, point = self._at(x)
        backend = family._backend
        with backend.context():
            share = family._share(point, backend.full((), 1.0, backend.real_dtype(point.dtype)))
            if tol is None:
                inside = family._breach(point, blur_of(backend, point)) <= 1
            else:
                inside = share.distance <= move(backend, as_radius("tol", tol), backend.wide)
            excess = share.figures().excess
            inside = inside & (True if excess is None else excess <= RTOL)
        return inside if backend.is_traced(inside) else bool(inside)

    def _at(self, x: Any) -> tuple["Family", Array]:
        point = as_floats("x", x)
        backend = select_backend(None, [("x", point), *arrays_in(self, type(self).__name__)])
        point = move(backend, point)
        require(backend.xp.isfinite(point), "x is NaN or infinite")
        with backend.context():
            return self._bind(backend, tuple(point.shape), point.dtype), point

    def _bind(self, backend: Backend, shape: Shape, dtype: DType) -> "Family":
        return attach(backend, self, dtype)

    def _share(self, x: Array, weights: Array) -> Share:
        """`weights` is real and of x's precision: one number, or one for each member."""
        raise NotImplementedError

    def _nearest(self, x: Array) -> Array:
        return x + self._share(x, self._backend.full((), 1.0, self._backend.real_dtype(x.dtype))).d

    def _projected_again(self, point: Array) -> Array:
        """A projection carries the rounding error of what was projected, which may be far larger than itself."""
        return self._nearest(point)

    def _breach(self, x: Array, blur: Array) -> Array:
        """The worst member's violation, as a multiple of what the default tolerance allows it."""
        raise NotImplementedError

    def _radius(self, shape: Shape) -> Array:
        """A bound on |z| for the points z that are in all members."""
        return self._backend.full((), math.inf)

    def _magnitude(self) -> Array:
        """The size of data that is subtracted from x, and whose rounding error distances therefore carry."""
        return self._backend.zeros(())


def require_real(family: Family, backend: Backend, dtype: DType) -> None:
    if backend.is_complex(dtype):
        raise ValueError(f"{type(family).__name__} needs a real x, but x is complex")


def require_room(name: str, data: Array, backend: Backend, dtype: DType) -> None:
    """Insist that x is complex if data in x's own space is."""
    if backend.is_complex(data.dtype) and not backend.is_complex(dtype):
        raise ValueError(f"{name} is complex but x is real: start from a complex x, or use a Preimage")
