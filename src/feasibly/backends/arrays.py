"""Arrays of any library, and trees of them."""

from collections.abc import Callable
from typing import Any

#: An array of the backend at hand. The libraries share no base class, so a checker cannot tell these three apart.
Array = Any
#: A 0-d array: one number or truth value, which a compiled loop may not know yet.
Scalar = Any
#: An array whose size is set by a method's depth and not by x. It lives where scalars do.
Small = Any
Shape = tuple[int, ...]

#: Every class whose instances hold arrays, for libraries that must be told of them.
CONTAINERS: list[Any] = []


def is_array(value: Any) -> bool:
    return not isinstance(value, type) and (hasattr(value, "__array_namespace__") or hasattr(value, "__dlpack__"))


def map_arrays(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply a function to each array of a tree of tuples, and to its twins in trees of the same form."""
    if isinstance(tree, tuple):
        items = [map_arrays(function, *twins) for twins in zip(tree, *others, strict=True)]
        return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)
    return function(tree, *others) if is_array(tree) else tree
