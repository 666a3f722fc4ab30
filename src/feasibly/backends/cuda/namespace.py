"""CuPy's functions, except that those whose arrays are all on the host stay there.

Single numbers are kept on the host, where arithmetic on them launches nothing. Array-api-compat's namespace would
not do: some of its wrappers, such as `sign`, index by masks and so wait for the device.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from feasibly.backends.numpy_backend import NUMPY

# These make an array for the device, whatever they are given.
_MAKERS = ("arange", "asarray", "ascontiguousarray", "empty", "eye", "full", "linspace", "ones", "zeros")


class Namespace:
    def __init__(self, cupy: Any) -> None:
        self._cupy, self.cumulative_sum = cupy, cupy.cumsum  # CuPy 14.1 has only the older name
        linalg = {name: getattr(cupy.linalg, name) for name in dir(cupy.linalg) if name[0] != "_"}
        self.linalg = SimpleNamespace(**{"svdvals": functools.partial(cupy.linalg.svd, compute_uv=False), **linalg})

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._cupy, name)
        if callable(value) and not isinstance(value, type) and name not in _MAKERS:
            value = self._wherever(value, getattr(NUMPY.xp, name))
        return self.__dict__.setdefault(name, value)

    def _wherever(self, on_device: Callable[..., Any], on_host: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **keywords: Any) -> Any:
            arrays = args[0] if isinstance(args[0], list | tuple) else args
            there = any(isinstance(array, self._cupy.ndarray) for array in arrays)
            return (on_device if there else on_host)(*args, **keywords)

        return call

    def _uploaded(self, value: Any) -> Any:
        return self._cupy.asarray(value) if isinstance(value, np.generic) else value

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        if not any(isinstance(array, self._cupy.ndarray) for array in (condition, a, b)):
            return NUMPY.xp.where(condition, a, b)
        return self._cupy.where(self._uploaded(condition), a, b)

    def reshape(self, array: Any, shape: tuple[int, ...]) -> Any:
        same = array.shape == shape or (shape == (-1,) and array.ndim == 1)
        return array if same else array.reshape(shape)

    def broadcast_to(self, array: Any, shape: Any) -> Any:
        return self._cupy.broadcast_to(self._uploaded(array), shape)

    def stack(self, arrays: Any, axis: int = 0) -> Any:
        if arrays[0].ndim and isinstance(arrays[0], self._cupy.ndarray):
            return self._cupy.stack(arrays, axis=axis)
        return np.stack([array.get() if isinstance(array, self._cupy.ndarray) else array for array in arrays], axis)
