"""{x: f(x) <= level}. A subgradient g at x gives the cut f(x) + <g, z - x> <= level."""

from collections.abc import Callable
from typing import Any

from feasibly.backends.arrays import Array, is_array
from feasibly.backends.selector import move
from feasibly.core.checks import as_number
from feasibly.core.vectors import dot
from feasibly.sets.base import Family
from feasibly.sets.cuts import Cut, Tilt, sum_error
from feasibly.sets.share import Share
from feasibly.sets.stretching import stretched_share
from feasibly.sets.tolerance import size_share, value_share, worst_breach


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

    It has no exact projection. Its distance is that to its cut, a lower bound, so the function itself is
    judged too: it may exceed a level that is not 0 by at most ``rtol * abs(level)``.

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
    _opaque = True
    _steepness: Array | None = None  # what the excess is divided by, if not the gradient's own length

    def __init__(self, function: Callable[[Array], Any], gradient: Callable[[Array], Any], *, level: Any = 0.0) -> None:
        if not (callable(function) and callable(gradient)):
            raise TypeError("function and gradient must both be callable")
        self.function, self.gradient = function, gradient
        self.level = as_number("level", level)

    def _violation(self, x: Array) -> tuple[Array, Array]:
        """How far the function is above the level, and its gradient if it is."""
        backend, xp = self._backend, self._backend.xp
        over = xp.maximum(evaluate(backend, self.function, x) - backend.widen(self.level), 0.0)
        # Inside the set the gradient is not needed, and may not exist.
        return over, xp.where(over > 0, slope(backend, self.gradient, x), xp.zeros_like(x))

    def _allowance(self, x: Array, gradient: Array, blur: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        # Neither the function's terms nor their rounding can be seen, so those of its tangent stand in.
        moved = dot(backend, xp.abs(gradient), blur + value_share(backend, x.dtype) * xp.abs(x))
        return size_share(backend, x.dtype) * xp.abs(backend.widen(self.level)) + moved

    def _breach(self, x: Array, blur: Array) -> Array:
        over, gradient = self._violation(x)
        allowed = self._allowance(x, gradient, blur)
        return worst_breach(self._backend, over, self._backend.xp.where(allowed < self._backend.xp.inf, allowed, 0.0))

    def _cut(self, x: Array, weights: Array, stretch: Array, blur: Array) -> Cut:
        backend, (over, gradient) = self._backend, self._violation(x)
        factor = backend.ratio(stretched_share(self, x, weights, stretch).s, over)
        normal, error = backend.times(factor, gradient), sum_error(backend, x.dtype, 64)
        limit = factor * (self._allowance(x, gradient, blur) - (1 - error) * over)
        return Cut(normal, limit, Tilt(error * backend.xp.abs(normal), backend.zeros(())))

    def _share(self, x: Array, weights: Array) -> Share:
        backend, xp = self._backend, self._backend.xp
        level, weight, (over, gradient) = backend.widen(self.level), backend.widen(weights), self._violation(x)
        length = xp.sqrt(dot(backend, gradient, gradient))
        # Above the level with no slope, the set is empty: d = 0 with s > 0 says so.
        length = xp.where(length == 0, 1.0, length)
        steepness = length if self._steepness is None else self._steepness
        d = backend.times(-weight * (over / steepness) / steepness, gradient)
        return Share.of(backend, d, weight * (over / steepness) ** 2, over / length, backend.ratio(over, xp.abs(level)))

    def _steadied(self, x: Array) -> Family:
        # Divided by a length that varies, s would not be convex, and a descent on it could stall.
        gradient = slope(self._backend, self.gradient, x)
        length = self._backend.xp.sqrt(dot(self._backend, gradient, gradient))
        return self._replace(_steepness=self._backend.xp.where(length > 0, length, 1.0))
