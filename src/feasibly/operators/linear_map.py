"""A linear map given by the user's own functions."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape, is_array
from feasibly.backends.base import Backend
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import move
from feasibly.core.checks import as_shape
from feasibly.core.nodes import Node
from feasibly.operators.base import Operator
from feasibly.operators.probing import (
    CallError,
    Domain,
    Output,
    Signature,
    call_adjoint,
    call_forward,
    find_output,
    find_signature,
)


class LinearMap(Operator):
    """A linear map from functions of yours, which take and return arrays of the solve's backend.

    On JAX they run inside the compiled loop. If JAX cannot trace them, or PyTorch cannot run them, they are
    called on the host with NumPy arrays. They may change their input, and may reuse their output.

    One call at 0 finds `output_shape`. The first use on each backend and in each precision checks that the map is
    linear and that the adjoint passes a dot test, with four calls of `forward` and at most two of `adjoint`.

    A subclass defines the methods `forward` and, optionally, `adjoint`, and calls
    ``super().__init__(input_shape=...)``. Its attributes can be set once. Those that are arrays, or tuples or
    lists of arrays, move to the backend and precision of the solve. To JAX they are arguments, whereas arrays
    that a function captures become constants of the compiled code.

    Parameters
    ----------
    forward : callable
        Takes an array of `input_shape` and returns A x. If it refuses complex arrays and returns real ones, it
        is applied to the real and imaginary parts in turn.
    adjoint : callable, optional
        Takes an array of `output_shape` and returns the adjoint under Re <a, b>. If it returns real arrays for
        complex ones, x must be real. JAX and PyTorch derive it if it is left out.
    input_shape : tuple of int

    Examples
    --------
    >>> running_sum = fs.operators.LinearMap(np.cumsum, lambda y: np.cumsum(y[::-1])[::-1], input_shape=(3,))
    >>> running_sum @ [1, 2, 3], running_sum.H @ [1, 2, 3]
    (array([1., 3., 6.]), array([6., 5., 3.]))

    >>> class Weighted(fs.operators.LinearMap):
    ...     def __init__(self, weights):
    ...         super().__init__(input_shape=weights.shape)
    ...         self.weights = weights
    ...     def forward(self, x):
    ...         return self.weights * x
    ...     def adjoint(self, y):
    ...         return self.weights * y
    >>> fs.solve([fs.sets.Hyperplanes(Weighted(np.array([2.0, 4.0])), 8)], np.zeros(2)).x.round(6)
    array([4., 2.])
    """

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array] | None = None
    _opaque = True
    _in_first_call = False

    def __init__(
        self,
        forward: Callable[[Any], Any] | None = None,
        adjoint: Callable[[Any], Any] | None = None,
        *,
        input_shape: Shape,
    ) -> None:
        self.input_shape = as_shape(input_shape)
        if not self.input_shape:
            raise ValueError("input_shape must have at least one axis")
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")
            if function is not None:
                setattr(self, name, function)
        if not hasattr(self, "forward"):
            raise TypeError(f"{type(self).__name__} needs a forward function, or a method forward(self, x)")
        if type(self) is LinearMap:  # a subclass may not have set its arrays yet
            self._portable()

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(getattr(LinearMap, name, None), property):  # which would hide the attribute
            raise AttributeError(f"LinearMap works out {name} itself: give your attribute another name")
        super().__setattr__(name, value)

    @functools.cached_property
    def _output(self) -> Output:
        if "input_shape" not in self.__dict__:
            raise TypeError(f"{type(self).__name__}.__init__ must call super().__init__(input_shape=...)")
        if self._in_first_call:
            raise ValueError("forward cannot use output_shape or shape, which are found by calling it")
        return find_output(self._replace(_in_first_call=True))

    @property
    def output_shape(self) -> Shape:  # type: ignore[override]
        """The shape of what `forward` returns."""
        return self._output.shape

    @property
    def _complex(self) -> bool:  # type: ignore[override]
        return self._output.is_complex

    def _check_input(self, shape: Shape) -> None:
        self._portable()
        super()._check_input(shape)

    def _portable(self) -> Node:
        """With its output known, since a copy that holds a compiler's placeholders cannot be called."""
        _ = self._output
        return self

    def _flatten(self) -> tuple[list[Any], Any]:
        children, (cls, names, static) = super()._flatten()
        return children, (cls, names, tuple((name, _hashable(value)) for name, value in static))

    @staticmethod
    def _unflatten(form: Any, children: Any) -> Node:
        cls, names, static = form
        plain = tuple((name, value.held if isinstance(value, _ByIdentity) else value) for name, value in static)
        return Node._unflatten((cls, names, plain), children)

    def _moved(self, backend: Backend, precision: DType) -> "LinearMap":
        def moved(value: Any) -> Any:
            if isinstance(value, tuple | list) and any(map(is_array, value)):
                items = [moved(item) for item in value]
                return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
            return move(backend, value, precision) if is_array(value) else value

        return self._replace(**{name: moved(value) for name, value in self._fields().items()})

    def _bind(self, backend: Backend, real: DType) -> Operator:
        single = backend.is_single(real)
        # Apart from the bound copy, which is not kept while JAX traces.
        signature = self._remember(("signature", backend, single), lambda: self._signature(backend, real))
        if signature is None:
            return _OnHost(backend, self._on_host(single))
        return _Bound(backend, self._moved(backend, signature.dtype(backend, False)), signature)

    def _on_host(self, single: bool) -> Any:
        return self._bound(NUMPY, np.float32 if single else np.float64)

    def _signature(self, backend: Backend, real: DType) -> Signature | None:
        """How to call the functions on the backend, or None if they have to run on the host."""
        try:
            return find_signature(self, backend, real)
        except CallError as error:
            # A callback that itself calls JAX can deadlock.
            if backend == NUMPY or backend.calls_on_device or not self._output.is_numpy or self.adjoint is None:
                raise
            try:
                self._on_host(backend.is_single(real))
            except CallError:
                raise error from error.__cause__
            return None


