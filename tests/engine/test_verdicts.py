"""A verdict is never false, and a run can be stopped without loss."""

import signal
from collections import Counter

import numpy as np
import pytest
import scipy.optimize

import feasibly as fs
from bench.problems import DISK_CENTERS, polyhedron, thin_slabs
from feasibly import methods as m

DISKS = fs.sets.Balls(DISK_CENTERS.tolist(), 1)
EXTRAPOLATING = [m.Parallel(), m.NonMonotone(), m.CutMemory(), m.CutMemory(long_step=m.NonMonotone())]


def least_violation(A, b, bound):
    """By HiGHS: the least largest distance to the half-spaces within the box. Negative inside."""
    norms, unknowns = np.linalg.norm(A, axis=1), A.shape[1]
    rows = np.column_stack([A / norms[:, None], -np.ones(len(A))])
    bounds = [(bound and -bound, bound)] * unknowns + [(-1, None)]
    return scipy.optimize.linprog(np.eye(unknowns + 1)[-1], rows, b / norms, bounds=bounds).fun


def tally(seeds, dtype, method=None, max_iter=None):
    outcomes = Counter()
    for seed in seeds:
        A, b, bound = polyhedron(seed)
        sets = [fs.sets.Halfspaces(A, b), *([fs.sets.Box(-bound, bound)] if bound else [])]
        result, gap = (
            fs.solve(sets, np.zeros(A.shape[1], dtype), method=method, max_iter=max_iter),
            least_violation(A, b, bound),
        )
        if result.status == "feasible":
            assert ((A @ result.x - b) / np.linalg.norm(A, axis=1)).max() <= 1.5 * result.tol, seed
            assert abs(result.x).max() <= (bound or np.inf) + result.tol, seed
        assert result.status != "infeasible" or gap > 0, seed
        outcomes["open" if gap < -1e-6 else "empty" if gap > 1e-3 and bound else "other", result.status] += 1
    return outcomes


@pytest.mark.parametrize("first", range(0, 1000, 250))
def test_no_false_verdict_on_a_thousand_polyhedra(first):
    outcomes = tally(range(first, first + 250), "d")
    assert (
        outcomes["empty", "infeasible"] >= 0.95 * sum(n for (truth, _), n in outcomes.items() if truth == "empty") > 30
    )
    assert outcomes["open", "feasible"] == sum(n for (truth, _), n in outcomes.items() if truth == "open") > 50


@pytest.mark.parametrize("method", [None, *EXTRAPOLATING, m.Blocks(count=2)], ids=repr)
def test_no_false_verdict_in_single_precision(method):
    outcomes = tally(range(1000, 1040), "f", method, 150)
    assert outcomes["open", "feasible"] > 3


@pytest.mark.parametrize("dtype", ["d", "f"])
def test_disjoint_balls_give_the_middle_of_the_gap(everywhere, dtype):
    if everywhere.name != "numpy" and dtype == "d":
        pytest.skip("single precision is the harder case")
    sets = [fs.sets.Ball(1, center=[0, 0]), fs.sets.Ball(2, center=[3, 4]), fs.sets.Box(-9, 9)]
    result = fs.solve(sets, everywhere([5, -7], dtype))
    assert result.status == "infeasible"
    assert "no common point" in result.message
    np.testing.assert_allclose(everywhere.get(result.x), [1.2, 1.6], atol=1e-4 if dtype == "f" else 1e-8)
    np.testing.assert_allclose(result.distances, [1, 1, 0], atol=1e-4)


@pytest.mark.parametrize("method", EXTRAPOLATING, ids=repr)
def test_named_methods_prove_emptiness_by_the_length_of_their_path(on, method):
    assert fs.solve([fs.sets.Balls([[0, 0], [3, 0]], 1)], on([5, 7]), method=method).status == "infeasible"


