"""{x: f(x) <= level}. A subgradient g at x gives the cut f(x) + <g, z - x> <= level."""

from collections.abc import Callable
from typing import Any

from feasibly.backends.inputs import as_number
from feasibly.backends.selector import move
from feasibly.backends.tree import Array, is_array
from feasibly.backends.vectors import dot
from feasibly.sets.base import Family, Share


def evaluate(backend: Any, function: Callable[[Array], Any], x: Array) -> Array:
    """A user's function of x as one wide number."""
    value = function(x)
    value = move(backend, value) if is_array(value) else backend.full((), value)
    if value.ndim:
        raise ValueError(f"the function must return one number, not an array of shape {tuple(value.shape)}")
    return backend.widen(value)


def slope(backend: Any, gradient: Callable[[Array], Any], x: Array) -> Array:
    """A user's gradient at x, in x's dtype."""
    value = gradient(x)
    value = move(backend, value) if is_array(value) else backend.asarray(value)
    if tuple(value.shape) != tuple(x.shape):
        raise ValueError(f"the gradient must have x's shape {tuple(x.shape)}, not {tuple(value.shape)}")
    return backend.cast(value, x.dtype)


class LevelSet(Family):
    """``function(x) <= level``, for a convex function of yours.

    It has no exact projection. Its distance is that to its cut, a lower bound, so it counts as met only if
    the function also exceeds the level by at most ``rtol * abs(level)``, where the level is not 0.

    Parameters
    ----------
    function, gradient : callable
        They take an array of the solve's backend and must leave it unchanged. `gradient` may return any
        subgradient.
    level : float

    Examples
    --------
    >>> disc = fs.sets.LevelSet(lambda x: x @ x, lambda x: 2 * x, level=1)
    >>> disc.contains([0.6, 0.6]), disc.contains([0.8, 0.8])
    (True, False)
    """

    _exact = False
    _steepness: Array | None = None  # what the excess is divided by, if not the gradient's own length

    def __init__(self, function: Callable[[Array], Any], gradient: Callable[[Array], Any], *, level: Any = 0.0) -> None:
        if not (callable(function) and callable(gradient)):
            raise TypeError("function and gradient must both be callable")
        self.function, self.gradient = function, gradient
        self.level = as_number("level", level)

    def _share(self, x: Array, weights: Array) -> Share:
        backend, xp = self._backend, self._backend.xp
        level, weight = backend.widen(self.level), backend.widen(weights)
        over = xp.maximum(evaluate(backend, self.function, x) - level, 0.0)
        # Inside the set the gradient is not needed, and may not exist.
        gradient = xp.where(over > 0, slope(backend, self.gradient, x), xp.zeros_like(x))
        length = xp.sqrt(dot(backend, gradient, gradient))
        # Above the level with no slope, the set is empty: d = 0 with s > 0 says so.
        length = xp.where(length == 0, 1.0, length)
        steepness = length if self._steepness is None else self._steepness
        d = backend.times(-weight * (over / steepness) / steepness, gradient)
        return Share(d, weight * (over / steepness) ** 2, over / length, backend.ratio(over, xp.abs(level)))

    def _steadied(self, x: Array) -> Family:
        # Divided by a length that varies, s would not be convex, and a descent on it could stall.
        gradient = slope(self._backend, self.gradient, x)
        length = self._backend.xp.sqrt(dot(self._backend, gradient, gradient))
        return self._replace(_steepness=self._backend.xp.where(length > 0, length, 1.0))
