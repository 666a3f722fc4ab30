"""The container of checkpoints: named arrays in an .npz file, with a version and a fingerprint."""

import hashlib
import os
import time
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, is_array
from feasibly.backends.selector import backend_of, to_host
from feasibly.core.nodes import walk

VERSION = 1


def fingerprint(*trees: Any) -> str:
    """A digest of the numbers in what the user gave. Functions and foreign operators cannot be digested."""
    digest = hashlib.sha256()
    for path, value in walk(trees):
        if "._" in path:  # derived, so free to change from release to release
            continue
        if hasattr(value, "indptr"):
            parts = [value.data, value.indices.astype(np.int64), value.indptr.astype(np.int64)]
        elif is_array(value):
            parts = [to_host(value)]
        else:
            parts = []
            digest.update(repr(value).encode() if isinstance(value, int | float | str) else b"")
        for part in parts:
            digest.update(f"{part.dtype.name}{part.shape}".encode())
            for start in range(0, len(part), 4096) if part.ndim else [None]:
                digest.update((part if start is None else part[start : start + 4096]).tobytes())
    return digest.hexdigest()


def in_place_of(value: Array, stored: np.ndarray) -> Array:
    """A stored array where the value lives, and of its type. One that is not NumPy's has been placed already."""
    if not isinstance(stored, np.ndarray):
        return stored
    array = backend_of(value).asarray(stored, value.dtype)
    return array[()] if isinstance(value, np.generic) else array


def pause_after(seconds: float) -> float:
    """Until the next save, so that saving takes at most a twentieth of the time, however large the state."""
    return max(1.0, 20 * seconds)


class Archive:
    """One checkpoint file of one job. `aliases` gives other digests by which the job may have been saved."""

    def __init__(self, path: str | os.PathLike[str], kind: str, digest: str, aliases: Iterable[str] = ()) -> None:
        self.path, self.kind, self.digest, self.aliases = Path(path), kind, digest, aliases
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise ValueError(f"checkpoint {self.path} must be a file in a folder that exists")
        self._due = 0.0

    def refuse(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {self.path} {reason}: delete it or name another file")

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, arrays: dict[str, Any]) -> None:
        began = time.monotonic()
        # One fixed name, so that what a killed run leaves behind is reused and does not pile up.
        partial = self.path.with_name(self.path.name + ".part")
        try:
            with open(partial, "wb") as file:
                np.savez(file, version=VERSION, kind=self.kind, fingerprint=self.digest, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path)
        finally:
            partial.unlink(missing_ok=True)
        self._due = time.monotonic() + pause_after(time.monotonic() - began)

    def load(self) -> dict[str, np.ndarray] | None:
        """The saved arrays, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum differs")
            with np.load(self.path, allow_pickle=False) as stored:
                arrays = {name: stored[name] for name in stored.files}
            version, kind, digest = (arrays.pop(name).item() for name in ("version", "kind", "fingerprint"))
        except PermissionError:
            raise
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            RuntimeError,
            MemoryError,
            zipfile.BadZipFile,
            zlib.error,
        ):
            raise self.refuse("is damaged, or is not a checkpoint") from None
        if version != VERSION:
            raise ValueError(f"checkpoint {self.path} has format version {version}: upgrade feasibly to read it")
        if kind != self.kind or (digest != self.digest and digest not in self.aliases):
            raise self.refuse("belongs to another problem, start or method")
        return arrays
