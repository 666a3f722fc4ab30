"""The default tolerance is each member's own, and what can be met only to rounding is still met."""

import numpy as np
import pytest
import scipy.sparse as sp

import feasibly as fs
from bench.verdicts.generator import trial
from bench.verdicts.referee import meets
from bench.verdicts.run import attempt, build
from feasibly import methods as m
from feasibly import operators as op
from feasibly import sets as s

RANDOM = np.random.default_rng(0)
BRIGHT = RANDOM.uniform(0, 4095, (96, 128)).astype("f")
T = 1.8e9


def pixel(size, lower, upper):
    return s.Slabs(sp.csr_array(([1.0, 1.0], [7, 7], [0, 1, 2]), shape=(2, size)), lower, upper)


EMPTY = {
    "a far start": lambda: ([s.Simplex(2), s.Box(0, 1e-5)], BRIGHT),
    "a large entry": lambda: ([s.Box(0, [3e7, 2]), s.Box([3e7, 2.5], None)], np.zeros(2, "f")),
    "a large entry and balls": lambda: ([s.Balls([[1e8, 0], [1e8, 2.1]], 1)], np.array([1e8, 0], "f")),
    "a large entry and a cone": lambda: (
        [s.PositiveSemidefinite(), s.Box(None, [[1e9, 0], [0, -1]])],
        np.diag([1e9, 0]),
    ),
    "a large entry and a preimage": lambda: (
        [s.Preimage(np.eye(2), s.Box(0, [1e7, 1])), s.Box([1e7, 2], None)],
        np.zeros(2, "f"),
    ),
    "many entries": lambda: ([pixel(10**5, [None, 501], [500, None])], np.full(10**5, 500, "f")),
    "an offset in the start": lambda: ([s.Slabs([[1, -1], [-1, 1]], [0, 0.5], None)], [T, T]),
    "an offset in the bounds": lambda: ([s.Slabs([[1, 0], [1, 0]], [None, T + 1], [T, None])], [0, 0]),
    "an offset beyond the precision": lambda: ([s.Slabs([[1, -1], [-1, 1]], [0, 1], None)], np.full(2, T, "f")),
    "a far start and an offset": lambda: ([s.Slabs([[1, -1], [1, -1]], [None, 1e6 + 1], [1e6, None])], [3e15, 3e15]),
    "a large coefficient": lambda: ([s.Halfspaces([[1, -1e9]], 0), s.Box([2, 0], [None, 0])], np.zeros(2, "f")),
    "a steep function": lambda: (
        [s.LevelSet(lambda x: (1 / x).sum(), lambda x: -1 / x**2, level=1), s.Box(0, 1)],
        [1e-10, 1],
    ),
    "a hot pixel": lambda: (
        [s.Slabs(op.Convolution(np.ones((2, 2)) / 4, (9, 9)), 2, None), s.Box(0, np.where(np.eye(9, k=8), 1e9, 1))],
        np.where(np.eye(9, k=8), 1e9, 1).astype("f"),
    ),
}


@pytest.mark.parametrize("name", EMPTY)
@pytest.mark.parametrize("method", [None, m.NonMonotone(), m.Cyclic()], ids=repr)
def test_nothing_excuses_an_empty_problem(name, method):
    assert not fs.solve(*EMPTY[name](), method=method, max_iter=60).feasible


@pytest.mark.parametrize("name", ["a far start", "a large entry", "an offset in the start", "a large coefficient"])
def test_nor_for_the_nearest_point(name):
    assert not fs.project(*EMPTY[name](), max_iter=20).feasible


def test_a_given_tolerance_is_a_distance(on):
    sets = [s.Box(None, 1), s.Box(3, None)]
    assert [fs.solve(sets, on([9]), tol=tol).status for tol in (1.1, 0.9)] == ["feasible", "infeasible"]
    assert [sets[0].contains(on([2]), tol=tol) for tol in (1.1, 0.9)] == [True, False]


