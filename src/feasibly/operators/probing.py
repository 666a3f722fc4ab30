"""Calling a user's linear functions, and finding by trial which arrays they take and whether they are right."""

import contextlib
import enum
import functools
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, DType, Shape, is_array
from feasibly.backends.base import Backend
from feasibly.backends.selector import backend_of, imported_backends, move
from feasibly.core.nodes import arrays_in
from feasibly.core.vectors import safe_norm
from feasibly.operators.dot_test import DotTest, random_array

#: A `LinearMap`, whose module imports this one.
Functions = Any

# Relative. It leaves room for functions that compute in single precision, whatever they are given.
_LINEAR_TOLERANCE = 1e-4
# One is negative, to catch abs and clipping, and their sum is not 1, to catch an offset.
_MIX = 0.75, -1.5


class CallError(ValueError):
    """A function raised an exception on an array of some library and dtype."""


class _ResultError(ValueError):
    """A function returned what no other library or dtype would mend."""


class Output(NamedTuple):
    """What `forward` returns for a real x."""

    shape: Shape
    is_complex: bool
    is_numpy: bool


class Domain(enum.Enum):
    """What the functions do with a complex x."""

    COMPLEX = enum.auto()  # they are linear over the complex numbers
    BY_PARTS = enum.auto()  # they are real and refuse it, so they get its two parts in turn
    REAL = enum.auto()  # it is not meant: forward ignores the imaginary part, or the adjoint is real
    REAL_LINEAR = enum.auto()  # they mix its parts, as a conjugate does


class Signature(NamedTuple):
    """The dtypes that the functions take and return on one backend."""

    single: bool
    needs_complex: bool  # forward refuses real dtypes
    complex_output: bool  # for a real x
    real_output: bool = False  # even for a complex x
    domain: Domain = Domain.COMPLEX

    def dtype(self, backend: Backend, is_complex: bool) -> DType:
        real = backend.xp.float32 if self.single else backend.xp.float64
        return backend.complex_dtype(real) if is_complex else real

    def input_dtype(self, backend: Backend, complex_x: bool) -> DType:
        return self.dtype(backend, complex_x or self.needs_complex)

    def has_complex_image(self, complex_x: bool) -> bool:
        return self.complex_output or (complex_x and self.domain is not Domain.REAL and not self.real_output)

    def has_complex_adjoint(self, complex_y: bool) -> bool:
        return self.domain is not Domain.REAL and (
            complex_y or self.complex_output or self.domain is Domain.REAL_LINEAR
        )


def _copy(backend: Backend, array: Array) -> Array:
    """In C order. It keeps a function that works in place, or reuses its output, away from our arrays."""
    return backend.xp.reshape(backend.flat(array) * 1, tuple(array.shape))


def _as_result(name: str, result: Any) -> Array:
    if not is_array(result):
        raise _ResultError(f"{name} must return an array, not {type(result).__name__}")
    if not backend_of(result).xp.isdtype(result.dtype, ("real floating", "complex floating")):
        raise _ResultError(f"{name} must return floating-point numbers, not {result.dtype}")
    return np.asarray(result) if isinstance(result, np.ndarray) else result  # a matrix cannot be flattened


def _call(backend: Backend, name: str, function: Callable[[Array], Any], given: Array, shape: Shape) -> Array:
    result = _as_result(name, function(_copy(backend, given)))
    if tuple(result.shape) != shape:
        due = "input_shape is" if name == "adjoint" else "for x = 0 it returned"
        raise _ResultError(f"{name} returned shape {tuple(result.shape)}, but {due} {shape}")
    return _copy(backend, move(backend, result, given.dtype))


def call_forward(backend: Backend, functions: Functions, x: Array) -> Array:
    return _call(backend, "forward", functions.forward, x, functions.output_shape)


def call_adjoint(backend: Backend, functions: Functions, y: Array, dtype: DType) -> Array:
    """`dtype` is that of x, at which a missing adjoint is derived."""

    def derive() -> Callable[[Array], Array]:
        # The copy is for a forward that works in place, which PyTorch does not allow on the variable itself.
        return backend.adjoint_of(lambda x: functions.forward(x * 1), functions.input_shape, dtype)

    adjoint = functions.adjoint
    if adjoint is None:
        adjoint = derive() if backend.compiles else functions._remember(("adjoint", backend.is_complex(dtype)), derive)
    return _call(backend, "adjoint", adjoint, y, functions.input_shape)


