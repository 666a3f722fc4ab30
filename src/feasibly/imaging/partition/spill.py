"""Stores for trees of arrays between their uses: on their backend, or spilled to a temporary file."""

import collections
import contextlib
import math
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, Shape, map_arrays
from feasibly.backends.base import Backend
from feasibly.backends.selector import to_host
from feasibly.files.errors import system_fault


class Store:
    """The store that leaves arrays on their backend."""

    def put(self, tree: Any) -> Any:
        return tree

    def get(self, kept: Any) -> Any:
        return kept

    def plane(self, kept: Any, index: int) -> Array:
        """One plane of an array, as a stack."""
        return kept[index : index + 1, ...]

    def close(self) -> None:
        pass


class _Slot:
    def __init__(self, start: int, shape: Shape, dtype: np.dtype) -> None:
        self.start, self.shape, self.dtype = start, shape, dtype


class _Kept(NamedTuple):
    form: Any
    slots: list[_Slot]


class SpillFile(Store):
    """The store in an unnamed temporary file. A slot is reused once nothing refers to what was put there."""

    def __init__(self, backend: Backend, folder: Path | None) -> None:
        self.backend, self.folder, self._end = backend, folder or tempfile.gettempdir(), 0
        self._free: dict[int, list[int]] = collections.defaultdict(list)
        with self._faults():
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    @contextlib.contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise system_fault(self.folder, error, "it must hold what does not fit in memory") from error

    def _write(self, array: Array) -> _Slot:
        host = np.ascontiguousarray(to_host(array))
        free = self._free[host.nbytes]
        slot = _Slot(free.pop() if free else self._end, host.shape, host.dtype)
        self._end = max(self._end, slot.start + host.nbytes)
        weakref.finalize(slot, free.append, slot.start)
        with self._faults():
            self._file.seek(slot.start)
            self._file.write(host.reshape(-1).view(np.uint8).data)
        return slot

    def _read(self, start: int, shape: Shape, dtype: np.dtype) -> Array:
        host = np.empty(shape, dtype)
        with self._faults():
            self._file.seek(start)
            self._file.readinto(host.reshape(-1).view(np.uint8).data)
        return self.backend.asarray(host)

    def put(self, tree: Any) -> _Kept:
        slots: list[_Slot] = []

        def write(array: Array) -> np.ndarray:
            slots.append(self._write(array))
            return np.zeros(())

        return _Kept(map_arrays(write, tree), slots)

    def get(self, kept: _Kept) -> Any:
        arrays = (self._read(slot.start, slot.shape, slot.dtype) for slot in kept.slots)
        return map_arrays(lambda _: next(arrays), kept.form)

    def plane(self, kept: _Kept, index: int) -> Array:
        (slot,) = kept.slots
        shape = 1, *slot.shape[1:]
        return self._read(slot.start + index * math.prod(shape) * slot.dtype.itemsize, shape, slot.dtype)

    def close(self) -> None:
        self._file.close()
