"""JAX: loops become `lax` loops, and every node is a pytree."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from feasibly.backends.arrays import CONTAINERS, Array, DType, Shape, added, map_arrays
from feasibly.backends.base import Backend, Formula

_MOST_TAPS = 81  # of a PSF that is summed directly
_FUSED_TRIPS = 32  # of a loop, unrolled together on an accelerator
_registered: list[type] = []
_registering = threading.Lock()


def register_containers() -> None:
    if len(_registered) == len(CONTAINERS):
        return
    with _registering:
        for cls in CONTAINERS[len(_registered) :]:
            jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
            _registered.append(cls)


_jit = functools.cache(jax.jit)


def _refuse(cotangent: Any, array: Any, *, advice: str) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [None]
    raise TypeError(advice)


# The identity, which objects only when it is transposed. `custom_vjp` would also rule out forward derivatives.
_one_way = Primitive("one_way")
_one_way.def_impl(lambda array, advice: array)
_one_way.def_abstract_eval(lambda array, advice: array)
mlir.register_lowering(_one_way, lambda context, array, advice: [array])
batching.defvectorized(_one_way)
ad.deflinear2(_one_way, _refuse)


def _newton_level(level: Array, values: Array, total: Array) -> Array:
    above = values > level
    count = jnp.sum(above, dtype=values.dtype)
    return level + (jnp.sum(jnp.where(above, values - level, 0)) - total) / jnp.maximum(count, 1)


def _iterated_level(values: jax.Array, total: jax.Array) -> Array:
    """Michelot's iteration: a few sums, where XLA's sort for the CPU is slow."""
    start = jnp.maximum(jnp.mean(values) - total / values.size, jnp.max(values) - total)
    return jax.lax.while_loop(
        lambda levels: levels[1] > levels[0],
        lambda levels: (levels[1], _newton_level(levels[1], values, total)),
        (start, _newton_level(start, values, total)),
    )[0]


def _sorted_level(values: jax.Array, total: jax.Array) -> Array:
    """With no loop to make a GPU wait. One of Michelot's steps removes the running sum's rounding."""
    descending = jnp.sort(values, axis=None, descending=True)
    level = jnp.max((jnp.cumsum(descending) - total) / jnp.arange(1, values.size + 1, dtype=values.dtype))
    return _newton_level(level, values, total)


def _shrinkage(values: jax.Array, total: jax.Array) -> Array:
    given = values, total.astype(values.dtype)
    level = jax.lax.platform_dependent(*jax.lax.stop_gradient(given), cpu=_iterated_level, default=_sorted_level)
    # The search has no gradient, but one more step from its end has the right one.
    return _with_derivative_of(level, _newton_level(level, *given))


def _with_derivative_of(value: Array, twin: Array) -> Array:
    return jax.lax.stop_gradient(value) + (twin - jax.lax.stop_gradient(twin))


def _sums_directly(operator: Any) -> bool:
    return operator.psf.size <= _MOST_TAPS


def _convolve(operator: Any, x: Array, shape: Shape, adjoint: bool) -> Array:
    """A small PSF as a sum of shifted copies, which XLA fuses into one loop."""
    psf = operator.psf
    if not _sums_directly(operator):
        return NotImplemented
    origins = operator._origins
    before = [origin if adjoint else width - 1 - origin for origin, width in zip(origins, psf.shape, strict=True)]
    lead = x.ndim - psf.ndim
    margins = [
        (b, m + w - 1 - n - b) for b, m, w, n in zip(before, shape[lead:], psf.shape, x.shape[lead:], strict=True)
    ]
    padded = jnp.pad(x, [(0, 0)] * lead + margins, "wrap" if operator.boundary == "periodic" else "constant")
    # Without the barrier XLA would fuse whatever made x into every tap.
    padded, weights = jax.lax.optimization_barrier((padded, psf if adjoint else jnp.flip(psf)))
    corners = ((tap, (0,) * lead + tap) for tap in np.ndindex(psf.shape))
    return added(weights[tap] * jax.lax.slice(padded, at, np.add(at, shape).tolist()) for tap, at in corners)


class JaxBackend(Backend):
    stride = 10
    compiles = True
    differentiates = True

    def __init__(self, slices: NamedSharding | None = None) -> None:
        """`slices` says how volumes are split, if they are."""
        super().__init__("jax", jnp)
        register_containers()
        self._slices, self.slabs = slices, 1 if slices is None else _parts(slices.mesh, slices.spec[0])
        self.wide = jax.dtypes.canonicalize_dtype(np.float64)
        self.index = jax.dtypes.canonicalize_dtype(np.int64)
        if jax.default_backend() == "cpu":
            self.scatters_at_once = 1  # its target then stays in the first-level cache

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and self._slices == getattr(other, "_slices", None)

    __hash__ = Backend.__hash__

    def describe(self) -> str:
        devices = ", ".join(device.device_kind for device in jax.devices())
        hint = "; for a GPU, install JAX with its CUDA plugin" if jax.default_backend() == "cpu" else ""
        return f"JAX {jax.__version__} on {devices}, 64-bit types {'off' if self.is_single(self.wide) else 'on'}{hint}"

    def free_bytes(self) -> float:
        counts = jax.local_devices()[0].memory_stats() or {}
        return counts.get("bytes_limit", np.inf) - counts.get("bytes_in_use", 0)

    def owns(self, array: Array) -> bool:
        return isinstance(array, jax.Array)

    def asarray(self, array: Array, dtype: DType = None) -> Array:
        if not self.owns(array):
            array = np.asarray(array)
        # An explicit dtype also drops weak typing, which would change a loop's state from step to step.
        return jnp.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype if dtype is None else dtype))

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, jax.core.Tracer)

    def is_tracing(self) -> bool:
        return self.is_traced(jnp.zeros(()) + 1)

    def eagerly(self) -> contextlib.AbstractContextManager[Any]:
        return jax.ensure_compile_time_eval() if self.is_tracing() else super().eagerly()

    def call_on_host(self, function: Callable[[Any], Any], x: Array, size: int, dtype: DType) -> Array:
        return jax.pure_callback(
            lambda vector: np.asarray(function(np.asarray(vector)), dtype),
            jax.ShapeDtypeStruct((size,), dtype),
            x,
            vmap_method="sequential",
        )

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        # Without it, GPUs may multiply float32 with 10 bits of mantissa.
        with jax.default_matmul_precision("highest"), super().context():
            yield

    def root(self, squares: Array) -> Array:
        zero = squares == 0
        return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))

    def adjoint_of(self, function: Callable[[Array], Array], shape: Shape, dtype: DType) -> Callable[[Array], Array]:
        # Unlike `linear_transpose`, this follows a `custom_vjp`. The compiler drops the unused value at 0.
        image, transpose = jax.vjp(function, self.zeros(shape, dtype))
        return lambda y: self.conj(transpose(self.cast(self.conj(y), image.dtype))[0])

    def constant(self, array: Array) -> Array:
        return jax.lax.stop_gradient(array)

    def with_derivative_of(self, value: Array, twin: Callable[[], Array]) -> Array:
        return _with_derivative_of(value, twin())

    def with_tangent(self, function: Formula, tangent: Callable[[Any, Any], Array]) -> Formula:
        ruled = jax.custom_jvp(function)
        ruled.defjvp(lambda arguments, changes: (ruled(*arguments), tangent(arguments, changes)))
        return ruled

    def without_gradient(self, array: Array, advice: str) -> Array:
        return _one_way.bind(array, advice=advice)

    def row(self, array: Array, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(array, index, keepdims=False)

    def gather(self, vector: jax.Array, indices: Array) -> Array:
        return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def set_row(self, array: Array, index: Array | int, value: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(array, value, index, 0)

    def scatter_add(self, size: int, indices: Array, values: Array) -> Array:
        return jnp.zeros(size, values.dtype).at[indices].add(values, mode="promise_in_bounds")

    def add_at(self, array: jax.Array, index: tuple[Any, ...], values: jax.Array) -> Array:
        return array.at[index].add(values, mode="promise_in_bounds")

    def _split(self, shape: Shape) -> NamedSharding | None:
        """For a volume, or for rows that each hold one."""
        axis = int(len(shape) == 2)
        if self._slices is None or shape[axis] % self.slabs:
            return None
        return NamedSharding(self._slices.mesh, PartitionSpec(*[None] * axis, *self._slices.spec))

    def in_slabs(self, volume: Array) -> Array:
        sharding = self._split(volume.shape)
        return self.asarray(volume) if sharding is None else jax.device_put(volume, sharding)

    def blank_rows(self, count: int, x: Array) -> Array:
        rows = super().blank_rows(count, x)
        sharding = self._split(rows.shape)
        return rows if sharding is None else jax.lax.with_sharding_constraint(rows, sharding)

    def _on_each(self, function: Callable[..., Array], volumes: tuple[Array, ...], *, adds: bool) -> Array:
        if self._slices is None:
            return function(self.zeros((), self.index), *volumes)
        mesh, spec = self._slices.mesh, self._slices.spec

        def on_device(*slabs: Array) -> Array:
            part = function(jax.lax.axis_index(spec[0]), *slabs)
            return jax.lax.psum(part, spec[0]) if adds else part

        specs = {"in_specs": spec, "out_specs": PartitionSpec() if adds else spec}
        return jax.shard_map(on_device, mesh=mesh, **specs, check_vma=False)(*volumes)

    def sum_over_slabs(self, part: Callable[[Array, Array], Array], volume: Array) -> Array:
        return self._on_each(part, (volume,), adds=True)

    def join_slabs(self, part: Callable[..., Array], *volumes: Array) -> Array:
        return self._on_each(part, volumes, adds=False)

    def choose(self, condition: Array, if_true: Any, if_false: Any) -> Any:
        return map_arrays(lambda a, b: jnp.where(condition, a, b), if_true, if_false)

    def fori(self, count: int, body: Callable[[Array, Any], Any], state: Any, unroll: int = 1) -> Any:
        if count == 0:
            return state
        return jax.lax.fori_loop(0, count, lambda i, now: body(jnp.asarray(i, self.index), now), state, unroll=unroll)

    def fori_fused(self, count: int, body: Callable[[Array, Any], Any], state: Any) -> Any:
        # Each trip costs a GPU a launch and a sweep over the state. On a CPU, unrolling only slows the compiler.
        loop = functools.partial(self.fori, count, body)
        return jax.lax.platform_dependent(state, cpu=loop, default=functools.partial(loop, unroll=_FUSED_TRIPS))

    def repeat(self, busy: Callable[[Any], Array], body: Callable[[Any], Any], state: Any, most: Array | int) -> Any:
        return jax.lax.while_loop(
            lambda pair: (pair[0] < most) & busy(pair[1]),
            lambda pair: (pair[0] + 1, body(pair[1])),
            (0, state),
        )[1]

    def repeat_blindly(self, busy: Callable[[Any], Array], body: Callable[[Any], Any], state: Any, most: int) -> Any:
        # On a GPU, XLA goes back to the host on every trip of a loop whose length it does not know.
        return jax.lax.platform_dependent(
            state,
            cpu=lambda start: self.repeat(busy, body, start, most),
            default=lambda start: jax.lax.fori_loop(0, most, lambda _, now: body(now), start),
        )

    def when(self, condition: Array, change: Callable[[Any], Any], state: Any) -> Any:
        if self.is_traced(condition):
            return jax.lax.cond(condition, change, lambda same: same, state)
        return super().when(condition, change, state)

    def whilst(self, busy: Callable[[Any], Array], body: Callable[[Any], Any], state: Any) -> Any:
        return jax.lax.while_loop(busy, body, state) if self.is_tracing() else super().whilst(busy, body, state)

    def jit(self, function: Formula) -> Formula:
        return _jit(function)

    def kernel(self, name: str) -> Callable[..., Any] | None:
        return {"shrinkage": _jit(_shrinkage), "convolve": _convolve, "sums_directly": _sums_directly}.get(name)


def _parts(mesh: Any, names: Any) -> int:
    return math.prod(mesh.shape[name] for name in (names if isinstance(names, tuple) else [names] * bool(names)))


def backend_for(array: jax.Array) -> JaxBackend:
    """A sharded volume, or a sharded stack of views, says which devices volumes are to be split among."""
    sharding: Any = None if isinstance(array, jax.core.Tracer) or array.ndim != 3 else array.sharding
    for names in sharding.spec if isinstance(sharding, NamedSharding) else ():
        if _parts(sharding.mesh, names) > 1:
            return JaxBackend(NamedSharding(sharding.mesh, PartitionSpec(names)))
    return JaxBackend()


def placement(array: jax.Array) -> str | None:
    """The devices that an array is tied to, if any."""
    if isinstance(array, jax.core.Tracer) or not array.committed:
        return None
    return ", ".join(sorted(map(str, array.devices())))


def as_scipy(matrix: Any) -> Any:
    """A BCOO or BCSR matrix as SciPy's."""
    import scipy.sparse

    if isinstance(matrix.data, jax.core.Tracer) or isinstance(matrix.indices, jax.core.Tracer):
        raise TypeError(
            f"A is a traced {type(matrix).__name__} matrix: build the set outside jax.jit, jax.vmap and jax.grad and "
            "pass the set in, or use A.todense()"
        )
    if matrix.ndim != 2 or matrix.n_batch or matrix.n_dense:
        raise ValueError("A must be a matrix without batch or dense dimensions: use A.update_layout, or A.todense()")
    data, indices = np.asarray(matrix.data), np.asarray(matrix.indices)
    if hasattr(matrix, "indptr"):
        indices = np.column_stack([np.searchsorted(matrix.indptr, np.arange(data.size), "right") - 1, indices])
    stored = (indices < matrix.shape).all(axis=1)  # JAX pads with entries that are out of range
    return scipy.sparse.coo_array((data[stored], tuple(indices[stored].T)), shape=matrix.shape)
