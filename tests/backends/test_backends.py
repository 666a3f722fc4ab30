"""The same answers from every array library."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cuda_checks import run_on_standin
from recipe_cases import NAMES, check_against, recover

import feasibly as fs

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", [name for name in NAMES if name != "ct"])  # the fan runs the same recipe
def test_recipes_agree_on_jax(name):
    jnp = pytest.importorskip("jax.numpy")
    result = recover(name, jnp.asarray)
    assert isinstance(result.x, jnp.ndarray)
    check_against(name, np.asarray(result.x), result.status)


def test_recipes_agree_on_the_cupy_stand_in():
    script = """
        import cupy
        from recipe_cases import NAMES, check_against, recover
        for name in NAMES:
            result = recover(name, cupy.asarray)
            check_against(name, result.x.get(), result.status)
            print(name)
    """
    assert tuple(run_on_standin(script).split()) == NAMES


@pytest.mark.parametrize("name", ["deblur", "denoise", "inpaint", "mri"])
def test_recipes_agree_on_torch(name):
    torch = pytest.importorskip("torch")
    result = recover(name, torch.asarray)
    check_against(name, result.x.numpy(), result.status)


def pytest_again(*arguments, **env):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:]


def test_sets_and_methods_on_torch():
    pytest.importorskip("torch")
    chosen = (
        "matches_cvxpy or precision_is_kept or (mixed_problem and (QuasiNewton or NonMonotone or Blocks or Cyclic))"
    )
    pytest_again(
        "--backend=torch",
        "-k",
        chosen,
        *(f"tests/{name}" for name in ("methods", "sets", "operators")),
    )


def test_jax_without_64_bit_types():
    """One case of each thing that sums or counts in a wide type elsewhere."""
    pytest.importorskip("jax")
    chosen = [
        "inside_jit_takes or precision_is_kept_or",
        "recipes_agree_on_jax and deblur",
        "(matches_cvxpy and (slab or l1)) or thin_wedge or (single and adjoints_hold) or (test_cone and 0.2)",
    ]
    names = " or ".join(f"({part})" for part in chosen)
    files = "backends/test_jax.py", "backends/test_backends.py", "sets", "methods", "operators"
    pytest_again(*(f"tests/{name}" for name in files), "-k", f"jax and ({names})", JAX_ENABLE_X64="0")


def test_auto_falls_to_numpy_only_without_a_gpu():
    try:
        expected = type(fs.solve([fs.sets.Box(0, 1)], [2], backend="cupy").x)
    except fs.BackendError:
        expected = np.ndarray
    if "jax" in sys.modules and sys.modules["jax"].default_backend() != "cpu":
        pytest.skip("JAX has a GPU")
    assert type(fs.solve([fs.sets.Box(0, 1)], [2], backend="auto").x) is expected
