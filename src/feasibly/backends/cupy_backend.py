"""CuPy: data and decisions stay on the device."""

from feasibly.backends.base import Backend, BackendError


def open_device(index: int | None = None) -> Backend:
    raise BackendError("backend 'cupy' is not available")
