"""The modules of the stand-in. Only listed names exist, and a test looks each one up in the real CuPy."""

import functools
import importlib.machinery
import importlib.util
from types import SimpleNamespace

import numpy as np
import scipy.fft

from cuda_checks.standin import kernels, ledger, sparse
from cuda_checks.standin.arrays import Device, compute, elementwise, ndarray, unwrap, upload, wrap

DEVICES = 2

_SHARED = "bool bool_ complex64 complex128 float32 float64 int32 int64 uint8 uint16 finfo isdtype inf nan pi"
_ELEMENTWISE = (
    "abs add ceil conj cos divide exp floor hypot isfinite isinf isnan log logical_and logical_not logical_or "
    "maximum minimum multiply sign sin sqrt square subtract"
)
_OF_ARRAYS = (
    "all any argmax argmin argsort broadcast_to clip cumsum diff expand_dims flip full_like imag "
    "matmul max mean min moveaxis ones_like permute_dims prod real reshape roll round sort squeeze std sum take "
    "where zeros_like"
)
_MAKERS = "arange eye full linspace ones zeros"
_TRANSFORMS = "fftn ifftn rfftn irfftn fftshift ifftshift"


def _of_array(function, first, *args, **keywords):
    if type(first) is not ndarray:
        raise TypeError(f"{function.__name__} needs a CuPy array, not {type(first)}")
    return compute(function, first, *args, **keywords)


def _join(function, arrays, **keywords):
    if not all(type(array) is ndarray for array in arrays):
        raise TypeError("Only cupy arrays can be concatenated")
    if len(arrays) > 8:  # CuPy then sends their addresses, to join them in one kernel
        ledger.note_upload(np.zeros(len(arrays), np.uintp))
    return compute(function, arrays, **keywords)


def _asarray(a, dtype=None):
    if type(a) is not ndarray:
        return upload(a, dtype)
    here = a if a.device.id == ledger.settings.device else wrap(a._host.copy())
    return here if dtype is None else here.astype(dtype, copy=False)


def _ascontiguousarray(a, dtype=None):
    host = np.ascontiguousarray(unwrap(a), dtype)
    if host.ctypes.data != unwrap(a).ctypes.data:
        ledger.note_work()
    return wrap(host)


def _empty(shape, dtype=float):
    """Filled with NaN or -1, so that reading what no kernel wrote shows."""
    host = np.empty(shape, dtype)
    host.reshape(-1).view(np.uint8).fill(255)
    return wrap(host)


def _add_at(ufunc, a, indices, b):
    if a.dtype.kind == "c":
        raise TypeError("cupy.add.at does not support complex numbers")
    ledger.note_work()
    np.add.at(unwrap(a), unwrap(indices), unwrap(b))


def _factorise(function, a, *args, **keywords):
    """cuSOLVER's failures give numbers that mean nothing, and no error."""

    def quietly(matrix, *others):
        try:
            return function(matrix, *others, **keywords)
        except np.linalg.LinAlgError:
            result = function(np.eye(*matrix.shape, dtype=matrix.dtype), *others, **keywords)
            return tuple(part * np.nan for part in result) if isinstance(result, tuple) else result * np.nan

    result = _of_array(quietly, a, *args)
    # Decompositions that iterate until they converge are taken to need the host.
    if function in (np.linalg.svd, np.linalg.eigh):
        ledger.note_read()
    return result


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


def _recorded(name, function):
    def call(*args, **keywords):
        ledger.note_call(name, args, keywords)
        return function(*args, **keywords)

    return call


def _module(name, functions=None, **values):
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, None))
    vars(module).update({key: _recorded(f"{name}.{key}", value) for key, value in (functions or {}).items()}, **values)
    return module


def _through(adapter, library, names):
    return {name: functools.partial(adapter, getattr(library, name)) for name in names.split()}


def modules():
    """Each module by its name."""
    functions = {
        **_through(elementwise, np, _ELEMENTWISE),
        **_through(_of_array, np, _OF_ARRAYS),
        **_through(_join, np, "concat concatenate stack"),
        **_through(compute, np, _MAKERS),
        "asarray": _asarray,
        "ascontiguousarray": _ascontiguousarray,
        "asnumpy": ndarray.get,
        "astype": ndarray.astype,
        "empty": _empty,
    }
    values = {name: getattr(np, name) for name in _SHARED.split()}
    cupy = _module("cupy", functions, **values, ndarray=ndarray, RawModule=kernels.RawModule, __version__="14.1.0")
    cupy.add.at = functools.partial(_recorded("cupy.ufunc.at", _add_at), cupy.add)
    cupy.get_default_memory_pool = lambda: SimpleNamespace(free_bytes=lambda: 0)
    runtime = {
        "getDevice": lambda: ledger.settings.device,
        "memGetInfo": lambda: (2**34, 2**34),
        "getDeviceCount": lambda: DEVICES,
        "driverGetVersion": lambda: 12040,
    }
    made = [
        cupy,
        _module("cupy.linalg", _through(_factorise, np.linalg, "eigh inv norm qr solve svd")),
        _module("cupy.cuda", Device=Device),
        _module("cupy.cuda.runtime", runtime, CUDARuntimeError=CUDARuntimeError),
        _module("cupyx"),
        _module("cupyx.cusparse"),
        _module("cupyx.scipy"),
        _module("cupyx.scipy.fft", _through(_of_array, scipy.fft, _TRANSFORMS)),
        _module("cupyx.scipy.sparse", csr_matrix=sparse.csr_matrix),
    ]
    named = {module.__name__: module for module in made}
    for name, module in named.items():
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(named[parent], child, module)
    return named
