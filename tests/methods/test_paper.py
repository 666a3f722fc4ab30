"""Crombez (2003): Table 1, and the two inequalities of the convergence theorem."""

import numpy as np
import pytest

import feasibly as fs
from bench.problems import DISK_CENTERS, TABLE_1_STARTS, TABLE_2_STARTS, disk_distances, thin_slabs
from feasibly.methods import Blocks, CutMemory, Cyclic, NonMonotone, Parallel, Randomized

# Iterations to a feasible point, or the sum of the distances after 25 and after 50.
PP = [
    1,
    (3.279208e-3, 5.000838e-4),
    (3.661634e-3, 5.49556e-4),
    (3.601907e-3, 5.419265e-4),
    (3.202676e-3, 4.89951e-4),
    1,
    (3.005983e-3, 4.637248e-4),
    (3.694175e-3, 5.537283e-4),
]
PAR = [
    (9.972098e-3, 3.128052e-3),
    4,
    (1.129448e-2, 3.427267e-3),
    (1.185358e-2, 3.548027e-3),
    (9.768488e-3, 3.080129e-3),
    (8.859039e-3, 2.859947e-3),
    5,
    (9.757404e-3, 3.077506e-3),
]


def from_each_start(place, **options):
    disks = fs.sets.Balls(place(DISK_CENTERS), 1)
    return [fs.solve([disks], place(start), tol=1e-8, **options) for start in TABLE_1_STARTS]


@pytest.mark.parametrize(("method", "column"), [(Cyclic(), PP), (Parallel(), PAR)], ids=["PP", "PAR"])
@pytest.mark.parametrize("half", [0, 1])
def test_table_1(everywhere, method, column, half):
    iterations = (25, 50)[half]
    for result, printed in zip(from_each_start(everywhere, method=method, max_iter=iterations), column, strict=True):
        if isinstance(printed, int):
            assert (result.status, result.iterations) == ("feasible", printed)
        else:
            assert (result.status, result.iterations) == ("max_iter", iterations)
            assert disk_distances(everywhere.get(result.x)).sum() == pytest.approx(printed[half], abs=3e-7)


@pytest.mark.parametrize(
    ("start", "column"), [(10, [23, 4, 23, 23, 18, 23, 5, 18]), (9, [22, 4, 22, 22, 22, 22, 5, 22])]
)
def test_table_1_by_the_theorem(everywhere, start, column):
    results = from_each_start(everywhere, method=NonMonotone(alpha=0.9, period=5, start=start))
    assert [result.iterations for result in results] == column
    assert all(result.feasible for result in results)


def test_the_default_needs_at_most_14_iterations(everywhere):
    for result in from_each_start(everywhere):
        assert result.iterations <= 14
        assert disk_distances(everywhere.get(result.x)).max() <= 1e-8


def random_path(seed, method):
    """The iterates on a random weighted corridor with a ball, and a point that is in all the sets."""
    random = np.random.default_rng(seed)
    A, inside = random.normal(size=4) + 0.2 * random.normal(size=(12, 4)), random.normal(size=4)
    sets = [fs.sets.Slabs(A, A @ inside - 1e-3, A @ inside + 1e-3), fs.sets.Ball(2.001, center=inside + 1)]
    path = [10 * random.normal(size=4)]
    weights = [random.uniform(0.2, 5, 12), 2.0]
    fs.solve(sets, path[0], method=method, weights=weights, max_iter=60, callback=lambda at: path.append(at.x))
    path = np.array(path)
    return ((path - inside) ** 2).sum(axis=1), (np.diff(path, axis=0) ** 2).sum(axis=1)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("method", [Parallel(), CutMemory(depth=1), CutMemory(depth=5)], ids=repr)
def test_an_ordinary_step_gains_its_squared_length(seed, method):
    errors, steps = random_path(seed, method)
    assert np.all(errors[1:] <= errors[:-1] - steps + 1e-9 * errors[:-1] + 1e-13)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("alpha", "period", "start"), [(0.9, 5, 10), (0.5, 3, 4), (0.99, 8, 9)])
