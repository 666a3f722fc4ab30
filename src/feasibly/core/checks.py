"""Turning what users pass into arrays and numbers, with errors that name the argument."""

import math
import numbers
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, Shape, is_array
from feasibly.backends.selector import Neutral, backend_of, move


def require(ok: Array, problem: str) -> None:
    """Raise `problem` with the first index at which `ok` is false. Traced values cannot be checked."""
    backend = backend_of(ok)
    if backend.is_traced(ok) or bool(backend.xp.all(ok)):
        return
    flags = backend.to_numpy(ok)
    index = tuple(int(i) for i in np.unravel_index(np.argmin(flags), flags.shape))
    raise ValueError(problem + (f" at index {index[0] if len(index) == 1 else index}" if index else ""))


def as_floats(name: str, value: Any, *, copy: bool = False) -> Array:
    """A float or complex array in the value's own library. Python numbers become neutral."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them first")
    if is_array(value) and not isinstance(value, np.ndarray | np.generic):
        backend = backend_of(value)
        xp = backend.xp
        if value.dtype in (xp.float32, xp.float64, xp.complex64, xp.complex128):
            return value * 1 if copy and not backend.compiles else value
        return xp.astype(value, xp.float32 if xp.isdtype(value.dtype, "real floating") else backend.wide)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {type(value).__name__} of dtype {array.dtype}")
    single = array.dtype.char in "efF"
    dtype = ("F" if single else "D") if array.dtype.kind == "c" else ("f" if single else "d")
    array = array.astype(dtype, order="C" if copy else "K", copy=copy)
    tied = isinstance(value, np.ndarray) and not isinstance(value, Neutral) and value.ndim > 0
    return array if tied else array.view(Neutral)


def as_data(name: str, value: Any, *, real: bool = False, infinite: bool = False) -> Array:
    """A checked copy of the value, which later changes to the original do not reach."""
    array = as_floats(name, value, copy=True)
    backend = backend_of(array)
    if real and backend.is_complex(array.dtype):
        raise ValueError(f"{name} must be real, not complex")
    require(~backend.xp.isnan(array), f"{name} is NaN")
    if not infinite:
        require(backend.xp.isfinite(array), f"{name} is infinite")
    return array


def as_number(name: str, value: Any) -> Array:
    array = as_data(name, value, real=True)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {tuple(array.shape)}")
    return array


def as_radius(name: str, value: Any, *, single: bool = True) -> Array:
    array = as_number(name, value) if single else as_data(name, value, real=True, infinite=True)
    require(array >= 0, f"{name} is negative")
    return array


def as_mask(name: str, value: Any) -> Array:
    array = as_data(name, value, real=True)
    if math.prod(array.shape):  # 0 and 255 will do, but shades between would be a guess
        require((array == 0) | (array == backend_of(array).xp.max(array)), f"{name} is neither true nor false")
    return array != 0


def _opened(bound: Any, infinity: float) -> Any:
    """The bound with infinity for None, which may stand for all of it or for single entries."""
    if isinstance(bound, np.ndarray) and bound.dtype == object:
        bound = bound.tolist()
    if isinstance(bound, list | tuple):
        return [_opened(item, infinity) for item in bound]
    return infinity if bound is None else bound


def as_bounds(lower: Any, upper: Any) -> tuple[Array, Array]:
    low = as_data("lower", _opened(lower, -math.inf), real=True, infinite=True)
    high = as_data("upper", _opened(upper, math.inf), real=True, infinite=True)
    require(low < math.inf, "lower is +inf")
    require(high > -math.inf, "upper is -inf")
    try:
        np.broadcast_shapes(tuple(low.shape), tuple(high.shape))
    except ValueError:
        raise ValueError(f"lower has shape {tuple(low.shape)} but upper has {tuple(high.shape)}") from None
    backend = backend_of(high if isinstance(low, np.ndarray) else low)
    require(move(backend, low) <= move(backend, high), "lower is above upper")
    return low, high


def check_fits(name: str, array: Array, shape: Shape, target: str = "x") -> None:
    """Insist that the array broadcasts to the shape."""
    given = tuple(array.shape)
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} has shape {given}, which does not fit {target}, of shape {shape}")


def as_count(name: str, value: Any, least: int = 1) -> int:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def as_between(name: str, value: Any, above: float, below: float) -> float:
    if not isinstance(value, numbers.Real) or not above < float(value) < below:
        raise ValueError(f"{name} must lie strictly between {above:g} and {below:g}, not {value!r}")
    return float(value)


def as_shape(value: Any) -> Shape:
    sizes = (value,) if isinstance(value, numbers.Real) else tuple(value)
    return tuple(as_count("each size in shape", size) for size in sizes)


def as_axes(axes: Any, ndim: int) -> Shape:
    """Sorted axes counted from 0; all of them for None."""
    try:
        return tuple(sorted(np.lib.array_utils.normalize_axis_tuple(range(ndim) if axes is None else axes, ndim)))
    except (ValueError, TypeError):
        raise ValueError(f"axes {axes!r} do not fit an array of {ndim} dimensions") from None
