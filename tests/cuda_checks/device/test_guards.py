"""The backend's edges and errors, and proof that the stand-in catches what it is there to catch."""

import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import feasibly as fs
from cuda_checks.standin import ledger
from feasibly.backends.cuda import sparse
from feasibly.backends.cuda.startup import announce_compiling, check_device
from feasibly.backends.cupy_backend import CupyBackend, open_device

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(5, 7)) * (RANDOM.random((5, 7)) < 0.6)


@pytest.fixture
def cupy():
    return sys.modules["cupy"]


def failing(error):
    def fail(*args):
        raise error

    return fail


def one_line(call, cause):
    with pytest.raises(fs.BackendError, match=cause) as caught:
        call()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("status", "cause"), [(100, "finds no GPU"), (35, "for CUDA 12.4, is too old"), (999, "CUDA error 999")]
)
def test_a_drivers_failure_is_named(cupy, monkeypatch, status, cause):
    monkeypatch.setattr(cupy.cuda.runtime, "getDevice", failing(cupy.cuda.runtime.CUDARuntimeError(status)))
    one_line(open_device, cause)


def test_unfit_devices_and_versions_are_named(cupy, monkeypatch):
    one_line(lambda: open_device(2), "no device 2")
    monkeypatch.setattr(cupy.cuda.Device, "compute_capability", "52")
    one_line(lambda: check_device(cupy, 0), "compute capability")
    monkeypatch.setattr(cupy, "__version__", "14.0.1")
    one_line(open_device, "CuPy 14.1 or later")


def test_a_missing_library_is_named(cupy, device, monkeypatch):
    missing = failing(ImportError("\nlibrary.so: no such file\nmore"))
    with monkeypatch.context() as patch:
        patch.setattr(cupy.ndarray, "__matmul__", missing)
        one_line(lambda: check_device(cupy, 0), r"cuBLAS \(library.so: no such file\).*\[ctk\]")
    monkeypatch.setattr(sys.modules["cupyx.scipy.fft"], "rfftn", missing)
    one_line(lambda: CupyBackend(cupy, 0).fft, "cuFFT")
    monkeypatch.setitem(sys.modules, "cupyx.cusparse", None)
    one_line(lambda: fs.solve([fs.sets.Hyperplanes(scipy.sparse.csr_array(A), 0)], A[0], backend="cupy"), "cuSPARSE")


def test_a_solve_stays_on_its_device(cupy):
    with cupy.cuda.Device(1):
        planes = fs.sets.Hyperplanes(cupy.asarray(A), 1)
        assert fs.solve([planes], np.zeros(7), backend="cupy").x.device.id == 1
    assert fs.solve([planes], [0] * 7).x.device.id == 1
    assert fs.solve([planes], [0] * 7, backend="auto").x.device.id == 0
    assert cupy.cuda.runtime.getDevice() == 0
    with pytest.raises(ValueError, match=r"x0 is on cupy \(device 0\) but .* \(device 1\)"):
        fs.solve([planes], cupy.zeros(7))


def test_a_used_operator_can_be_pickled(device):
    xray = fs.operators.XRay((3, 3), [0.2])
    xray @ device.zeros((3, 3))
    assert pickle.loads(pickle.dumps((xray, device)))[1] is device


def test_the_ranks_of_a_node_take_its_devices_in_turn(monkeypatch):
    monkeypatch.setenv("PMIX_RANK", "7")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    for rank, number in ((0, 0), (1, 1), (3, 1)):
        monkeypatch.setenv("SLURM_LOCALID", str(rank))
        assert fs.solve([fs.sets.Box(0, 1)], [2], backend="cupy").x.device.id == number


def test_compiling_is_announced_once_for_each_cache(cupy, monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "cache"))
    for _ in range(2):
        announce_compiling(cupy)
    assert ["compiling GPU kernels" in message for message in caplog.messages] == [True]


def test_a_foreign_operator_gets_device_arrays(device):
    matrix = device.asarray(A)
    operator = SimpleNamespace(shape=A.shape, matvec=lambda x: matrix @ x, rmatvec=lambda y: y @ matrix)
    assert fs.solve([fs.sets.Hyperplanes(operator, 1)], device.zeros((7,))).feasible
    with pytest.raises(ValueError, match="a LinearOperator must take CuPy arrays"):
        fs.solve([fs.sets.Hyperplanes(scipy.sparse.linalg.aslinearoperator(A), 1)], device.zeros((7,)))