@pytest.mark.parametrize(
    "engine", [lambda long_step: long_step, lambda long_step: CutMemory(depth=1, long_step=long_step)]
)
def test_a_long_step_keeps_part_of_the_periods_gain(seed, alpha, period, start, engine):
    errors, steps = random_path(seed, engine(NonMonotone(alpha=alpha, period=period, start=start)))
    assert len(steps) > start
    for k in range(len(steps)):
        if k >= start and (k - start) % period == 0:
            bound = errors[k + 1 - period] - (1 - alpha) * steps[k + 1 - period : k].sum()
        else:
            bound = errors[k] - steps[k]
        assert errors[k + 1] <= bound + 1e-9 * errors[k] + 1e-13


def test_the_variable_period_keeps_its_limits_and_ignores_scale():
    A, lower, upper = thin_slabs(3, 10, 30)
    gaps = []
    for scale in (1, 2.0**20):
        slabs, path = fs.sets.Slabs(A, scale * lower, scale * upper), [np.zeros(10)]
        method = NonMonotone(period=(4, 12))
        fs.solve([slabs], path[0], method=method, max_iter=150, callback=lambda at, path=path: path.append(at.x))
        ordinary = [fs.solve([slabs], x, method=Parallel(), max_iter=1, tol=0).x for x in path[:-1]]
        long = [
            k
            for k, x in enumerate(ordinary)
            if np.linalg.norm(path[k + 1] - path[k]) > 1.9 * np.linalg.norm(x - path[k])
        ]
        gaps.append(list(np.diff(long)))
    assert gaps[0] == gaps[1]
    assert 4 <= min(gaps[0]) < max(gaps[0]) <= 12


def test_unequal_weights_follow_the_formula(everywhere):
    weights, x = np.arange(1.0, 13), np.array([3.0, 4.0])
    offsets = DISK_CENTERS - x
    steps = offsets * (disk_distances(x) / np.linalg.norm(offsets, axis=1))[:, None]
    d, s = weights @ steps, weights @ (steps**2).sum(axis=1)
    disks = fs.sets.Balls(everywhere(DISK_CENTERS), 1)
    for given in (weights, [weights]):
        result = fs.solve([disks], everywhere(x), method=Parallel(), weights=given, max_iter=1)
        np.testing.assert_allclose(everywhere.get(result.x), x + s / (d @ d) * d)
        assert result.history.proximity[0] == pytest.approx(s / weights.sum())


def test_a_familys_weight_is_shared_among_its_members(on):
    sets = [fs.sets.Hyperplanes([[1], [1], [1]], 0), fs.sets.Hyperplanes([[1]], 4)]
    for weights, mean in ((None, 1), ([1, 1], 2), ([1, 3], 3), ([1, 1, 1, 5], 2.5)):
        assert on.get(fs.solve(sets, on([9]), weights=weights).x) == pytest.approx(mean)


def test_the_long_step_helps_in_a_corridor():
    slabs = [fs.sets.Slabs(*thin_slabs())]
    methods = Parallel(), NonMonotone(), Blocks(count=2, long_step=NonMonotone()), Blocks(count=2)
    totals = [
        sum(fs.solve(slabs, x, method=m, tol=1e-6, max_iter=500).iterations for x in TABLE_2_STARTS) for m in methods
    ]
    assert totals[1] < totals[0] / 2
    assert totals[2] < totals[3] / 2


def test_a_random_iteration_is_one_relaxed_projection(everywhere):
    def run(seed, iterations):
        method = Randomized(relaxation=1.5, seed=seed)
        planes = fs.sets.Hyperplanes(everywhere(np.eye(5)), 0)
        return everywhere.get(fs.solve([planes], everywhere(np.ones(5)), method=method, max_iter=iterations).x)

    assert sorted(run(1, 1)) == [-0.5, 1, 1, 1, 1]
    assert np.prod(run(1, 20)) == 0.5**20
    on_numpy = fs.solve(
        [fs.sets.Hyperplanes(np.eye(5), 0)],
        np.ones(5),
        method=Randomized(relaxation=1.5, seed=1),
        max_iter=20,
    )
    assert list(run(1, 20)) == list(on_numpy.x) != list(run(2, 20))


def test_random_draws_are_even_and_counted_in_batches_too():
    planes = fs.sets.Hyperplanes(np.eye(100), 0)
    result = fs.solve([planes], np.ones(100), method=Randomized(relaxation=0.5), max_iter=2050, tol=0)
    draws = -np.log2(result.x)
    assert result.iterations == draws.sum() == 2050
    assert 0.6 < draws.var() / draws.mean() < 1.5  # as for a Poisson count
