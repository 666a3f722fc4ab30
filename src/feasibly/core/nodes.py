"""Immutable objects that hold arrays, and walks over them. They are pytrees to JAX."""

from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

from feasibly.backends.arrays import CONTAINERS, Array, DType, is_array, map_arrays
from feasibly.backends.base import Backend
from feasibly.backends.selector import announce_containers, move

AnyNode = TypeVar("AnyNode", bound="Node")


class Node:
    """An object whose attributes are set once.

    Attributes that hold arrays or nodes are its children. The others are static and must be hashable.
    """

    def __init_subclass__(cls) -> None:
        CONTAINERS.append(cls)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        announce_containers()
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

    def _flatten(self) -> tuple[list[Any], Any]:
        node = self._portable()
        fields = node._fields()
        # JAX rebuilds trees around placeholders, which must flatten to the same form again.
        names = node.__dict__.get("_children") or tuple(name for name in fields if _holds_arrays(fields[name]))
        static = tuple((name, value) for name, value in fields.items() if name not in names)
        return [fields[name] for name in names], (type(node), names, static)

    @staticmethod
    def _unflatten(form: Any, children: Any) -> "Node":
        cls, names, static = form
        node = object.__new__(cls)
        node.__dict__.update(static, _children=names, **dict(zip(names, children, strict=True)))
        return node


def _brief(value: Any) -> str:
    if is_array(value):
        return f"<array {tuple(value.shape)}>" if value.shape else str(value)
    return repr(value)


def _holds_arrays(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(_holds_arrays(item) for item in value)
    return isinstance(value, Node) or is_array(value)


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


def arrays_in(tree: Any, label: str) -> list[tuple[str, Array]]:
    return [(path.replace("._", "."), value) for path, value in walk(tree, label) if is_array(value)]


def attach(backend: Backend, node: AnyNode, precision: DType, **changes: Any) -> AnyNode:
    """A copy of a node that computes on the backend, with its arrays moved there."""
    fields = {name: value for name, value in node._fields().items() if name not in changes}
    moved = map_arrays(lambda array: move(backend, array, precision), tuple(fields.values()))
    return node._replace(**{**dict(zip(fields, moved, strict=True)), **changes, "_backend": backend})
