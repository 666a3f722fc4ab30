"""What the real CuPy and NVRTC can show without a device. Each runs in a new process, apart from any stand-in."""

import importlib.machinery
import re
import tomllib
from pathlib import Path

import pytest

from cuda_checks import ROOT, run_python
from cuda_checks.standin.kernels import kernel_names
from feasibly.backends.cuda import launch
from feasibly.backends.cuda.startup import LEAST_VERSION

needs_cupy = pytest.mark.skipif(not importlib.machinery.PathFinder.find_spec("cupy"), reason="CuPy is not installed")

COMPILE = """
from cupy.cuda import nvrtc
from feasibly.backends.cuda.launch import program

try:
    known = nvrtc.getSupportedArchs()
except (ImportError, OSError, RuntimeError):
    known = []
for arch, single in known and ((min(arch for arch in known if arch >= 60), False), (max(known), True)):
    unit = nvrtc.createProgram(program(single), "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(unit, [f"-arch=sm_{arch}", "-ftz=true", "--device-as-default-execution-space"])
    finally:
        log = nvrtc.getProgramLog(unit)
        assert ".cu" not in log, log  # it may also say that an architecture is deprecated
    assert nvrtc.getCUBIN(unit)
    print("compiled", nvrtc.getPTX(unit).decode())
"""
ASK = """
import feasibly as fs

try:
    fs.solve([fs.sets.Box(0, 1)], [2], backend="cupy")
except fs.BackendError as error:
    print(error)
assert fs.solve([fs.sets.Box(0, 1)], [2], backend="auto").feasible
"""


@needs_cupy
def test_nvrtc_compiles_every_kernel_in_both_precisions_without_a_warning():
    programs = run_python("-c", COMPILE).split("compiled")[1:]
    if not programs:
        pytest.skip("NVRTC is not installed")
    written = [name for path in Path(launch.__file__).parent.glob("*.cu") for name in kernel_names(path.read_text())]
    assert len(programs) == 2
    for ptx in programs:
        assert sorted(re.findall(r"\.entry (\w+)", ptx)) == sorted(written)


@needs_cupy
def test_the_cupy_that_names_are_checked_against_is_the_lowest_allowed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    least, extras = ".".join(map(str, LEAST_VERSION)), project["project"]["optional-dependencies"]
    assert [extras[name][0].partition(">=")[2] for name in ("cuda12", "cuda13")] == [least] * 2
    assert project["dependency-groups"]["gpu-check"][0].startswith(f"cupy-cuda12x=={least}.0;")


@needs_cupy
def test_without_a_device_the_error_is_one_line():
    (line,) = run_python("-c", ASK, CUDA_VISIBLE_DEVICES="").splitlines()
    assert re.fullmatch("backend 'cupy' cannot run: .*NVIDIA driver.*", line)


def test_without_cupy_the_error_names_the_extras():
    (line,) = run_python("-c", "import sys; sys.modules['cupy'] = sys.modules['jax'] = None" + ASK).splitlines()
    assert "[cuda12] or [cuda13]" in line