def test_a_far_start_does_not_loosen_the_answer(everywhere):
    result = fs.solve([s.Simplex(2), s.Box(0, 1e-3)], everywhere(BRIGHT))
    x = everywhere.get(result.x)
    assert result.feasible
    assert x.sum(dtype=float) == pytest.approx(2, rel=1e-5)
    assert 0 <= x.min() <= x.max() <= np.float32(1e-3)


def test_a_point_too_large_to_tell_comes_with_a_warning():
    with pytest.warns(UserWarning, match=r"rounding error exceeds the data of sets\[0\]"):
        assert fs.solve([s.Hyperplanes([[1, -1]], 1)], np.full(2, T, "f")).feasible


def test_a_far_start_does_not_hide_a_conflict_that_has_no_proof():
    near, beyond = s.Preimage([[1, -1]], s.Ball(1)), s.Halfspaces([[-1, 1]], -2)
    with pytest.warns(UserWarning, match="rounding error exceeds"):
        assert fs.solve([near, beyond], np.full(2, T, "f")).status == "stalled"


@pytest.mark.parametrize(
    ("member", "x"),
    [
        (s.Box(0, [1e9, 1]), [1e9, 1.01]),
        (s.Halfspaces([[0, 1]], 1), [1e9, 1.01]),
        (s.Affine([[0, 1], [1, 0]], [1, 1e9]), [1e9, 1.01]),
        (s.KnownValues([False, True], 0), [1e9, 1e-6]),
        (s.Ball(1, center=[1e9, 0]), [1e9, 1.01]),
        (s.L1Ball(1, center=[1e9, 0]), [1e9, 1.01]),
        (s.Simplex(1e9), [1e9, -0.01]),
        (s.Preimage(np.eye(2), s.Box(None, [1e9, 1])), [1e9, 1.01]),
        (s.Projection(lambda x: np.maximum(x, 0)), [1e9, -0.01]),
        (s.LevelSet(lambda x: x[1], lambda x: np.array([0, 1.0])), [1e9, 0.01]),
        (s.DoseVolume(None, [1e9, 1], share=0.4), [1e9, 1.01]),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_contains_is_not_loosened_by_a_large_entry(member, x, dtype):
    assert not member.contains(np.array(x, dtype))


A = RANDOM.normal(size=(12, 30))
TO_ROUNDING = {
    "homogeneous equations": [s.Hyperplanes(A.tolist(), 0)],
    "with signs": [s.Hyperplanes(A.tolist(), 0), s.Box(0, None)],
    "an entry held at 0": [s.Hyperplanes([*A.tolist(), [1] + [0] * 29], [1] * 12 + [0])],
    "as one set": [s.Affine([*A.tolist(), [1] + [0] * 29], [1] * 12 + [0]), s.Ball(9)],
    "a cone": [s.Hyperplanes(A[:3].tolist(), 0), s.SecondOrderCone()],
    "only the origin": [s.Halfspaces(RANDOM.normal(size=(200, 30)).tolist(), 0)],
}


@pytest.mark.parametrize("name", TO_ROUNDING)
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_what_can_be_met_only_to_rounding_is_feasible(on, name, dtype):
    result = fs.solve(TO_ROUNDING[name], on(np.cos(np.arange(30)), dtype))
    assert result.feasible
    assert result.distance <= result.tol
    assert all(member.contains(result.x) for member in TO_ROUNDING[name])


def test_a_homogeneous_system_is_not_answered_by_zero_beside_a_large_entry():
    x0 = np.append(np.cos(np.arange(30)), 1e15)
    x = fs.solve([s.Hyperplanes(np.pad(A, ((0, 0), (0, 1))), 0)], x0).x
    np.testing.assert_allclose(x[:30], x0[:30] - np.linalg.pinv(A) @ A @ x0[:30], atol=1e-9)


@pytest.mark.parametrize("operator", ["small", "wide", "fourier", "product"])
def test_single_precision_images_with_a_dark_background(operator):
    radii = np.hypot(*np.ogrid[-24:24, -20:20])
    small, wide = np.pad([[4.0]], 1, constant_values=0.1), np.pad([[9.0]], 12) + RANDOM.random((25, 25)) / 100
    A = {
        "small": op.Convolution(small, radii.shape),
        "wide": op.Convolution(wide, radii.shape),
        "fourier": op.Fourier(radii.shape),
        "product": op.Fourier(radii.shape) @ op.Multiply(1 + radii / 40),
    }[operator]
    for image in (900.0 * (radii < 9), 900 * np.exp(-(radii**2) / 12)):
        result = fs.solve([s.Hyperplanes(A, A @ image.astype("f")), s.Box(0, None)], np.zeros(radii.shape, "f"))
        assert result.feasible
        np.testing.assert_allclose(result.x, image, atol=0.1)


def test_a_long_row_is_summed_accurately(everywhere):
    row = sp.csr_array(np.ones((1, 400_000), "f"))
    result = fs.solve([s.Hyperplanes(row, 40_001)], everywhere(np.zeros(400_000), "f"))
    assert result.feasible
    assert everywhere.get(result.x).sum(dtype=float) == pytest.approx(40_001, rel=2e-5)


@pytest.mark.parametrize("large", [1e6, 1e12])
def test_affine_refuses_a_contradiction_beside_a_large_entry(on, large):
    with pytest.raises(ValueError, match=r"no solution.* at index [12]"):
        s.Affine([[0, 0, 1], [1, 2, 0], [2, 4, 0]], [large, 1, 2.001]).project(on([0, 0, 0]))


@pytest.mark.parametrize("dates", [[1990, 1991, 1993, 1996], [T, T + 3600]])
def test_affine_meets_each_row_of_a_badly_scaled_system(on, dates):
    V, y = np.vander(np.array(dates, float)), np.cos(np.arange(len(dates)))
    curves = s.Affine(V.tolist(), y.tolist())
    for x in (curves.project(on(0 * y)), fs.solve([curves], on(0 * y)).x):
        np.testing.assert_allclose(V @ on.get(x), y, atol=1e-3)


def test_affine_projects_in_the_callers_units():
    units, x = 10.0 ** RANDOM.uniform(-3, 3, 30), RANDOM.normal(size=30)
    expected = x + np.linalg.lstsq(A * units, 1 - A * units @ x)[0]
    np.testing.assert_allclose(s.Affine(A * units, 1).project(x), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(0, 400, 100))
def test_a_projection_is_contained_in_any_units(seed):
    for problem in map(trial, range(seed, seed + 100)):
        for member in problem.members:
            convex = build(member)
            if convex._size == 1 and convex._exact:
                point = convex.project(problem.x0)
                assert convex.contains(point), member
                assert meets(member, point), member


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_the_nearest_point_may_be_the_origin(on, dtype):
    result = fs.project([s.Box(0, None), s.Hyperplanes([[2, 1, 3]], 0)], on([1, 0.3, -4], dtype), max_iter=200)
    assert result.feasible
    np.testing.assert_array_equal(on.get(result.x), 0)


@pytest.mark.parametrize("level", [False, True])
def test_a_large_entry_does_not_spoil_the_nearest_point(level):
    normal = np.array([1, 1, 0], "f")
    line = s.LevelSet(lambda x: x @ normal, lambda x: normal, level=1) if level else s.Halfspaces([normal], 1)
    result = fs.project([line, s.Box(0, None)], np.array([3, 0.5, 1e9], "f"))
    assert result.feasible
    np.testing.assert_allclose(result.x, [1, 0, 1e9], atol=1e-4)


@pytest.mark.parametrize("first", range(100_000, 100_240, 60))
def test_no_false_verdict_on_generated_problems(first):
    outcomes = [attempt(seed) for seed in range(first, first + 60)]
    assert [outcome for outcome in outcomes if outcome.fault] == []
    decided = [outcome.status in ("feasible", "infeasible") for outcome in outcomes if outcome.way == "default"]
    assert np.mean(decided) > 0.8


def test_a_proof_from_the_origin_allows_for_the_rounding_where_it_ends():
    """These 14 equations in 11 unknowns hold to single precision only, so exactly they have no solution."""
    outcome = attempt(11837)
    assert (outcome.empty, outcome.status, outcome.fault) == (False, "feasible", None)
