"""Options and fixtures for the tests and the docstring examples."""

import os
import re
from importlib.metadata import distributions
from pathlib import Path

os.environ.setdefault("JAX_ENABLE_X64", "1")
# PyLops would load CUDA libraries as soon as it finds CuPy installed.
os.environ.setdefault("CUPY_PYLOPS", "0")

# The problems are tiny: compiling takes longer than running, and idle BLAS threads slow the other workers.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# These nearly halve the compiling again. XLA aborts on a flag that it does not know, hence the version.
if any(own.version.startswith("0.10.") for own in distributions(name="jaxlib")):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")

import numpy as np
import pytest

import feasibly as fs

# These have no examples to run, and import packages that are optional.
collect_ignore = ["src/feasibly/backends", "tests/cuda_checks/real_names.py", "tests/backends/mpi_scenarios.py"]

CHOICES = ("numpy", "jax", "cupy", "strict", "torch", "standin")
THOROUGH = ("test_jax.py", "test_gradients.py", "test_mpi.py", "test_standin.py", "test_real_cupy.py", "test_docs.py")
DATA = Path(__file__).parent.parent / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--backend", choices=CHOICES, help="run every test that takes arrays on this backend")


def pytest_configure(config):
    if config.getoption("--backend") == "standin":
        from cuda_checks.standin import install

        install()
    if config.getoption("--backend") in ("cupy", "jax"):
        try:
            fs.solve([fs.sets.Box(0, 1)], [0], backend=config.getoption("--backend"))
        except fs.BackendError as error:
            raise pytest.UsageError(str(error)) from None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever compiles with XLA, or starts other processes, is left to `make test-thorough`."""
    for item in items:
        name = item.nodeid.partition("::")[2]
        if item.path.name in THOROUGH or re.search(
            r"jax|jit|torch|stand_in|\bstrict\b|two_backends|without_a_gpu|the_tooth|bm3d|generated|outlive", name
        ):
            item.add_marker(pytest.mark.thorough)


def pytest_generate_tests(metafunc):
    asked = metafunc.config.getoption("--backend")
    for name, usual in (("on", ["numpy"]), ("everywhere", ["numpy", "jax", "strict"])):
        if name in metafunc.fixturenames:
            metafunc.parametrize(name, [asked] if asked else usual, indirect=True)


class Place:
    """Call it to put an array on the backend under test. `get` brings one back."""

    def __init__(self, name):
        self.name = "cupy" if name == "standin" else name
        modules = {"jax": "jax.numpy", "strict": "array_api_strict"}
        self.xp = pytest.importorskip(modules.get(self.name, self.name))

    def __call__(self, value, dtype=None):
        array = np.array(value, dtype)
        return self.xp.asarray(array.astype(float) if array.dtype.kind == "i" else array)

    def get(self, array):
        return array.get() if self.name == "cupy" else np.asarray(array)


@pytest.fixture
def on(request):
    """NumPy, or the backend asked for."""
    return Place(request.param)


@pytest.fixture
def everywhere(request):
    """NumPy, JAX and array-api-strict in turn, or the backend asked for."""
    return Place(request.param)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the measured data is not in ../shared/data")
    return DATA


@pytest.fixture(autouse=True, scope="session")
def _example_names(doctest_namespace):
    doctest_namespace.update(fs=fs, np=np)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
