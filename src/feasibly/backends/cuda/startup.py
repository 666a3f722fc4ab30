"""Finding out whether CuPy can run, and saying in one line why not."""

import contextlib
import hashlib
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from feasibly.backends import launcher
from feasibly.backends.base import BackendError
from feasibly.backends.cuda.launch import program

#: The first with `isdtype`.
LEAST_VERSION = (14, 1)
# Values of cudaError_t.
_INSUFFICIENT_DRIVER, _NO_DEVICE = 35, 100
# The kernels need atomic sums of doubles.
_LEAST_CAPABILITY = 60


def gist(error: BaseException) -> str:
    """The first line of an error that says something."""
    lines = (line.strip() for line in str(error).splitlines() if line.strip("= "))
    return next(lines, type(error).__name__)


def import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise BackendError(
                "backend 'cupy' needs CuPy, which is not installed: install feasibly with its [cuda12] or [cuda13] "
                "extra, to match the CUDA version that nvidia-smi shows"
            ) from error
        raise BackendError(f"backend 'cupy' cannot import CuPy: {gist(error.__cause__ or error)}") from error
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < LEAST_VERSION:
        least = ".".join(map(str, LEAST_VERSION))
        raise BackendError(f"backend 'cupy' needs CuPy {least} or later, not {cupy.__version__}: upgrade it")
    return cupy


def current_device(cupy: Any) -> int:
    runtime = cupy.cuda.runtime
    try:
        return int(runtime.getDevice())
    except runtime.CUDARuntimeError as error:
        if error.status == _NO_DEVICE:
            cause = "the NVIDIA driver finds no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES"
        elif error.status != _INSUFFICIENT_DRIVER:
            cause = gist(error)
        elif version := runtime.driverGetVersion():
            cause = f"the NVIDIA driver, for CUDA {version // 1000}.{version % 1000 // 10}, is too old for this CuPy"
        else:
            cause = "no NVIDIA driver is installed; use a machine with an NVIDIA GPU, or backend 'numpy'"
        raise BackendError(f"backend 'cupy' cannot run: {cause}") from error


def own_device(cupy: Any) -> int:
    """The current device. If that is still the first, the ranks of a node take its devices in turn."""
    return current_device(cupy) or launcher.rank_on_node() % cupy.cuda.runtime.getDeviceCount()


def announce_compiling(cupy: Any) -> None:
    """Say why the first solve is slow. A mark in CuPy's own cache, which goes when that does, records that it was."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or "~/.cupy/kernel_cache").expanduser()
    mark = folder / f"feasibly-{hashlib.sha256((cupy.__version__ + program(True)).encode()).hexdigest()[:12]}"
    with contextlib.suppress(OSError):
        if mark.exists():
            return
    logging.getLogger("feasibly").warning(
        "feasibly: compiling GPU kernels, which can take half a minute; CuPy keeps them in %s for later runs", folder
    )
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        mark.touch()


@contextlib.contextmanager
def trying(library: str) -> Iterator[None]:
    """Around a first, tiny use of a CUDA library. CuPy loads them late, and fails with many kinds of error."""
    try:
        yield
    except MemoryError as error:
        raise BackendError(f"backend 'cupy' cannot run: the GPU has no free memory ({gist(error)})") from error
    except Exception as error:
        raise BackendError(
            f"backend 'cupy' cannot use {library} ({gist(error)}): if it is missing, install the CUDA Toolkit, "
            "or CuPy with its [ctk] extra"
        ) from error


def check_device(cupy: Any, index: int) -> None:
    """Try all that the default method needs, so that a solve does not fail half way and "auto" can pass it by."""
    current_device(cupy)
    count = cupy.cuda.runtime.getDeviceCount()
    if not 0 <= index < count:
        raise BackendError(f"backend 'cupy' has no device {index}: there are {count}, counted from 0")
    device = cupy.cuda.Device(index)
    if int(device.compute_capability) < _LEAST_CAPABILITY:
        raise BackendError(f"backend 'cupy' needs a GPU of compute capability 6.0 or more; device {index} is older")
    with device:
        with trying("NVRTC"):
            eye = cupy.eye(2) + 0
        with trying("cuBLAS"):
            (eye @ eye).get()