@pytest.mark.parametrize("method", [None, m.LeastSquares(), *EXTRAPOLATING], ids=repr)
@pytest.mark.parametrize("dtype", ["d", "f"])
def test_sets_that_touch_are_never_infeasible(on, method, dtype):
    for shift in (0, 1000):
        centers = np.array([[0, 0], [3, 4]]) + shift
        pairs = [
            [fs.sets.Balls(centers.tolist(), [2, 3])],
            [
                fs.sets.Projection(fs.sets.Ball(r, center=c).project)
                if on.name == "numpy"
                else fs.sets.Ball(r, center=c)
                for c, r in zip(centers.tolist(), [2, 3], strict=True)
            ],
        ]
        for sets in pairs:
            result = fs.solve(sets, on(np.array([7, -2]) + shift, dtype), method=method, tol=0, max_iter=120)
            assert result.status != "infeasible"


@pytest.mark.parametrize(("dtype", "slope"), [("d", 1e-6), ("d", 1e-11), ("f", 1e-8)])
def test_a_far_intersection_is_not_called_empty(on, dtype, slope):
    wedge = fs.sets.Halfspaces(on([[1, 0], [-1, -slope]], dtype), [0, -1])
    assert fs.solve([wedge], on([0, 0], dtype), max_iter=300).status != "infeasible"


def test_a_runaway_point_does_not_loosen_the_tolerance(on):
    planes = fs.sets.Hyperplanes([[1, 0], [1, 0], [1e-3, 1]], [0, 1, 0])
    for method in EXTRAPOLATING:
        assert not fs.solve([planes], on([0.3, 5]), method=method, max_iter=200).feasible


def test_a_cycle_is_a_stall_with_advice(on):
    result = fs.solve([fs.sets.Hyperplanes([[1], [1]], [0, 1])], on([5]), method=m.Cyclic())
    assert (result.status, list(on.get(result.x))) == ("stalled", [1])
    assert "loosen" in result.message


def test_a_non_monotone_rise_is_no_stall(on):
    result = fs.solve(
        [fs.sets.Slabs(*(on(part) for part in thin_slabs(2, 5, 20)))],
        on(np.zeros(5)),
        method=m.NonMonotone(period=30),
        tol=1e-4,
    )
    assert result.feasible
    assert np.diff(np.log(result.history.proximity[:-1])).max() > 1


def test_the_default_never_ends_worse_than_it_has_been(on):
    A, b, _ = polyhedron(1)
    for max_iter in (1, 2, 5, 12):
        result = fs.solve([fs.sets.Hyperplanes(on(A), on(b))], on(np.zeros(A.shape[1])), max_iter=max_iter)
        assert result.history.proximity[-1] == pytest.approx(result.history.proximity.min())
        assert list(result.history.iteration) == list(range(max_iter + 1))
        assert "max_iter" in result.message


def test_a_callback_stops_with_the_current_point(everywhere):
    seen = []
    result = fs.solve(
        [DISKS],
        everywhere([3, 4]),
        method=m.Parallel(),
        callback=lambda at: seen.append(at) or at.iteration >= 20,
    )
    limited = fs.solve([DISKS], everywhere([3, 4]), method=m.Parallel(), max_iter=20)
    assert (result.status, result.iterations, result.distance) == ("stopped", 20, seen[-1].distance)
    assert list(everywhere.get(result.x)) == list(everywhere.get(limited.x)) == list(everywhere.get(seen[-1].x))


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_in_the_middle_of_a_pass_keeps_a_checked_point(presses):
    calls = []

    def interrupted(x):
        calls.append(x)
        for _ in range(presses * (len(calls) == 5)):
            signal.raise_signal(signal.SIGINT)
        return x

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = fs.solve([DISKS, fs.sets.Projection(interrupted)], [3, 4], method=m.Parallel())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, result.iterations) == ("stopped", 5 - presses)
    assert result.distance == pytest.approx(np.linalg.norm(DISK_CENTERS - result.x, axis=1).max() - 1)


def test_nan_from_a_users_function_ends_the_run_on_the_last_good_point():
    broken = fs.sets.Projection(lambda x: x if x[1] > 1 else x * np.nan)
    result = fs.solve([DISKS, broken], [3, 4])
    assert result.status == "stalled"
    assert "NaN" in result.message
    assert result.x[1] > 1
