"""What the solvers need beyond the Array API, with defaults that suit any eager library."""

import contextlib
import functools
import importlib
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from feasibly.backends.arrays import Array, ArrayOrFloat, DType, Scalar, Shape, map_arrays

Formula = TypeVar("Formula", bound=Callable[..., Any])


class BackendError(RuntimeError):
    """A backend that was asked for cannot run on this machine."""


class Backend:
    """An array library on one device."""

    #: Iterations between two callbacks.
    stride = 1
    #: Whether loops are compiled and element-wise temporaries fused away.
    compiles = False
    #: Whether `call_on_host` hands over the backend's own arrays in place of NumPy's.
    calls_on_device = False
    #: Whether it has `adjoint_of`.
    differentiates = False
    #: How many small scatters are best joined into one.
    scatters_at_once = 32
    #: The devices that a volume is split among, along its first axis.
    slabs = 1

    def __init__(self, name: str, xp: Any, device: Any = None) -> None:
        self.name = name
        self.xp = xp
        self.device = device
        self.wide = xp.float64  # the dtype of sums and step lengths
        self.index = xp.int64
        self._placed = {} if device is None else {"device": device}

    def __repr__(self) -> str:
        return self.name if self.device is None else f"{self.name} ({self.device})"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Backend)
            and type(self) is type(other)
            and (repr(self), self.wide) == (repr(other), other.wide)
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def describe(self) -> str:
        """The library's version and the devices, in a line."""
        return f"{self.name} {importlib.import_module(self.name).__version__} on {self.device}"

    def free_bytes(self) -> float:
        """Of a device that has a memory of its own."""
        return math.inf

    # Moving data

    def owns(self, array: Array) -> bool:
        """Whether the array belongs to this library, on whichever device."""
        return type(array).__module__.partition(".")[0] == self.name

    def asarray(self, array: Array, dtype: DType = None) -> Array:
        """Bring an array of this library or of NumPy to the device. It is not copied if already there."""
        if not self.owns(array):
            array = np.array(array, order="C")
        array = self.xp.asarray(array, **self._placed)
        return array if dtype is None else self.xp.astype(array, dtype, copy=False)

    def to_numpy(self, array: Any) -> np.ndarray:
        return np.from_dlpack(array, device="cpu")

    def read(self, result: Any) -> Any:
        """A sum or a small array where `small` keeps its own. On a GPU this waits for all work queued so far."""
        return result

    @property
    def small(self) -> "Backend":
        """The backend of single numbers, and of arrays whose size does not grow with x."""
        return self

    def is_traced(self, array: Array) -> bool:
        """Whether the array stands for values that are not known yet."""
        return False

    def is_tracing(self) -> bool:
        return False

    def eagerly(self) -> contextlib.AbstractContextManager[Any]:
        """Compute at once whatever depends on no traced value, even inside a function that is being traced."""
        return contextlib.nullcontext()

    def call_on_host(self, function: Callable[[Any], Any], x: Array, size: int, dtype: DType) -> Array:
        """Apply a function of NumPy vectors."""
        return self.asarray(function(self.to_numpy(x)), dtype)

    def context(self) -> contextlib.AbstractContextManager[Any]:
        """Settings under which all arithmetic runs."""
        # Steps have no branches, so both sides of a choice are computed and the unused one may overflow.
        return np.errstate(all="ignore")

    # Making arrays

    def full(self, shape: Shape, value: float, dtype: DType = None) -> Array:
        return self.xp.full(shape, value, dtype=self.wide if dtype is None else dtype, **self._placed)

    def zeros(self, shape: Shape, dtype: DType = None) -> Array:
        return self.xp.zeros(shape, dtype=self.wide if dtype is None else dtype, **self._placed)

    def arange(self, count: int) -> Array:
        return self.xp.arange(count, dtype=self.index, **self._placed)

    def eye(self, count: int) -> Array:
        return self.xp.eye(count, dtype=self.wide, **self._placed)

    # Dtypes

    def is_complex(self, dtype: DType) -> bool:
        return bool(dtype == self.xp.complex64 or dtype == self.xp.complex128)

    def is_single(self, dtype: DType) -> bool:
        return bool(dtype == self.xp.float32 or dtype == self.xp.complex64)

    def real_dtype(self, dtype: DType) -> DType:
        return self.xp.float32 if self.is_single(dtype) else self.xp.float64

    def complex_dtype(self, dtype: DType) -> DType:
        return self.xp.complex64 if self.is_single(dtype) else self.xp.complex128

    def eps(self, dtype: DType) -> float:
        return 2.0**-23 if self.is_single(dtype) else 2.0**-52

    def cast(self, array: Array, dtype: DType) -> Array:
        """Convert to a dtype. Complex to real keeps the real part, the adjoint of the reverse."""
        if array.dtype == dtype:
            return array
        if self.is_complex(array.dtype) and not self.is_complex(dtype):
            array = self.xp.real(array)
        return self.xp.astype(array, dtype)

    def widen(self, array: Array) -> Array:
        return self.cast(array, self.wide)

    # Small pieces of arithmetic

    def times(self, factor: Array, array: Array) -> Array:
        """Scale an array by a wide number without promoting it."""
        return self.cast(factor, self.real_dtype(array.dtype)) * array

    def ratio(self, top: Array, bottom: Array) -> Array:
        """top / bottom, and 0 where bottom is 0."""
        zero = bottom == 0
        return self.xp.where(zero, 0.0, top / self.xp.where(zero, 1.0, bottom))

    def root(self, squares: Array) -> Array:
        """The square root, with a finite derivative at 0 where the library takes derivatives."""
        return self.xp.sqrt(squares)

    def clip(self, array: Array, lower: ArrayOrFloat, upper: ArrayOrFloat) -> Array:
        # array-api-compat's clip uses boolean indexing, which waits for a GPU.
        return self.xp.minimum(self.xp.maximum(array, lower), upper)

    def squares(self, array: Array) -> Array:
        """The squared modulus of each entry."""
        if self.is_complex(array.dtype):
            return self.xp.real(array) ** 2 + self.xp.imag(array) ** 2
        return array * array

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.is_complex(array.dtype) else array

    def pad(self, array: Array, axis: int, before: int, after: int) -> Array:
        """Add zeros at both ends of one axis."""
        ends = [(*array.shape[:axis], count, *array.shape[axis + 1 :]) for count in (before, after)]
        return self.xp.concat([self.zeros(ends[0], array.dtype), array, self.zeros(ends[1], array.dtype)], axis=axis)

    def by_parts(self, function: Callable[[Array], Array], array: Array) -> Array:
        """Apply a real linear map, to the real and imaginary parts if the array is complex."""
        if not self.is_complex(array.dtype):
            return function(array)
        real, imaginary = (self.cast(function(part(array)), array.dtype) for part in (self.xp.real, self.xp.imag))
        return real + 1j * imaginary

    def row_chunks(self, matrix: Array) -> list[slice]:
        """Slices of rows, small enough that a temporary of their size is no burden."""
        rows, columns = matrix.shape
        step = rows if self.compiles else max(1, 2**20 // columns)
        return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]

    def flat(self, array: Array) -> Array:
        return self.xp.reshape(array, (-1,))

    @property
    def fft(self) -> Any:
        return self.xp.fft

    # Indexing by values that stay on the device

    def row(self, array: Array, index: Scalar) -> Array:
        return self.xp.take(array, self.xp.reshape(index, (1,)), axis=0)[0, ...]

    def gather(self, vector: Array, indices: Array) -> Array:
        """vector[indices] along the first axis, for indices known to be in range."""
        picked = self.xp.take(vector, self.cast(self.flat(indices), self.index), axis=0)
        return self.xp.reshape(picked, (*indices.shape, *vector.shape[1:]))

    def set_row(self, array: Any, index: Scalar | int, value: Array) -> Array:
        """Overwrite one row, in place where the library allows. Use only the array returned."""
        array[int(index), ...] = value
        return array

    def scatter_add(self, size: int, indices: Array, values: Array) -> Array:
        """A vector whose entry i is the sum of the values with index i."""
        host = self.to_numpy(values)
        total = np.zeros(size, host.dtype)
        np.add.at(total, self.to_numpy(indices), host)
        return self.asarray(total)

    def add_at(self, array: Array, index: tuple[Any, ...], values: Array) -> Array:
        """array[index] += values, where repeated indices add up. Use only the array returned."""
        total = np.array(self.to_numpy(array))
        np.add.at(total, map_arrays(self.to_numpy, index), self.to_numpy(values))
        return self.asarray(total)

    def sparse(self, matrix: Any, dtype: DType) -> Any:
        """This backend's own form of a canonical SciPy CSR matrix, or None if it has none.

        The form has `forward(x)` and `adjoint(y)`, on flat vectors. It may have `slabs` and `sweep`.
        """
        return None

    # A volume on several devices

    def in_slabs(self, volume: Array) -> Array:
        """From the host to the devices: a volume, or rows that each hold one."""
        return self.asarray(volume)

    def blank_rows(self, count: int, x: Array) -> Array:
        """Zeros, with room for x in each row."""
        return self.zeros((count, math.prod(x.shape)), x.dtype)

    def sum_over_slabs(self, part: Callable[[Array, Array], Array], volume: Array) -> Array:
        """The sum of `part(index, slab)`, each worked out where its slab is."""
        return part(self.zeros((), self.index), volume)

    def join_slabs(self, part: Callable[..., Array], *volumes: Array) -> Array:
        """The volume whose slabs are `part(index, *slabs)`."""
        return part(self.zeros((), self.index), *volumes)

    # Control flow

    def choose(self, condition: Array, if_true: Any, if_false: Any) -> Any:
        """Pick one of two trees of arrays."""
        return if_true if condition else if_false

    def fori(self, count: int, body: Callable[[Array, Any], Any], state: Any) -> Any:
        indices = self.arange(count)
        for i in range(count):
            state = body(indices[i], state)
        return state

    def fori_fused(self, count: int, body: Callable[[Array, Any], Any], state: Any) -> Any:
        """As `fori`, for a short body that a compiler should fuse with its next repeats."""
        return self.fori(count, body, state)

    def repeat(self, busy: Callable[[Any], Array], body: Callable[[Any], Any], state: Any, most: Array | int) -> Any:
        """Apply `body` while `busy`, at most `most` times."""
        for _ in range(int(most)):
            if not busy(state):
                break
            state = body(state)
        return state

    def repeat_blindly(self, busy: Callable[[Any], Array], body: Callable[[Any], Any], state: Any, most: int) -> Any:
        """As `repeat`, but where asking is slow it need not ask. So `body` must do no harm once `busy` is false."""
        return self.repeat(busy, body, state, most)

    def when(self, condition: Array, change: Callable[[Any], Any], state: Any) -> Any:
        """The state, changed if the condition holds. Unlike `choose` it skips the work that is not needed."""
        return change(state) if condition else state

    def whilst(self, busy: Callable[[Any], Array], body: Callable[[Any], Any], state: Any) -> Any:
        """Apply `body` while `busy`. Unlike `repeat` it is compiled only inside a function that is."""
        while busy(state):
            state = body(state)
        return state

    # Derivatives, where the library takes them

    def adjoint_of(self, function: Callable[[Array], Array], shape: Shape, dtype: DType) -> Callable[[Array], Array]:
        """The adjoint under Re <a, b> of a linear function of arrays of this shape and dtype."""
        raise NotImplementedError

    def constant(self, array: Array) -> Array:
        """The array, with a derivative of 0."""
        return array

    def with_derivative_of(self, value: Array, twin: Callable[[], Array]) -> Array:
        """The value, with the derivative of a twin that equals it but for rounding."""
        return value

    def with_tangent(self, function: Formula, tangent: Callable[[Any, Any], Array]) -> Formula:
        """A function of arrays whose derivative is `tangent(arguments, their changes)`."""
        return function

    def without_gradient(self, array: Array, advice: str) -> Array:
        """The array. Asking for a gradient through it raises a TypeError with the advice."""
        return array

    # Compiled code

    def jit(self, function: Formula) -> Formula:
        """Compile a module-level function of trees, where the library compiles."""
        return function

    def kernel(self, name: str) -> Callable[..., Any] | None:
        """The tuned kernel that stands in for the formula of this name."""
        return None


def tuned(formula: Formula) -> Formula:
    """Let a backend's kernel of the same name run in place of an Array API formula.

    The formula's first argument is the backend; the kernel takes the others. A kernel declines a case by
    returning NotImplemented. The formula stays reachable as `__wrapped__`, to check kernels against.
    """

    @functools.wraps(formula)
    def dispatch(backend: Backend, *args: Any) -> Any:
        kernel = backend.kernel(formula.__name__)
        result = NotImplemented if kernel is None else kernel(*args)
        return formula(backend, *args) if result is NotImplemented else result

    return cast(Formula, dispatch)