@contextlib.contextmanager
def _trial(name: str, backend: Backend, dtype: DType) -> Iterator[None]:
    """Turn a function's refusal of an array into a `CallError`. Dropping an imaginary part with a warning is one."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", category=np.exceptions.ComplexWarning)
            warnings.filterwarnings("error", message="Casting complex values to real")
            yield
    except (_ResultError, MemoryError):
        raise
    except Exception as error:
        gist = str(error).partition("\n")[0]
        kind = str(getattr(dtype, "__name__", dtype)).rpartition(".")[2]
        raise CallError(
            f"{name} failed on a {kind} array of {backend.name} ({type(error).__name__}: {gist})"
        ) from error


def _candidates(backend: Backend, single: bool) -> Iterator[Signature]:
    """The dtypes to offer `forward` for a real x, the cheapest first."""
    precisions = [True] if backend.is_single(backend.wide) else [single, not single]
    for needs_complex, precision in itertools.product((False, True), precisions):
        yield Signature(precision, needs_complex, complex_output=False)


def _captured(function: Any) -> list[Any]:
    """The values that a function refers to."""
    if isinstance(function, functools.partial):
        return [*function.args, *function.keywords.values(), *_captured(function.func)]
    try:
        variables = inspect.getclosurevars(function)
    except (TypeError, ValueError):
        return []
    return [*variables.nonlocals.values(), *variables.globals.values(), *(function.__defaults__ or ())]


def _likely_backends(functions: Functions) -> Iterator[Backend]:
    """Those of the arrays that the map holds or captures, then all others that are in use."""
    arrays = [array for _, array in arrays_in(functions, "")] + _captured(functions.forward)
    owners = [
        backend_of(array) for array in arrays if is_array(array) and not isinstance(array, np.ndarray | np.generic)
    ]
    seen = set()
    for backend in itertools.chain(owners, imported_backends()):
        if backend not in seen:
            seen.add(backend)
            yield backend


def _require_finite(array: Array, where: str) -> None:
    backend = backend_of(array)
    if not backend.is_traced(array) and not backend.xp.all(backend.xp.isfinite(array)):
        raise _ResultError(f"forward returns NaN or infinity for {where}")


def _output_of(result: Array) -> Output:
    backend, shape = backend_of(result), tuple(result.shape)
    if not shape or not math.prod(shape):
        raise ValueError(f"forward must return an array with at least one axis and one entry, not of shape {shape}")
    _require_finite(result, "x = 0")
    if not backend.is_traced(result) and backend.xp.any(result != 0):
        raise ValueError("forward is not linear: it does not map 0 to 0. If it is affine, move its offset to the data")
    return Output(shape, backend.is_complex(result.dtype), isinstance(result, np.ndarray))


def find_output(functions: Functions) -> Output:
    """From one call at 0. The solve's backend is not known yet, so each likely one is tried until a call returns."""
    errors = []
    for backend in _likely_backends(functions):
        for signature in _candidates(backend, single=False):
            dtype = signature.input_dtype(backend, False)
            with backend.context(), backend.eagerly():
                try:
                    with _trial("forward", backend, dtype):
                        result = functions._moved(backend, dtype).forward(backend.zeros(functions.input_shape, dtype))
                except CallError as error:
                    errors.append(error)
                    continue
                return _output_of(_as_result("forward", result))
    raise ValueError(
        f"{errors[0]}, and on every other dtype and imported library: check it, and input_shape={functions.input_shape}"
    ) from errors[0].__cause__


def _probed_forward(functions: Functions, x: Array) -> tuple[Array, Array]:
    """A x, and an array of the dtype in which it was returned."""
    backend, dtypes = backend_of(x), []

    def forward(given: Array) -> Array:
        result = _as_result("forward", functions.forward(given))
        dtypes.append(backend.xp.float32 if backend_of(result).is_single(result.dtype) else x.dtype)
        return result

    return _call(backend, "forward", forward, x, functions.output_shape), backend.zeros((1,), dtypes[0])


def _probed_adjoint(functions: Functions, y: Array, like: Array) -> Array:
    return call_adjoint(backend_of(y), functions, y, like.dtype)


