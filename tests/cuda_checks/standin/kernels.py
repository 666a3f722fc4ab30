"""`RawModule`, built by g++ and run over the real grid, with the checks on arguments that CuPy does not make."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

from cuda_checks.standin import ledger
from cuda_checks.standin.arrays import ndarray, unwrap

#: Set this variable to build with AddressSanitizer, whose library must then be preloaded.
SANITIZE = "STANDIN_SANITIZE"
#: Whether blocks, and the threads in each, run from last to first.
backwards = False

_HERE = Path(__file__).parent
_one_at_a_time = threading.Lock()  # grid.h keeps the thread's position in globals


def kernel_names(code):
    return re.findall(r'extern "C" __global__ void (\w+)', code)


def _build(code):
    source = (_HERE / "grid.h").read_text() + code + "".join(f"\nEXPORT_KERNEL({n})" for n in kernel_names(code))
    flags = ["-std=c++17", "-shared", "-fPIC", "-O2", "-fcf-protection=none", "-Wall", "-Werror"]
    if os.environ.get(SANITIZE):
        flags += ["-O1", "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    library = _HERE / "__pycache__" / f"kernels-{hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:16]}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            built = Path(folder) / library.name
            subprocess.run(["g++", *flags, "-xc++", "-", "-o", built], input=source, text=True, check=True, env=plain)
            built.replace(library)
    return ctypes.CDLL(str(library))


def _argument(value, kind, dtype):
    """The bytes that CuPy would pass, if they are what the kernel declares."""
    if kind == "*":
        if type(value) is not ndarray or value.dtype != dtype or not unwrap(value).flags.c_contiguous:
            raise TypeError(f"the kernel reads a contiguous device array of {dtype}")
        return np.array(unwrap(value).ctypes.data, np.uintp)
    scalar = {int: np.int64, float: np.float64}.get(type(value), lambda same: same)(value)
    if not isinstance(scalar, np.generic) or scalar.dtype != dtype:
        raise TypeError(f"the kernel reads a {dtype}, not a {type(scalar).__name__}")
    return np.array(scalar)


class RawKernel:
    def __init__(self, library, name):
        self.name, self._launch = name, getattr(library, f"launch_{name}")
        self._launch.restype = ctypes.c_bool
        buffer = ctypes.create_string_buffer(256)
        getattr(library, f"describe_{name}")(buffer)
        text = buffer.value.decode()
        self._parameters = [(kind, np.dtype(code)) for kind, code in zip(text[::2], text[1::2], strict=True)]

    def __call__(self, grid, block, args):
        ledger.note_call("cupy.RawKernel.__call__", (self, grid, block, args))
        if not type(grid) is type(block) is type(args) is tuple or len(args) != len(self._parameters):
            raise TypeError(f"{self.name} takes tuples: a grid, a block and {len(self._parameters)} arguments")
        (columns, rows), (threads,) = (*grid, 1) if len(grid) == 1 else grid, block
        if not (0 < columns < 2**31 and 0 < rows < 2**16 and 0 < threads <= 1024):
            raise ValueError(f"CUDA cannot launch a grid of {grid} with blocks of {block}")
        values = [_argument(value, *parameter) for value, parameter in zip(args, self._parameters, strict=True)]
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        ledger.note_work()
        with _one_at_a_time:
            if not self._launch(addresses, columns, rows, threads, backwards):
                raise RuntimeError(f"the threads of a block of {self.name} did not all reach the same barrier")


class RawModule:
    def __init__(self, *, code):
        ledger.note_call("cupy.RawModule", keywords=["code"])
        self._library = _build(code)

    def get_function(self, name):
        ledger.note_call("cupy.RawModule.get_function", (self, name))
        return RawKernel(self._library, name)
