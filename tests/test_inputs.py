"""Inputs that hurt users of similar libraries."""

import concurrent.futures
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import feasibly as fs
from bench.problems import ct_slabs
from feasibly import methods as m
from feasibly import sets as s

A = np.array([[2, 0, 1], [0, 3, 0], [1, 1, 4], [0, 0, 5]])
B = A @ [1, 2, 3]
SOME = [None, m.Parallel(), m.NonMonotone(), m.CutMemory(), m.Cyclic(), m.SART(), m.Blocks(count=2)]


@pytest.mark.parametrize("method", SOME, ids=repr)
def test_a_feasible_start_and_an_exact_step(on, method):
    planes = s.Hyperplanes(on(np.eye(3)), [1, 2, 3])
    for start, iterations in (([1, 2, 3], 0), ([0, 0, 0], 1)):
        result = fs.solve([planes], on(start), method=method, tol=0)
        assert (result.status, result.iterations, result.distance) == ("feasible", iterations, 0)


@pytest.mark.parametrize("method", SOME, ids=repr)
@pytest.mark.parametrize("sparse", [False, True])
def test_zero_rows_and_columns_are_ignored(on, method, sparse):
    matrix = np.array([[1.0, 0, 1], [0, 0, 0], [1, 0, -1]])
    slabs = s.Slabs(sp.csr_array(matrix) if sparse else on(matrix), [2, -1, 0], [2, 0, 0])
    np.testing.assert_allclose(on.get(fs.solve([slabs], on([5, 7, 0]), method=method).x), [1, 7, 1], atol=1e-6)


def test_a_zero_row_that_cannot_be_met_is_named(everywhere):
    for matrix in (everywhere([[1, 0], [0, 0]]), sp.csr_array([[1, 0], [0, 0]])):
        with pytest.raises(ValueError, match=r"row of zeros.* at index 1"):
            fs.solve([s.Slabs(matrix, 1, 2)], everywhere([0, 0]))
    with pytest.raises(ValueError, match=r"row of zeros.* at index 0"):
        fs.solve([s.Slabs(fs.operators.XRay((4, 4), [0], bins=10), 1, 2)], everywhere(np.zeros((4, 4))))


@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("method", [None, m.NonMonotone(), m.CutMemory()], ids=repr)
def test_the_answer_scales_with_the_data(on, dtype, scale, method):
    def answer(k, rows):
        sets = [
            s.Hyperplanes(on(rows * A, dtype), on(rows * k * B, dtype)),
            s.Balls(on([[k, k, k]], dtype), 3 * k),
            s.Box(0, 9 * k),
        ]
        result = fs.solve(sets, on([9 * k, -k, 0], dtype), method=method)
        assert result.feasible
        return on.get(result.x) / k

    for rows in (1, scale):
        np.testing.assert_allclose(answer(scale, rows), [1, 2, 3], atol=1e-4 if dtype == "f" else 1e-7)


def test_scales_whose_squares_vanish_or_overflow_are_refused(on):
    for scale in (1e-25, 1e25):
        with pytest.raises(ValueError, match="scale the data"):
            fs.solve([s.Ball(scale)], on([5 * scale, 0], "f"))


def test_infinite_and_equal_bounds(everywhere):
    slabs = s.Slabs(everywhere(np.eye(4)), [-np.inf, 1, 2, -np.inf], [0, np.inf, 2, np.inf])
    np.testing.assert_allclose(everywhere.get(fs.solve([slabs], everywhere([5, 5, 5, 5])).x), [0, 5, 2, 5], atol=1e-9)