class _Probe:
    """The checks of a map on one backend, in a dtype that `forward` takes. They compile as the solve will."""

    def __init__(self, functions: Functions, backend: Backend, signature: Signature) -> None:
        real = signature.dtype(backend, False)
        self.backend, self.functions = backend, functions._moved(backend, real)
        self.signature = signature._replace(complex_output=functions._complex)
        self.a, self.b = (random_array(backend, seed, functions.input_shape, real) for seed in (1, 2))
        self.image_a = self.forward(self.a)
        #: Whether the result is no more precise than single.
        self.single = backend.is_single(self._returned)

    def forward(self, x: Array) -> Array:
        backend = self.backend
        dtype = self.signature.input_dtype(backend, backend.is_complex(x.dtype))
        with _trial("forward", backend, dtype):
            image, like = backend.jit(_probed_forward)(self.functions, backend.cast(x, dtype))
        self._returned = like.dtype
        return image

    def dot_test(self, image: Array, complex_x: bool) -> DotTest:
        backend = self.backend
        like = backend.zeros((1,), self.signature.input_dtype(backend, complex_x))
        name = "adjoint" if self.functions.adjoint is not None else "no adjoint was given, and deriving it from forward"

        def adjoint(y: Array) -> Array:
            with _trial(name, backend, y.dtype):
                return backend.jit(_probed_adjoint)(self.functions, y, like)

        return DotTest(backend, adjoint, image)

    def require(self, test: DotTest, x: Array, image: Array) -> None:
        test.require(x, image, "adjoint" if self.functions.adjoint is not None else "the derivative of forward")

    def agree(self, found: Array, *terms: Array) -> bool:
        """Whether an array is the sum of the terms, but for rounding."""
        gap, *sizes = (float(safe_norm(self.backend, part)) for part in (found - sum(terms[1:], terms[0]), *terms))
        return gap <= _LINEAR_TOLERANCE * sum(sizes)

    def check_linear(self) -> Array:
        """Return A b."""
        image_b, mixed = self.forward(self.b), self.forward(_MIX[0] * self.a + _MIX[1] * self.b)
        for image in (self.image_a, image_b, mixed):
            _require_finite(image, "a random x with entries of both signs")
        if not self.backend.is_traced(mixed) and not self.agree(mixed, _MIX[0] * self.image_a, _MIX[1] * image_b):
            raise ValueError(
                "forward is not linear: forward(s a + t b) differs from s forward(a) + t forward(b) for random a and "
                "b. Look for abs, clipping, normalising, rounding or added noise"
            )
        return image_b

    def run(self) -> Signature:
        backend, signature, image_a = self.backend, self.signature, self.image_a
        image_b = self.check_linear()
        complex_dtype = signature.dtype(backend, True)
        a, b, parts_a, parts_b = (backend.cast(part, complex_dtype) for part in (self.a, self.b, image_a, image_b))
        z = a + 1j * b
        try:
            image_z = self.forward(z)
        except (CallError, _ResultError):
            self.require(self.dot_test(image_a, False), self.a, image_a)
            return signature._replace(domain=Domain.REAL if signature.complex_output else Domain.BY_PARTS)
        signature = signature._replace(real_output=not backend.is_complex(image_z.dtype))
        if backend.is_traced(image_z):  # only the dtypes can be told
            linear = not signature.real_output
        elif self.agree(backend.cast(image_z, complex_dtype), parts_a, 1j * parts_b):
            linear = True
        elif self.agree(backend.cast(image_z, complex_dtype), parts_a):
            self.require(self.dot_test(image_a, False), self.a, image_a)
            return signature._replace(domain=Domain.REAL)
        else:
            linear = False
        return signature._replace(domain=self._domain_of_adjoint(z, image_z, linear))

    def _domain_of_adjoint(self, z: Array, image_z: Array, linear: bool) -> Domain:
        """For a `forward` that makes use of a complex x. `linear` is over the complex numbers."""
        backend, may_be_real = self.backend, False
        if not self.signature.complex_output:
            real_test = self.dot_test(self.image_a, False)
            self.require(real_test, self.a, self.image_a)
            may_be_real = linear or not backend.is_complex(real_test.back.dtype)
        # Functions that are right for real arrays must not be refused for what they do with complex ones.
        otherwise = Domain.BY_PARTS if linear else Domain.REAL
        try:
            test = self.dot_test(image_z, True)
        except (CallError, _ResultError):
            if may_be_real:
                return otherwise
            raise
        if not backend.is_complex(test.back.dtype):
            if self.signature.complex_output:
                self.require(test, self.a, self.image_a)
            return Domain.REAL
        if may_be_real and not test.passes(z, image_z):
            return otherwise
        self.require(test, z, image_z)
        return Domain.COMPLEX if linear else Domain.REAL_LINEAR


def find_signature(functions: Functions, backend: Backend, real: DType) -> Signature:
    """Check the functions on a backend, in the precision of `real` if they take it."""
    if functions.adjoint is None and not backend.differentiates:
        raise ValueError(
            f"A has no adjoint, and {backend.name} cannot derive one: give the LinearMap an adjoint, or write "
            "forward with JAX or PyTorch and pass their arrays"
        )
    errors = []
    with backend.context(), backend.eagerly():
        for candidate in _candidates(backend, backend.is_single(real)):
            try:
                probe = _Probe(functions, backend, candidate)
                signature = probe.run()
            except CallError as error:
                errors.append(error)
                continue
            if probe.single and not backend.is_single(real):
                warnings.warn(
                    "forward computes in single precision, so a solve in double precision may stall: pass float32 "
                    "or complex64 arrays",
                    stacklevel=2,
                )
            return signature
    needed = " and can be differentiated, or else give an adjoint" if functions.adjoint is None else ""
    raise CallError(
        f"{errors[0]}: pass arrays of the library that the LinearMap is written for, or write it so that it takes "
        f"those of {backend.name}{needed}"
    ) from errors[0].__cause__
