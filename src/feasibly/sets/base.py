"""What every family of sets does."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from feasibly.backends.arrays import Array, Shape
from feasibly.backends.base import Backend
from feasibly.backends.selector import move, select_backend
from feasibly.core.checks import as_floats, as_radius, require
from feasibly.core.nodes import Node, arrays_in, attach
from feasibly.core.vectors import dot, norm, safe_norm
from feasibly.sets.abilities import Supported
from feasibly.sets.cuts import Cut, Tilt, no_tilt
from feasibly.sets.tolerance import RTOL, blur_of


class Share(NamedTuple):
    """A family's part of a pass. The gradient of s is -2 d, and every member z has <d, z - x> >= s."""

    d: Array  # a new array, which the caller may overwrite
    s: Array
    distance: Array  # the largest
    excess: Array | None = None  # without an exact projection: the violation as a share of the set's size
    plain: tuple[Array, Array] | None = None  # if distances were stretched: s without that, and the largest with it


class Family(Node):
    """One or more closed sets, which are convex unless they say otherwise.

    `_bind` gives a copy that is checked against x and has its arrays on x's backend. The other private
    methods are for that copy, except `_block`.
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
            inside = inside & (True if share.excess is None else share.excess <= RTOL)
        return inside if backend.is_traced(inside) else bool(inside)

    def _at(self, x: Any) -> tuple["Family", Array]:
        point = as_floats("x", x)
        backend = select_backend(None, [("x", point), *arrays_in(self, type(self).__name__)])
        point = move(backend, point)
        require(backend.xp.isfinite(point), "x is NaN or infinite")
        with backend.context():
            return self._bind(backend, tuple(point.shape), point.dtype), point

    def _bind(self, backend: Backend, shape: Shape, dtype: Any) -> "Family":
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

    def _stretch(self, units: Array) -> Array:
        """Factors that turn distances into about those in a space where x is counted in `units`."""
        return 1 / self._backend.xp.max(units)

    def _stretched_share(self, x: Array, weights: Array, stretch: Array) -> Share:
        """The share of a pass in which distances count `stretch` times."""
        share, wide = self._share(x, weights), self._backend.widen(stretch)
        plain = share.s, wide * share.distance
        return share._replace(d=stretch * share.d * stretch, s=wide * share.s * wide, plain=plain)

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        """The share's cut, loosened so that it holds all points within the blur of the family."""
        backend, share = self._backend, self._stretched_share(x, weights, stretch)
        if isinstance(self, Supported):
            tilt = no_tilt(backend, x)
            return Cut(-share.d, self._support(x, weights, -share.d, tilt, blur), tilt)
        # All that is known is a projection, which is taken to be as exact as rounding allows.
        size = norm(backend, x) + self._magnitude() + share.distance
        error, length = 8 * backend.eps(x.dtype) * size * max(x.shape, default=1) ** 0.5, norm(backend, share.d)
        weight = backend.ratio(length, share.distance)
        limit = length * (2 * error + safe_norm(backend, blur)) - share.s
        return Cut(-share.d, limit, Tilt(no_tilt(backend, x).entrywise, weight * error))

    def _radius(self, shape: Shape) -> Array:
        """A bound on |z| for the points z that are in all members."""
        return self._backend.full((), math.inf)

    def _magnitude(self) -> Array:
        """The size of data that is subtracted from x, and whose rounding error distances therefore carry."""
        return self._backend.zeros(())

    def _excess(self, x: Array, share: Share) -> Array:
        """How far outside x is, as a share of the set's size; 0 if the set has none."""
        return self._backend.ratio(share.distance, norm(self._backend, x)) if share.excess is None else share.excess

    def _block(self, index: int, count: int) -> "tuple[Family | None, Any] | None":
        """One of `count` interleaved groups of members (None if empty) and their numbers, if they come apart."""
        return None

    def _scalings(self, x: Array, weights: Array, power: int) -> tuple[Array, Array]:
        """The weights and the divisor of d for SART (power 1) or DROP (power 0); by default Cimmino's."""
        return weights, self._backend.xp.sum(weights) * (1 if weights.ndim else self._size)

    def _steadied(self, x: Array) -> "Family":
        """The family with its scale fixed as at x, if that would otherwise change from pass to pass."""
        return self

    def _can_shift(self) -> bool:
        return False

    def _shifted(self, shift: Array) -> "Family":
        """The family moved against its correction, in the sense of Dykstra's method."""
        raise NotImplementedError

    def _next_shift(self, x: Array, shift: Array) -> Array:
        """The correction, in x's units, that x leaves against the shifted family. The first is a 0-d zero."""
        raise NotImplementedError

    def _sweep(self, x: Array, order: Array, relaxation: float, reflect: bool) -> tuple[Array, Array]:
        """Project onto the members in `order`, skipping -1. Returns the point and which turns moved it.

        With `reflect`, slabs take the step of ART3. This version serves a single set.
        """
        backend = self._backend
        share = self._share(x, backend.full((), 1.0, backend.real_dtype(x.dtype)))
        wanted = backend.xp.any(order >= 0)
        factor = relaxation * backend.ratio(share.s, dot(backend, share.d, share.d))
        return x + backend.times(backend.xp.where(wanted, factor, 0.0), share.d), (order >= 0) & (share.s > 0)


def sweep_members(
    backend: Backend, step: Callable[[Array, Array], Array], x: Array, order: Array
) -> tuple[Array, Array]:
    """Add `step(member, x)` to x for each member in `order` but -1."""
    xp = backend.xp

    def visit(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        member = backend.row(order, turn)
        change = step(xp.maximum(member, 0), state[0]) * backend.cast(member >= 0, x.dtype)
        return state[0] + change, backend.set_row(state[1], turn, xp.any(change != 0))

    return backend.fori(order.shape[0], visit, (x, backend.zeros(order.shape, xp.bool)))


def require_real(family: Family, backend: Backend, dtype: Any) -> None:
    if backend.is_complex(dtype):
        raise ValueError(f"{type(family).__name__} needs a real x, but x is complex")


def require_room(name: str, data: Array, backend: Backend, dtype: Any) -> None:
    """Insist that x is complex if data in x's own space is."""
    if backend.is_complex(data.dtype) and not backend.is_complex(dtype):
        raise ValueError(f"{name} is complex but x is real: start from a complex x, or use a Preimage")
