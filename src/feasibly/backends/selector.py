"""Choosing a backend, by name or from the arrays at hand."""

import contextlib
import importlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, DType
from feasibly.backends.base import Backend, BackendError
from feasibly.backends.numpy_backend import NUMPY

NAMES = ("numpy", "cupy", "jax", "auto")


class Neutral(np.ndarray):
    """Data that came as Python numbers or describes a geometry, and so belongs to no backend."""


def backend_named(name: str) -> Backend:
    """The backend of this name, or an error that says why it cannot run."""
    if name == "numpy":
        return NUMPY
    if name == "jax":
        try:
            importlib.import_module("jax").devices()
        except ImportError as error:
            raise BackendError(
                "backend 'jax' needs JAX, which is not installed: install feasibly with its [jax] extra"
            ) from error
        except RuntimeError as error:
            raise BackendError(f"backend 'jax' cannot start: {str(error).splitlines()[0]}") from error
        return importlib.import_module("feasibly.backends.jax_backend").JaxBackend()
    if name == "cupy":
        return importlib.import_module("feasibly.backends.cupy_backend").open_device()
    if name == "auto":
        return _gpu_backend() or NUMPY
    raise ValueError(f"backend must be one of {', '.join(map(repr, NAMES))}, not {name!r}")


def _gpu_backend() -> Backend | None:
    for name in ("cupy", "jax"):
        try:
            backend = backend_named(name)
        except BackendError:
            continue
        if name == "cupy" or importlib.import_module("jax").default_backend() != "cpu":
            return backend
    return None


def imported_backends() -> Iterator[Backend]:
    """Those whose library the program has imported. Each is started only when it is reached."""
    yield NUMPY
    if sys.modules.get("torch") is not None:
        yield from importlib.import_module("feasibly.backends.torch_backend").torch_backends()
    for name in ("cupy", "jax"):
        if sys.modules.get(name) is not None:
            with contextlib.suppress(BackendError):
                yield backend_named(name)


def backend_of(array: Any) -> Backend:
    """The backend that an array lives on."""
    if isinstance(array, np.ndarray | np.generic):
        return NUMPY
    import array_api_compat as compat

    if compat.is_jax_array(array):
        return importlib.import_module("feasibly.backends.jax_backend").backend_for(array)
    if compat.is_cupy_array(array):
        return importlib.import_module("feasibly.backends.cupy_backend").open_device(array.device.id)
    if compat.is_torch_array(array):
        return importlib.import_module("feasibly.backends.torch_backend").TorchBackend(array.device)
    xp = compat.array_namespace(array)
    return Backend(xp.__name__.partition(".")[0], xp, array.device)


def select_backend(name: str | None, arrays: Iterable[tuple[str, Array]]) -> Backend:
    """The backend asked for, or else the one that all the named arrays share."""
    if name is not None:
        named = backend_named(name)
        owners = (backend_of(array) for _, array in arrays if named.name == "jax" and named.owns(array))
        return next((backend for backend in owners if backend.slabs > 1), named)
    chosen, libraries, devices = NUMPY, dict[str, str](), dict[str, str]()
    for label, array in arrays:
        if isinstance(array, Neutral | np.generic):
            continue
        home = backend_of(array)
        chosen = chosen if chosen.slabs > 1 else home
        libraries.setdefault(repr(home), label)
        if home.name == "jax":
            place = importlib.import_module("feasibly.backends.jax_backend").placement(array)
            if place:
                devices.setdefault(f"jax ({place})", label)
    for homes in (libraries, devices):
        if len(homes) > 1:
            (first, a), (second, b), *_ = homes.items()
            raise ValueError(f"{a} is on {first} but {b} is on {second}: move one, or pass backend=")
    return chosen


def announce_containers() -> None:
    """Make the containers pytrees, if JAX has been imported. It is never imported for this."""
    if sys.modules.get("jax") is not None:
        importlib.import_module("feasibly.backends.jax_backend").register_containers()


def to_host(array: Array) -> np.ndarray:
    return backend_of(array).to_numpy(array)


def move(backend: Backend, array: Array, precision: DType = None) -> Array:
    """Bring any array to a backend, and its floats to the precision of the dtype given."""
    source = backend_of(array)
    dtype = None
    if precision is not None and source.is_complex(array.dtype):
        dtype = backend.complex_dtype(precision)
    elif precision is not None and source.xp.isdtype(array.dtype, "real floating"):
        dtype = backend.real_dtype(precision)
    return backend.asarray(array if backend.owns(array) else source.to_numpy(array), dtype)
