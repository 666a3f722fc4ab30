"""An array that hides a NumPy array, and is at least as unwilling as CuPy's to give it up."""

import operator
import sys

import numpy as np

from cuda_checks.standin import ledger


class Device:
    compute_capability = "80"

    def __init__(self, device=None):
        self.id = ledger.settings.device if device is None else device

    def __enter__(self):
        self._before, ledger.settings.device = ledger.settings.device, self.id
        return self

    def __exit__(self, *error):
        ledger.settings.device = self._before


def wrap(value, device=None):
    """Results as device arrays. CuPy has no scalars: a sum is a 0-d array."""
    if isinstance(value, tuple | list):
        return tuple(wrap(item, device) for item in value)
    array = object.__new__(ndarray)
    array._host, array._device = np.asarray(value), ledger.settings.device if device is None else device
    return array


def unwrap(value):
    """An argument as NumPy takes it. It must not be on the host, or on another device."""
    if type(value) is ndarray:
        if value._device != ledger.settings.device:
            raise ValueError(f"the array is on device {value._device}, but {ledger.settings.device} is current")
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return type(value)(map(unwrap, value)) if type(value) in (tuple, list) else value


def compute(function, *args, **keywords):
    ledger.note_work()
    with np.errstate(all="ignore"):
        return wrap(function(*map(unwrap, args), **{key: unwrap(value) for key, value in keywords.items()}))


def elementwise(function, *operands, **keywords):
    for operand in operands:
        if not isinstance(operand, ndarray | int | float | complex | np.generic):
            raise TypeError(f"Unsupported type {type(operand)}")
    return compute(function, *operands, **keywords)


def upload(value, dtype=None):
    host = np.array(value, dtype)
    if host.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {host.dtype}")
    ledger.note_upload(host)
    return wrap(host)


def _index(key):
    """An index out of range raises here, where CuPy would wrap it without a word."""
    parts = [upload(p) if isinstance(p, list | np.ndarray) else p for p in (key if type(key) is tuple else (key,))]
    arrays = [part for part in parts if type(part) is ndarray]
    if arrays:
        ledger.note_work()
    if any(array.dtype == bool for array in arrays):
        ledger.note_read()  # the host must learn the result's size
    return tuple(unwrap(parts)), bool(arrays)


class ndarray:
    __module__ = "cupy"
    __slots__ = ("_device", "_host")
    __array_priority__ = 100
    __hash__ = None

    shape, dtype, ndim, size, nbytes = (
        property(operator.attrgetter(f"_host.{name}")) for name in ("shape", "dtype", "ndim", "size", "nbytes")
    )
    T, real, imag = (
        property(lambda self, name=name: wrap(getattr(self._host, name), self._device))
        for name in ("T", "real", "imag")
    )

    @property
    def device(self):
        return Device(self._device)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __dlpack__(self, **keywords):
        raise BufferError("the stand-in exports no memory")

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        if ufunc.__name__.startswith(("less", "greater", "equal", "not_equal")):
            # NumPy hands its own scalar to a comparison as a 0-d array, and CuPy takes it for the number.
            inputs = [x.item() if isinstance(x, np.ndarray) and not x.ndim else x for x in inputs]
        return elementwise(ufunc, *inputs, **keywords) if method == "__call__" else NotImplemented

    def __array_function__(self, function, types, args, keywords):
        home = sys.modules.get(function.__module__.replace("numpy", "cupy"))
        own = getattr(home, function.__name__, None)
        return NotImplemented if own is None else own(*args, **keywords)

    def get(self):
        ledger.note_call("cupy.ndarray.get", [self])
        ledger.note_read()
        return self._host.copy()

    def astype(self, dtype, copy=True):
        ledger.note_call("cupy.ndarray.astype", [self, dtype], ["copy"])
        return self if not copy and self.dtype == dtype else compute(np.ndarray.astype, self, dtype)

    def view(self, dtype):
        ledger.note_call("cupy.ndarray.view", [self, dtype])
        return wrap(self._host.view(dtype), self._device)

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        index, copies = _index(key)
        if copies:
            return wrap(np.array(unwrap(self)[index]))
        return wrap(self._host[index if any(part is ... for part in index) else (*index, ...)], self._device)

    def __setitem__(self, key, value):
        index, scatters = _index(key)
        if scatters and type(value) is not ndarray:
            value = upload(value)
        ledger.note_work()
        unwrap(self)[index] = unwrap(value)


def _reading(name):
    return lambda self, *args: getattr(self.get(), name)(*args)


def _computing(name):
    def method(self, *args, **keywords):
        ledger.note_call(f"cupy.ndarray.{name}", (self, *args), keywords)
        return compute(getattr(np.ndarray, name), self, *args, **keywords)

    return method


def _operating(name):
    function = getattr(np.ndarray, name)

    def method(self, *others):
        if any(getattr(other, "__array_ufunc__", True) is None for other in others):
            return NotImplemented
        return elementwise(function, self, *others)

    return method


for _name in ("__bool__", "__int__", "__float__", "__complex__", "__repr__", "__str__", "__format__", "item", "tolist"):
    setattr(ndarray, _name, _reading(_name))
for _name in ("all", "any", "conj", "copy", "max", "mean", "min", "ravel", "reshape", "round", "sum", "transpose"):
    setattr(ndarray, _name, _computing(_name))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", _operating(f"__{_name}__"))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor", "rshift"):
    for _form in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        setattr(ndarray, _form, _operating(_form))
