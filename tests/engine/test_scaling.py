"""The default method is not slowed by the units of the unknowns, and reports in the caller's."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import feasibly as fs
from feasibly import sets as s


def system(decades, density=1.0, shape=(60, 40)):
    random = np.random.default_rng(decades)
    A = random.normal(size=shape) * (random.random(shape) < density) + np.eye(*shape)
    units = 10 ** random.uniform(-decades, decades, shape[1])
    return A / units, units * random.random(shape[1]), units


@pytest.mark.parametrize(("decades", "dtype"), [(3, "d"), (8, "d"), (8, "f")])
@pytest.mark.parametrize("sparse", [False, True])
def test_columns_in_any_units(on, decades, dtype, sparse):
    A, x, units = system(decades, 0.1 if sparse else 1)
    sets = [s.Hyperplanes(sp.csr_array(A) if sparse else on(A), on(A @ x)), s.Box(0, None)]
    result = fs.solve(sets, on(0 * x, dtype), max_iter=400)
    assert result.feasible
    np.testing.assert_allclose(on.get(result.x) / units, x / units, atol=1e-3 if dtype == "f" else 1e-9)


def test_every_backend_scales(everywhere):
    A, x, units = system(8, shape=(6, 4))
    sets = [s.Hyperplanes(sp.csr_array(A), everywhere(A @ x))]
    result = fs.solve(sets, everywhere(0 * x), method=fs.methods.QuasiNewton(depth=3), max_iter=200)
    assert result.feasible
    np.testing.assert_allclose(everywhere.get(result.x) / units, x / units, atol=1e-9)


@pytest.mark.parametrize("other", ["simplex", "ball", "preimage"])
def test_other_sets_go_along(other):
    A, x, _ = system(4, shape=(20, 40))
    y = A @ x
    sets = {
        "simplex": [s.Slabs(A, y - 1e-3, y + 1e-3), s.Simplex(x.sum())],
        "ball": [s.Slabs(A, y - 1e-3, y + 1e-3), s.Ball(1.001 * np.linalg.norm(x))],
        "preimage": [s.Preimage(A, s.Ball(1e-3, center=y))],
    }[other]
    result = fs.solve(sets, 0 * x, max_iter=400)
    assert result.feasible
    assert abs(A @ result.x - y).max() <= 1.001e-3


def test_an_operator_offers_the_units_of_its_factors():
    gains = 10 ** np.random.default_rng(0).uniform(-4, 4, (12, 12))
    A = fs.operators.Convolution(np.pad([[4.0]], 1, constant_values=0.3), gains.shape) @ fs.operators.Multiply(gains)
    result = fs.solve([s.Hyperplanes(A, A @ (1 / gains))], 0 * gains, max_iter=200)
    assert result.feasible
    np.testing.assert_allclose(result.x * gains, 1, atol=1e-8)


def test_the_caller_sees_their_own_units():
    (A, x, _), seen = system(4), []
    result = fs.solve([s.Hyperplanes(A, A @ x)], 0 * x, max_iter=30, callback=lambda at: seen.append(at.x.copy()))
    distances = abs((np.array(seen) - x) @ A.T) / np.linalg.norm(A, axis=1)
    np.testing.assert_array_equal(seen[-1], result.x)
    np.testing.assert_allclose(result.history.distance[1:], distances.max(axis=1), rtol=1e-6)
    np.testing.assert_allclose(result.history.proximity[1:], (distances**2).mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize("boxed", [False, True])
def test_the_compromise_is_the_callers_least_squares_point(boxed):
    (A, x, units), random = system(3, shape=(40, 8)), np.random.default_rng(1)
    b, norms = A @ x + random.normal(size=40), np.linalg.norm(A, axis=1)
    upper = np.where(boxed, 0.5 * units, np.inf)

    def residuals(u):
        return np.concatenate([(A @ (u * units) - b) / norms, np.maximum(u * units - upper, 0)])

    best = scipy.optimize.least_squares(residuals, 0 * x, xtol=1e-15, ftol=1e-15, gtol=1e-15, x_scale="jac")
    result = fs.solve([s.Hyperplanes(A, b), s.Box(None, upper)], 0 * x)
    assert result.status == "infeasible"
    assert np.sum(residuals(result.x / units) ** 2) / 2 <= best.cost * (1 + 1e-4)


def test_the_papers_methods_stay_as_printed():
    A, x, _ = system(4)
    point, norms = 0 * x, np.linalg.norm(A, axis=1)
    for _ in range(70):
        distances = A @ (x - point) / norms
        d = distances / norms @ A
        point = point + distances @ distances / (d @ d) * d
    found = fs.solve([s.Hyperplanes(A, A @ x)], 0 * x, method=fs.methods.Parallel(), max_iter=70).x
    assert np.linalg.norm(found - point) < 0.05 * np.linalg.norm(point)


def test_a_scaled_run_resumes_to_the_same_answer(tmp_path):
    A, x, _ = system(5)

    def run(**options):
        return fs.solve([s.Hyperplanes(A, A @ x), s.Box(0, None)], 0 * x, **options)

    whole = run()
    for stop in (16, 17, whole.iterations - 1):
        run(checkpoint=tmp_path / "run.npz", callback=lambda at, stop=stop: at.iteration == stop)
    resumed = run(checkpoint=tmp_path / "run.npz")
    assert (resumed.status, resumed.passes) == ("feasible", whole.passes)
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_inside_jit():
    jax = pytest.importorskip("jax")
    A, x, units = system(6, shape=(12, 8))
    run = jax.jit(lambda A, b: fs.solve([s.Hyperplanes(A, b), s.Box(0, units.tolist())], 0 * b[:8]))
    result = run(A, A @ x)
    assert (result.status, result.certificate) == ("feasible", None)
    np.testing.assert_allclose(result.x / units, x / units, atol=1e-9)
    assert 0 in run(A, A @ x + 9).certificate.members


def test_netlib_programs(data):
    pytest.importorskip("highspy")
    from bench.netlib import read

    passes = []
    for A, lower, upper, low, high in (polyhedra := list(map(read, sorted((data / "netlib/feasible").glob("*.mps"))))):
        result = polyhedra[len(passes)].solve()
        values, slack = A @ result.x, 2e-12 * (abs(A) @ abs(result.x))
        assert result.feasible
        assert np.all((lower - slack <= values) & (values <= upper + slack))
        assert np.all((low <= result.x) & (result.x <= high))
        passes.append(result.passes)
    assert np.exp(np.log(passes).mean()) < 400
