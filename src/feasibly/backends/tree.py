"""Immutable objects that hold arrays, and walks over them. They are pytrees to JAX."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, Self

Array = Any
Shape = tuple[int, ...]


class Node:
    """An object whose attributes are set once.

    Attributes that hold arrays or nodes are its children. The others are static and must be hashable.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if sys.modules.get("jax") is not None:
            from feasibly.backends.jax_backend import register_nodes

            register_nodes(cls)
        return super().__new__(cls)

    def __init__(self) -> None:
        """Without it, `__new__` would let a subclass that has no arguments swallow any."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one to change {name}")
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: {name} cannot be deleted")

    def __getstate__(self) -> dict[str, Any]:
        return self._fields()

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(value)}" for name, value in self._fields().items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("_memo", "_children")}

    def _replace(self, **changes: Any) -> Self:
        copy = Node.__new__(type(self))
        copy.__dict__.update(self._fields(), **changes)
        return copy

    def _remember(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Compute a derived value once. Two threads may both compute it, which is harmless."""
        memo = self.__dict__.setdefault("_memo", {})
        if key not in memo:
            memo[key] = compute()
        return memo[key]

    def _portable(self) -> "Node":
        """An equivalent node that holds nothing but plain arrays, for tracing compilers."""
        return self


def _brief(value: Any) -> str:
    if is_array(value):
        return f"<array {tuple(value.shape)}>" if value.shape else str(value)
    return repr(value)


def is_array(value: Any) -> bool:
    return not isinstance(value, type) and (hasattr(value, "__array_namespace__") or hasattr(value, "__dlpack__"))


def holds_arrays(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(holds_arrays(item) for item in value)
    return isinstance(value, Node) or is_array(value)


def map_arrays(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply a function to each array of a tree of tuples, and to its twins in trees of the same form."""
    if isinstance(tree, tuple):
        items = [map_arrays(function, *twins) for twins in zip(tree, *others, strict=True)]
        return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)
    return function(tree, *others) if is_array(tree) else tree


def walk(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the path and value of all that is not a node or a sequence."""
    if isinstance(tree, Node):
        for name, value in tree._fields().items():
            yield from walk(value, f"{path}.{name}")
    elif isinstance(tree, tuple) and hasattr(tree, "_fields"):
        for name, value in zip(tree._fields, tree, strict=True):
            yield from walk(value, f"{path}.{name}")
    elif isinstance(tree, tuple | list):
        for index, value in enumerate(tree):
            yield from walk(value, f"{path}[{index}]")
    else:
        yield path, tree