def test_a_linear_map_gets_device_arrays(device):
    matrix, x = device.asarray(A), device.zeros((7,))
    operator = fs.operators.LinearMap(lambda x: matrix @ x, lambda y: y @ matrix, input_shape=(7,))
    np.testing.assert_allclose(A @ fs.solve([fs.sets.Hyperplanes(operator, 1)], x).x.get(), 1, atol=1e-6)
    with pytest.raises(ValueError, match=r"forward failed on a float64 array of cupy .* takes those of cupy"):
        fs.operators.LinearMap(lambda x: A @ x, lambda y: y @ A, input_shape=(7,)) @ x
    with pytest.raises(ValueError, match="cupy cannot derive one"):
        fs.operators.LinearMap(lambda x: matrix @ x, input_shape=(7,)) @ x


@pytest.mark.parametrize("layout", ["cuSPARSE", "plain arrays"])
@pytest.mark.parametrize(("entries", "vectors"), ["df", "fd", "dF", "Dd", "DF"])
def test_sparse_products_in_every_pair_of_dtypes(device, monkeypatch, layout, entries, vectors):
    if layout == "plain arrays":
        monkeypatch.setattr(sparse, "INDEX_LIMIT", np.count_nonzero(A))
    dense = (A * (1 + 2j) if entries == "D" else A).astype(entries)
    matrix = scipy.sparse.csr_array(dense)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    x, y = ((v * (2 - 1j) if vectors == "F" else v).astype(vectors) for v in (A[0], A[:, 0]))
    operator = fs.sets.Hyperplanes(matrix, 0).A._bound(device, x.dtype)
    assert hasattr(operator, "_native") == (layout == "cuSPARSE")
    np.testing.assert_allclose(operator._forward(device.asarray(x)).get(), dense @ x, atol=1e-5)
    np.testing.assert_allclose(operator._adjoint(device.asarray(y)).get(), dense.conj().T @ y, atol=1e-5)
    np.testing.assert_allclose(operator._row_squares(x.real.dtype).get(), (abs(dense) ** 2).sum(axis=1), rtol=1e-6)
    np.testing.assert_array_equal(matrix.toarray(), dense)


def test_a_sparse_matrix_with_too_many_rows_is_refused(device):
    with pytest.raises(ValueError, match=r"below 2\*\*31"):
        device.sparse(scipy.sparse.coo_array((2**31, 3)), np.float32)


def test_cupys_own_sparse_matrices_are_taken(device):
    matrix = sys.modules["cupyx.scipy.sparse"].csr_matrix(scipy.sparse.csr_array(A))
    assert fs.solve([fs.sets.Hyperplanes(matrix, 1)], device.zeros((7,))).feasible


@pytest.mark.parametrize(
    "misuse",
    [np.asarray, lambda x: x + np.ones(3), lambda x: np.ones(3) * x, lambda x: x + np.ones(()), lambda x: [1][x[0]]],
)
def test_the_standin_refuses_to_mix_with_the_host(cupy, misuse):
    with pytest.raises(TypeError):
        misuse(cupy.zeros(3, dtype=int))


@pytest.mark.parametrize("read", [lambda x: float(x[0]), lambda x: bool(x.any()), lambda x: x[x > 0], str])
def test_the_standin_counts_a_wait(cupy, read):
    with ledger.counting() as counts:
        read(cupy.ones(3))
    assert counts.waits == 1


def test_the_standin_checks_launches(cupy):
    code = 'extern "C" __global__ void part(float* x, long long n) { if (threadIdx.x < n) __syncthreads(); }'
    kernel, x = cupy.RawModule(code=code).get_function("part"), cupy.zeros(4, dtype="f")
    for args in [(x,), (x, 4.0), (x, np.int32(4)), (x[::2], 4), (x.astype("d"), 4), (x.get(), 4)]:
        with pytest.raises(TypeError):
            kernel((1,), (4,), args)
    with pytest.raises(ValueError, match="cannot launch"):
        kernel((0,), (4,), (x, 4))
    with pytest.raises(RuntimeError, match="same barrier"):
        kernel((1,), (4,), (x, 2))
    kernel((1,), (4,), (x, 4))
