"""Single sets that are given by their projection."""

from collections.abc import Callable
from typing import Any

from feasibly.backends.arrays import Array
from feasibly.core.vectors import safe_norm, squared_norm
from feasibly.sets.base import Family
from feasibly.sets.share import Figures, Share
from feasibly.sets.tolerance import value_share, worst_breach


class ConvexSet(Family):
    """The base class for a set of your own: define `nearest`.

    Attributes can be set once. Those that are arrays move to the backend and precision of the solve; the
    others must be hashable for JAX. For a set that is not convex, use `Projection`.

    Examples
    --------
    >>> class Constant(fs.sets.ConvexSet):
    ...     def nearest(self, x, xp):
    ...         return xp.zeros_like(x) + xp.mean(x)
    >>> Constant().project([1, 2, 6])
    array([3., 3., 3.])
    """

    _opaque = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # The sets of this package are known to work in any precision and at any point. A user's subclass is not.
        cls._opaque = cls.__dict__.get("_opaque", not cls.__module__.startswith("feasibly."))

    def nearest(self, x: Array, xp: Any) -> Array:
        """Return the point of the set nearest to x, using the array namespace `xp`. Leave x unchanged."""
        raise NotImplementedError(f"{type(self).__name__} must define nearest(self, x, xp)")

    def _nearest(self, x: Array) -> Array:
        point = self.nearest(x, self._backend.xp)
        if tuple(getattr(point, "shape", (None,))) != tuple(x.shape):
            found = getattr(point, "shape", type(point).__name__)
            raise ValueError(f"{type(self).__name__}'s projection must have x's shape {tuple(x.shape)}, not {found}")
        return self._backend.cast(point, x.dtype)

    def _share(self, x: Array, weights: Array) -> Share:
        gap = self._nearest(x) - x
        return self._weighed(weights * gap, squared_norm(self._backend, gap), weights)

    def _weighed(self, d: Array, squares: Any, weight: Array) -> Share:
        backend = self._backend

        def measure() -> Figures:
            total = backend.read(squares)
            return Figures(backend.widen(weight) * total, backend.xp.sqrt(total))

        return Share(d, measure)

    def _breach(self, x: Array, blur: Array) -> Array:
        """With no data to go by, the distance is held against the entries that the projection moves."""
        backend, xp, gap = self._backend, self._backend.xp, self._nearest(x) - x
        allowed = xp.where(self._touched(gap), blur + value_share(backend, x.dtype) * xp.abs(x), 0.0)
        return worst_breach(backend, safe_norm(backend, gap), safe_norm(backend, allowed))

    def _touched(self, gap: Array) -> Array:
        return gap != 0

    def _can_shift(self) -> bool:
        return True

    def _shifted(self, shift: Array) -> Family:
        return _Translated(self, shift)

    def _next_shift(self, x: Array, shift: Array) -> Array:
        return x + shift - self._nearest(x + shift)


class _Translated(ConvexSet):
    def __init__(self, original: ConvexSet, shift: Array) -> None:
        self.original, self.shift, self._backend = original, shift, original._backend

    def _share(self, x: Array, weights: Array) -> Share:
        return self.original._share(x + self.shift, weights)


class Projection(ConvexSet):
    """The closed set onto which a function of yours projects.

    Parameters
    ----------
    function : callable
        Takes an array of the solve's backend and returns the nearest point of the set.
    convex : bool
        Pass False if the set is not convex. It then takes no part in any proof of emptiness, and no method
        is sure to find a point of it.

    Examples
    --------
    >>> fs.sets.Projection(lambda x: np.maximum(x, 0)).contains([1, -1])
    False
    """

    _opaque = True

    def __init__(self, function: Callable[[Array], Array], *, convex: bool = True) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}")
        self.function = function
        self._convex = bool(convex)

    def nearest(self, x: Array, xp: Any) -> Array:
        # On a copy: a function that works in place would otherwise make every point look like a member.
        return self.function(x * 1)
