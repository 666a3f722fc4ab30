"""Runs of the suite on the stand-in, each in a new process."""

import json
import subprocess
from pathlib import Path

import pytest

from cuda_checks import require_compiler, run_on_standin, run_python
from cuda_checks.standin import RECORD
from cuda_checks.standin.kernels import SANITIZE
from cuda_checks.test_real_cupy import needs_cupy

PYTEST = "-m", "pytest", "--backend", "standin", "-q", "-x", "--tb=short", "-p", "no:cacheprovider"
DEVICE = "tests/cuda_checks/device"
#: Every kind of set, operator and method.
SELECTION = [
    f"{DEVICE}/test_guards.py",
    f"{DEVICE}/test_residency.py",
    "tests/operators/test_operators.py::test_adjoints_hold_and_precision_is_kept",
    "tests/operators/test_linear_map.py::test_products_match_the_matrix_and_keep_the_precision",
    "tests/operators/test_linear_map.py::test_a_subclass_takes_its_arrays_along",
    "tests/operators/test_linear_map.py::test_a_real_image_stays_real_under_complex_data",
    "tests/operators/test_cone.py::test_the_adjoint_holds_and_precision_is_kept",
    "tests/imaging/test_cone.py::test_a_backend_gives_the_same_volume",
    "tests/imaging/test_reconstruct.py::test_every_backend_finds_the_image",
    "tests/operators/test_operators.py::test_convolution_matches_scipy",
    "tests/sets/test_sets.py::test_projection_matches_cvxpy",
    "tests/sets/test_sets.py::test_a_level_set_is_judged_by_its_function",
    "tests/engine/test_certificates.py::test_bounds_take_part_entry_by_entry",
    "tests/engine/test_certificates.py::test_each_inequality_of_a_certificate_holds_over_its_set",
    "tests/engine/test_scaling.py::test_every_backend_scales",
    "tests/engine/test_tolerance.py::test_the_nearest_point_may_be_the_origin",
    "tests/sets/test_sets.py::test_dose_volume_finds_the_best_choice_of_entries_to_spare",
    "tests/methods/test_methods.py::test_each_method_takes_complex_single_precision",
    "tests/methods/test_methods.py::test_the_subproblem_survives_nearly_parallel_cuts",
]
OVERRUN = """
    import cupy

    code = 'extern "C" __global__ void fill(float* x) { x[threadIdx.x] = 1; }'
    cupy.RawModule(code=code).get_function("fill")((1,), (8,), (cupy.zeros(7, dtype="f"),))
"""


@pytest.fixture
def sanitized():
    """The environment in which Python can load kernels built with AddressSanitizer."""
    require_compiler()
    # The sanitizer must find the C++ library at the start, to be able to pass exceptions on.
    asked = (["g++", f"-print-file-name={name}.so"] for name in ("libasan", "libstdc++"))
    libraries = [subprocess.check_output(command, text=True).strip() for command in asked]
    if not Path(libraries[0]).is_absolute():
        pytest.skip("g++ has no AddressSanitizer")
    options = "detect_leaks=0:detect_stack_use_after_return=0"
    return {SANITIZE: "1", "LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": options}


def test_a_selection_of_the_suite_passes_with_names_and_keywords_that_the_real_cupy_has(tmp_path):
    require_compiler()
    run_python(*PYTEST, *SELECTION, **{RECORD: str(tmp_path / "calls.json")})
    calls = json.loads((tmp_path / "calls.json").read_text())
    assert {"cupy.RawKernel.__call__", "cupyx.scipy.fft.rfftn", "cupyx.scipy.sparse.csr_matrix"} <= {
        name for name, _, _ in calls
    }
    if needs_cupy.args[0]:
        pytest.skip("the selection passed, but CuPy is not installed")
    wrong = [["cupy.zeros", 1, ["device"]], ["cupy.ndarray.get", 1, ["copy"]], ["cupy.maximum", 3, []]]
    (tmp_path / "calls.json").write_text(json.dumps(calls + wrong))
    misfits = json.loads(run_python("-m", "cuda_checks.real_names", str(tmp_path / "calls.json")))
    assert misfits == [f"{call} does not fit" for call in wrong]


def test_kernels_match_their_formulas_under_addresssanitizer(sanitized):
    assert " passed" in run_python(*PYTEST, "--capture=sys", f"{DEVICE}/test_kernels.py", **sanitized)


def test_addresssanitizer_sees_a_kernel_overrun_an_array(sanitized):
    with pytest.raises(AssertionError, match="heap-buffer-overflow"):
        run_on_standin(OVERRUN, **sanitized)