class _ByIdentity:
    """Hides a value from JAX, which must hash and compare whatever is not an array."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.held is self.held

    def __hash__(self) -> int:
        return id(self.held)


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


class _Bound(Operator):
    """Converts between the solve's dtypes and those that the functions take."""

    _opaque = True

    def __init__(self, backend: Backend, functions: LinearMap, signature: Signature) -> None:
        self._backend, self.functions, self.signature = backend, functions, signature
        self.input_shape, self.output_shape = functions.input_shape, functions.output_shape
        self._complex = functions._complex
        self._real_linear = signature.domain in (Domain.REAL, Domain.REAL_LINEAR)

    def _forward(self, x: Array) -> Array:
        backend, signature, is_complex = self._backend, self.signature, self._backend.is_complex(x.dtype)
        if is_complex and signature.domain is Domain.BY_PARTS:
            return backend.by_parts(self._forward, x)
        if signature.domain is Domain.REAL:
            x, is_complex = backend.cast(x, backend.real_dtype(x.dtype)), False
        image = call_forward(backend, self.functions, backend.cast(x, signature.input_dtype(backend, is_complex)))
        return backend.cast(image, _like(backend, x, signature.has_complex_image(is_complex)))

    def _adjoint(self, y: Array) -> Array:
        backend, signature, is_complex = self._backend, self.signature, self._backend.is_complex(y.dtype)
        if is_complex and signature.domain is Domain.BY_PARTS:
            return backend.by_parts(self._adjoint, y)
        complex_x = signature.has_complex_adjoint(is_complex)
        given = backend.cast(y, signature.dtype(backend, signature.has_complex_image(is_complex)))
        back = call_adjoint(backend, self.functions, given, signature.input_dtype(backend, complex_x))
        return backend.cast(back, _like(backend, y, complex_x))


class _OnHost(Operator):
    """Calls a map that is bound to NumPy."""

    _opaque = True

    def __init__(self, backend: Backend, bound: _Bound) -> None:
        self._backend, self.bound = backend, _ByIdentity(bound)
        self.input_shape, self.output_shape = bound.input_shape, bound.output_shape
        self._complex, self._real_linear = bound._complex, bound._real_linear

    def _forward(self, x: Array) -> Array:
        backend, bound = self._backend, self.bound.held
        dtype = _like(backend, x, bound.signature.has_complex_image(backend.is_complex(x.dtype)))
        image = backend.call_on_host(bound._flat_forward, backend.flat(x), self.shape[0], dtype)
        return backend.xp.reshape(image, self.output_shape)

    def _adjoint(self, y: Array) -> Array:
        backend, bound = self._backend, self.bound.held
        dtype = _like(backend, y, bound.signature.has_complex_adjoint(backend.is_complex(y.dtype)))
        back = backend.call_on_host(bound._flat_adjoint, backend.flat(y), self.shape[1], dtype)
        return backend.xp.reshape(back, self.input_shape)


def _like(backend: Backend, array: Array, is_complex: bool) -> DType:
    """A dtype of the array's precision."""
    return backend.complex_dtype(array.dtype) if is_complex else backend.real_dtype(array.dtype)
