"""Data moves to the device once, and the host looks once in 10 iterations."""

import functools

import numpy as np
import pytest
import scipy.sparse

import feasibly as fs
from cuda_checks.standin import ledger
from feasibly import methods, sets
from feasibly.operators import Convolution, Fourier, XRay

RANDOM = np.random.default_rng(0)
SHAPE = (9, 11)
TRUTH, START = RANDOM.random(SHAPE), RANDOM.normal(size=SHAPE)
DENSE = RANDOM.normal(size=(120, 99))
SPARSE = scipy.sparse.csr_array(DENSE * (RANDOM.random(DENSE.shape) < 0.2))
ANGLES = np.linspace(0, 3, 12)


def slabs(A):
    values = A @ (TRUTH if hasattr(A, "input_shape") else TRUTH.ravel())
    return [sets.Slabs(A, values - 1e-6, values + 1e-6), sets.Box(0, 1)]


def ball(A):
    return sets.Preimage(A, sets.Ball(1e-6, center=A @ TRUTH))


PROBLEMS = {
    "dense": lambda: slabs(DENSE),
    "sparse": lambda: slabs(SPARSE),
    "parallel beam": lambda: slabs(XRay(SHAPE, ANGLES)),
    "fan beam": lambda: slabs(XRay(SHAPE, ANGLES, fan=(20, 40))),
    "convolution": lambda: [ball(Convolution(TRUTH[:3, :3], SHAPE, boundary="zero")), sets.Box(0, 1)],
    "variation": lambda: [ball(XRay(SHAPE, ANGLES)), sets.TotalVariationBall(48)],
    "others": lambda: [
        ball(Fourier(SHAPE) @ XRay(SHAPE, ANGLES[:9])),
        sets.Balls([TRUTH, START], 99),
        sets.Simplex(TRUTH.sum()),
    ],
}
PARALLEL = [
    methods.QuasiNewton(depth=4),
    methods.LeastSquares(depth=4),
    methods.Parallel(),
    methods.NonMonotone(),
    methods.CutMemory(depth=4),
    methods.Cimmino(),
    methods.SART(),
    methods.DROP(),
    methods.Blocks(count=2),
]
SEQUENTIAL = [methods.Cyclic(), methods.Randomized(), methods.ART3Plus(), methods.StringAveraging(strings=2)]


def check_quiet(solve):
    """Between two callbacks there are 10 iterations, one wait and no upload."""
    seen = []
    solve(callback=lambda at: seen.append((at.iteration, ledger.counts.waits, ledger.counts.uploads)))
    (iterations, waits, uploads), *_ = np.diff(seen, axis=0)
    assert (iterations >= 10, waits, uploads) == (True, 1, 0)


def limited(families, method, max_iter=20, start=START):
    return functools.partial(fs.solve, families, start, method=method, tol=0, max_iter=max_iter, backend="cupy")


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_looks_once_in_ten_iterations(name):
    check_quiet(limited(PROBLEMS[name](), None, start=START.astype("f")))


@pytest.mark.parametrize("method", PARALLEL[1:], ids=lambda method: type(method).__name__)
def test_so_does_each_parallel_method_on_all_kinds_at_once(method):
    families = [PROBLEMS[name]()[0] for name in ("dense", "sparse", "parallel beam", "fan beam", "convolution")]
    check_quiet(limited([*families, sets.TotalVariationBall(48), sets.Box(0, 1)], method, start=START.astype("f")))


@pytest.mark.parametrize("method", SEQUENTIAL, ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_sequential_methods_do_not_wait_either(form, method):
    check_quiet(limited([sets.Hyperplanes(form(DENSE[:3, :2]), [1, 2, 3])], method, start=[0, 0]))


@pytest.mark.parametrize(("A", "bytes_each"), [(DENSE, 4), (SPARSE, 2 * (4 + 4))], ids=["dense", "sparse"])
def test_data_moves_once_and_in_the_solves_precision(device, A, bytes_each):
    totals = []
    for iterations in (10, 30):
        with ledger.counting() as counts:
            limited(slabs(A), None, iterations, START.astype("f"))()
        totals.append(counts)
    assert totals[1].uploaded_bytes == totals[0].uploaded_bytes
    assert totals[1].waits == totals[0].waits + 2
    assert 0 < totals[0].uploaded_bytes - bytes_each * A.size < 4000  # x0, the bounds and the rows' norms and starts


def test_data_on_the_device_stays_there(device):
    A, b, x0 = map(device.asarray, (DENSE, DENSE @ TRUTH.ravel(), START))
    with ledger.counting() as counts:
        result = fs.solve([sets.Hyperplanes(A, b)], x0, max_iter=10)
    assert device.owns(result.x)
    assert counts.uploaded_bytes == 8  # rtol


@pytest.mark.parametrize("method", [*PARALLEL, *SEQUENTIAL], ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("end", [{"tol": 0.05}, {"max_iter": 3}], ids=str)
def test_iterating_past_the_end_changes_nothing(device, method, end, monkeypatch):
    results, families = [], [sets.Slabs(SPARSE[:9], -0.1, 0.1), sets.Box(-1, 1)]
    for stride in (1, 10):
        monkeypatch.setattr(device, "stride", stride)
        result = fs.solve(families, START, method=method, backend="cupy", **end)
        results.append((result.x.get(), result.status, result.iterations, result.passes, *result.history))
    assert results[0][2] % 10
    np.testing.assert_equal(results[1], results[0])


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_steps_are_numpys(name):
    ours, theirs = (fs.solve(PROBLEMS[name](), START, max_iter=10, backend=backend) for backend in ("cupy", "numpy"))
    np.testing.assert_allclose(ours.x.get(), theirs.x, atol=1e-8)