BOX = s.Box(0, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.solve([BOX], [[0, 0], [np.nan, np.nan]]), r"x0 is NaN or infinite at index \(1, 0\)"),
        (lambda: s.Slabs([[1, 0], [0, np.nan]], 0, 1), r"A is NaN or infinite at index \(1, 1\)"),
        (
            lambda: s.Slabs(sp.csc_array([[1, 0], [0, np.inf]]), 0, 1),
            r"A is NaN or infinite at index \(1, 1\)",
        ),
        (lambda: s.Slabs(A, [0, 0, np.nan, 0], 1), "lower is NaN at index 2"),
        (lambda: s.Hyperplanes(A, [0, np.inf, 0, 0]), "b is infinite at index 1"),
        (lambda: s.Slabs(A, [0, 2, 2, 0], 1), "lower is above upper at index 1"),
        (lambda: s.Box([0, 3], [1, 2]), "lower is above upper at index 1"),
        (lambda: s.Balls([[0], [np.nan]], 1), r"centers is NaN or infinite at index \(1, 0\)"),
        (lambda: s.Balls([[0], [1]], [1, -1]), "radii is negative at index 1"),
        (lambda: s.L1Ball(-1), "radius is negative"),
        (lambda: s.KnownValues([True, True], [0, np.nan]), "values is NaN or infinite at index 1"),
        (lambda: fs.solve([BOX, BOX], [0], weights=[1, -1]), r"weights\[1\] is not positive"),
        (
            lambda: fs.solve([s.Halfspaces(A, 0)], [0, 0, 0], weights=[1, 1, 0, 1]),
            "weights is not positive at index 2",
        ),
        (lambda: fs.solve([BOX], [0], weights=[1, 1]), "weights must have one entry"),
        (lambda: s.Slabs(A, [0, 0, 0], 1), r"lower has shape \(3,\)"),
        (lambda: fs.solve([BOX, s.Slabs(A, 0, 1)], [0, 0]), r"sets\[1\] \(Slabs\): x has shape \(2,\)"),
        (lambda: fs.solve([s.Box([0, 0], 1)], [0, 0, 0]), r"lower has shape \(2,\)"),
        (lambda: fs.solve([s.Balls([[0, 0]], 1)], [0, 0, 0]), r"centers has shape \(1, 2\)"),
        (lambda: fs.solve([BOX], [1j]), "needs a real x"),
        (lambda: fs.solve([s.Affine([[1], [1]], [0, 1])], [0]), "no solution"),
        (lambda: s.Periodogram([1, -1]), "bound is negative"),
        (lambda: s.Periodogram(1j), "bound must be real"),
        (lambda: s.Periodogram([1, 1, 1]).project([0, 0]), "bound"),
        (lambda: s.Periodogram(1, center=[1j, 0]).project([0, 0]), "center is complex"),
        (lambda: fs.solve([s.KnownFourier([True, False], 1j)], [0, 0]), "conjugate"),
        (lambda: fs.solve([s.Projection(lambda x: x[:1])], [0, 0]), "x's shape"),
        (lambda: fs.solve([], [0]), "sets is empty"),
        (lambda: fs.solve([BOX], []), "x0 is empty"),
        (lambda: fs.solve([BOX], [0], tol=-1), "tol is negative"),
        (lambda: fs.solve([BOX], [0], max_iter=-1), "max_iter"),
        (lambda: fs.solve([BOX], [0], backend="gpu"), "backend must be one of"),
        (lambda: s.Slabs(sp.csr_array((1, 2**31)), 0, 1), r"fewer than 2\*\*31"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def frozen(array):
    array.flags.writeable = False
    return array


def shuffled_with_duplicates():
    values, columns = [1, 1, 1, 3, 4, 1, 1, 5], [2, 0, 0, 1, 2, 1, 0, 2]
    return sp.csr_array((np.array(values, float), columns, [0, 3, 4, 7, 8]), shape=A.shape)


def with_wide_indices():
    matrix = sp.csr_array(A.astype(float))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


FORMS = {
    "integers": A.copy,
    "list": A.tolist,
    "float32": lambda: A.astype("f"),
    "big-endian": lambda: A.astype(">f8"),
    "read-only": lambda: frozen(A.astype(float)),
    "fortran": lambda: np.asfortranarray(A, float),
    "strided": lambda: np.repeat(A.astype(float), 2, axis=1)[:, ::2],
    "csc": lambda: sp.csc_matrix(A),
    "coo": lambda: sp.coo_array(shuffled_with_duplicates()),
    "duplicates": shuffled_with_duplicates,
    "int64": with_wide_indices,
    "scipy": lambda: scipy.sparse.linalg.aslinearoperator(A.astype(float)),
    "pylops": lambda: pytest.importorskip("pylops").MatrixMult(A.astype(float)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", [m.Parallel(), m.Cyclic()], ids=repr)
def test_any_form_of_matrix_gives_the_same_answer_and_is_untouched(form, method):
    matrix, x0, b = FORMS[form](), frozen(np.zeros(6, int)[::2]), frozen(B[::-1].copy()[::-1])
    before = pickle.dumps(matrix) if form not in ("scipy", "pylops") else None
    found = fs.solve([s.Hyperplanes(matrix, b)], x0, method=method, max_iter=3).x
    clean = fs.solve([s.Hyperplanes(A.astype(float), B.astype(float))], np.zeros(3), method=method, max_iter=3).x
    np.testing.assert_allclose(found, clean, rtol=1e-12)
    assert before is None or pickle.dumps(matrix) == before


def test_the_result_is_never_x0_itself(on):
    x0 = np.array([[0.5, 0.5]])
    assert not np.shares_memory(fs.solve([BOX], x0).x, x0)
    assert type(fs.solve([BOX], [2]).x) is np.ndarray
    assert type(fs.solve([BOX], on([2])).x) is type(on([2]))


def test_arrays_from_two_backends_need_a_choice():
    jnp = pytest.importorskip("jax.numpy")
    planes = s.Hyperplanes(A, B)
    with pytest.raises(ValueError, match=r"x0 is on jax but sets\[0\].* is on numpy"):
        fs.solve([planes], jnp.zeros(3))
    assert isinstance(fs.solve([planes], jnp.zeros(3), backend="numpy").x, np.ndarray)
    assert isinstance(fs.solve([planes], np.zeros(3), backend="jax", max_iter=0).x, jnp.ndarray)
    assert isinstance(fs.solve([s.Box(jnp.zeros(1), 1)], [2], max_iter=0).x, jnp.ndarray)


def test_arrays_from_two_devices_are_refused_and_a_device_is_kept():
    xp = pytest.importorskip("array_api_strict")
    x0 = xp.asarray([2.0, 3.0], device=xp.Device("device1"))
    with pytest.raises(ValueError, match=r"device1.* but .*CPU_DEVICE"):
        fs.solve([s.Box(xp.zeros(2), 1)], x0)
    assert fs.solve([BOX, s.Ball(1)], x0).x.device == x0.device


def test_a_missing_library_is_an_error_that_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(fs.BackendError, match=r"\[jax\] extra"):
        fs.solve([BOX], [2], backend="jax")


@pytest.mark.parametrize("wrong", [lambda y: 1.01 * A.T @ y, lambda y: A.T @ y[::-1], None])
def test_a_wrong_adjoint_is_caught(wrong):
    operator = scipy.sparse.linalg.LinearOperator(A.shape, lambda x: A @ x, wrong, dtype=float)
    with pytest.raises(ValueError, match="adjoint"):
        fs.solve([s.Hyperplanes(operator, B)], np.zeros(3))


def test_estimated_row_norms_never_understate_a_distance():
    matrix = sp.random_array((2100, 2100), density=0.01, rng=np.random.default_rng(0)) + sp.eye_array(2100)
    x = np.random.default_rng(1).normal(size=2100)
    true = (abs(matrix @ x) / np.sqrt((matrix * matrix).sum(axis=1))).max()
    result = fs.solve([s.Hyperplanes(scipy.sparse.linalg.aslinearoperator(matrix), 0)], x, max_iter=0)
    assert true <= result.distance <= 2.5 * true


def test_columns_past_16_bits_are_addressed(everywhere):
    matrix = sp.csr_array(([1.0, 2.0], ([0, 1], [65_536, 69_999])), shape=(2, 70_000))
    x = everywhere.get(fs.solve([s.Hyperplanes(matrix, 4)], everywhere(np.zeros(70_000))).x)
    assert {int(k): round(x[k], 6) for k in np.flatnonzero(x)} == {65_536: 4, 69_999: 2}


@pytest.mark.parametrize("family", [lambda M: s.Slabs(M, -1, 1), lambda M: s.Balls(M, 60)], ids=["slabs", "balls"])
@pytest.mark.parametrize("method", [None, m.SART(), m.Blocks(count=2), m.Cyclic()], ids=repr)
def test_no_array_of_sets_times_unknowns_is_made(family, method):
    matrix = np.random.default_rng(0).random((8000, 2000))
    fs.solve([family(matrix[:4])], np.full(2000, 3, "f"), method=method, max_iter=1)  # compiling allocates too
    tracemalloc.start()
    fs.solve([family(matrix)], np.full(2000, 3, "f"), method=method, max_iter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < matrix.nbytes / 6


def test_sets_and_methods_are_immutable_and_can_be_shared_by_threads():
    slabs, method = s.Slabs(*ct_slabs(96, 40, 0.01)), m.CutMemory(depth=3)
    for node, name in ((slabs, "lower"), (method, "depth")):
        with pytest.raises(AttributeError, match="immutable"):
            setattr(node, name, 1)

    def run(sets):
        return fs.solve([sets], np.zeros(96 * 96), method=method, max_iter=5).x

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(run, [slabs] * 4))
    for answer in answers:
        np.testing.assert_array_equal(answer, run(pickle.loads(pickle.dumps(slabs))))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_threads_work_after_a_fork_and_importing_loads_nothing_heavy():
    script = """if True:
        import multiprocessing, sys, numpy as np, feasibly as fs
        assert not {"numba", "jax", "cupy", "scipy", "h5py", "PIL", "mpi4py"} & set(sys.modules)
        def total(_):
            return (fs.operators.XRay((200, 200), np.zeros(50)) @ np.ones((200, 200))).sum()
        total(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.map(total, [0])[0])
    """
    assert float(subprocess.check_output([sys.executable, "-c", script], timeout=120)) == 50 * 200 * 200


def test_neither_a_far_start_nor_a_far_centre_loosens_the_default_tolerance(on):
    far_start = fs.solve([s.Hyperplanes(on(A, "f"), on(B, "f"))], on([1e6] * 3, "f"))
    np.testing.assert_allclose(on.get(far_start.x), [1, 2, 3], atol=1e-4)
    far_centre = fs.solve([s.Balls([[0, 0], [1e9, 0]], [1, 1e9])], on([3, 0], "f"))
    np.testing.assert_allclose(on.get(far_centre.x), [1, 0], atol=1e-4)


@pytest.mark.parametrize("method", SOME, ids=repr)
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_an_answer_at_the_origin_is_reached(on, method, dtype):
    result = fs.solve([s.Hyperplanes(on(A, dtype), 0)], on([1, 2, 3], dtype), method=method)
    assert result.feasible
    assert abs(on.get(result.x)).max() < 1e-6


@pytest.mark.parametrize("method", [None, m.Cyclic()], ids=repr)
def test_complex_right_hand_sides_with_a_real_matrix_and_point(on, method):
    np.testing.assert_allclose(
        on.get(fs.solve([s.Hyperplanes(on(A), on(B + 0j))], on([0, 0, 0]), method=method).x), [1, 2, 3], atol=1e-7
    )
    assert not fs.solve([s.Hyperplanes(on(A), on(B + 1j))], on([0, 0, 0]), method=method).feasible


def test_a_mask_has_two_values():
    assert list(s.KnownValues([0, 255], 7).project([1, 1])) == [1, 7]
    with pytest.raises(ValueError, match="mask is neither true nor false at index 1"):
        s.KnownValues([0, 128, 255], 7)
