"""Data moves to the device once, and the host waits once an iteration."""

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


def each_step(solve):
    """The operations, waits and uploaded bytes between two callbacks."""
    seen, counts = [], ledger.counts
    solve(callback=lambda at: seen.append((counts.operations, counts.waits, counts.uploaded_bytes)))
    return np.median(np.diff(seen, axis=0), axis=0)


def limited(families, method, max_iter=8, start=START):
    return functools.partial(fs.solve, families, start, method=method, tol=0, max_iter=max_iter, backend="cupy")


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_waits_once_and_uploads_only_its_factors(name):
    _, waits, uploaded = each_step(limited(PROBLEMS[name](), None, start=START.astype("f")))
    assert waits == 1
    assert 4 * 65 <= uploaded <= 4 * 66


@pytest.mark.parametrize("method", PARALLEL[:4], ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_a_step_on_slabs_and_a_box_is_a_few_operations(name, method):
    operations, waits, _ = each_step(limited(PROBLEMS[name](), method))
    assert operations <= 15
    assert waits == 1


def test_a_scaled_step_is_as_lean():
    sets, ends = slabs(DENSE * 10.0 ** np.linspace(-3, 3, 99)), []
    for iterations in (20, 30):
        with ledger.counting() as counts:
            limited(sets, None, iterations)()
        ends.append(np.array([counts.operations, counts.waits]))
    assert np.all((ends[1] - ends[0]) / 10 <= [20, 1])


@pytest.mark.parametrize("method", PARALLEL[1:], ids=lambda method: type(method).__name__)
def test_no_parallel_method_moves_a_large_array(method):
    families = [PROBLEMS[name]()[0] for name in ("dense", "sparse", "parallel beam", "fan beam", "convolution")]
    solve = limited([*families, sets.TotalVariationBall(48), sets.Box(0, 1)], method, 3, START.astype("f"))
    assert each_step(solve)[2] < 99


@pytest.mark.parametrize(("A", "bytes_each"), [(DENSE, 4), (SPARSE, 2 * (4 + 4))], ids=["dense", "sparse"])
def test_data_moves_once_and_in_the_solves_precision(device, A, bytes_each):
    totals = []
    for iterations in (2, 12):
        with ledger.counting() as counts:
            limited(slabs(A), None, iterations, START.astype("f"))()
        totals.append(counts)
    assert totals[1].uploaded_bytes == totals[0].uploaded_bytes + 10 * 4 * 65
    assert totals[1].waits == totals[0].waits + 10
    assert 0 < totals[0].uploaded_bytes - bytes_each * A.size < 4000  # x0, the bounds and the rows' norms and starts


def test_data_on_the_device_stays_there(device):
    A, b, x0 = map(device.asarray, (DENSE, DENSE @ TRUTH.ravel(), START))
    with ledger.counting() as counts:
        result = fs.solve([sets.Hyperplanes(A, b)], x0, max_iter=10, method=methods.Parallel())
    assert device.owns(result.x)
    assert counts.uploaded_bytes == 0


@pytest.mark.parametrize("method", [*PARALLEL, *SEQUENTIAL], ids=lambda method: type(method).__name__)
def test_no_step_is_queued_past_the_end(method, monkeypatch):
    steps, step = [], type(method)._step
    monkeypatch.setattr(type(method), "_step", lambda *args: steps.append(0) or step(*args))
    limited([sets.Hyperplanes(SPARSE[:9], 1), sets.Box(-1, 1)], method, 5)()
    assert len(steps) == 5


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_steps_are_numpys(name):
    ours, theirs = (fs.solve(PROBLEMS[name](), START, max_iter=10, backend=backend) for backend in ("cupy", "numpy"))
    np.testing.assert_allclose(ours.x.get(), theirs.x, atol=1e-8)
