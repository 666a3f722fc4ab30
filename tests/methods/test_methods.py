"""Every method on every backend, and each one's step against its formula."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import feasibly as fs
from bench.passes import count_lbfgsb, count_ours
from bench.problems import ct_matrix, ct_slabs, matrix_oracle, suite
from feasibly import methods as m
from feasibly.backends.selector import backend_of
from feasibly.core.nnls import cut_multipliers
from feasibly.methods import opening

METHODS = [
    m.QuasiNewton(),
    m.LeastSquares(),
    m.Parallel(),
    m.NonMonotone(),
    m.NonMonotone(period=(5, 100)),
    m.CutMemory(),
    m.CutMemory(depth=2, long_step=m.NonMonotone()),
    m.Blocks(count=3, relaxation=1.2, long_step=m.NonMonotone()),
    m.Cyclic(),
    m.Randomized(relaxation=1.5),
    m.StringAveraging(strings=2),
    m.ART3Plus(),
    m.Cimmino(relaxation=1.9),
    m.SART(relaxation=1.9),
    m.DROP(relaxation=1.9),
    m.Superiorized(lambda x: x[0, :] @ x[0, :] + x[1, :] @ x[1, :], lambda x: 2 * x, decay=0.5),
]
#: Those that differ from another entry only in constants, or in scalings that have a test of their own.
VARIANTS = [METHODS[k] for k in (3, 5, 12, 14)]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_each_method_meets_a_mixed_problem(everywhere, method):
    if everywhere.name == "strict" and isinstance(method, fs.methods.Randomized):
        pytest.skip("thousands of tiny steps take a minute there; test_paper.py checks its step")
    if everywhere.name != "numpy" and method in VARIANTS:
        pytest.skip("another entry runs the same code on this backend")
    random = np.random.default_rng(0)
    inside, A = random.random((2, 3)), random.normal(size=(4, 6))
    B, centers = (
        scipy.sparse.random_array((5, 6), density=0.6, rng=random),
        inside + random.normal(size=(2, 2, 3)),
    )
    radii = np.linalg.norm(centers - inside, axis=(1, 2)) + 0.2
    sets = [
        fs.sets.Slabs(everywhere(A), everywhere(A @ inside.ravel() - 0.3), everywhere(A @ inside.ravel() + 0.3)),
        fs.sets.Halfspaces(B, everywhere(B @ inside.ravel() + 0.1)),
        fs.sets.Balls(everywhere(centers), everywhere(radii)),
        fs.sets.Box(0, 1),
        fs.sets.TotalVariationBall(3),
    ]
    result = fs.solve(sets, everywhere(3 * random.normal(size=(2, 3))), method=method, tol=1e-3)
    x = everywhere.get(result.x)
    assert result.status == "feasible"
    assert np.all(abs(A @ (x - inside).ravel()) <= 0.3 + 1.001e-3 * np.linalg.norm(A, axis=1))
    assert np.all(B @ (x - inside).ravel() <= 0.103)
    assert np.all(np.linalg.norm(centers - x, axis=(1, 2)) <= radii + 1e-3)
    assert np.all(abs(x - 0.5) <= 0.501)


@pytest.mark.parametrize("method", METHODS[:-1], ids=lambda method: type(method).__name__)
def test_each_method_takes_complex_single_precision(on, method):
    random = np.random.default_rng(1)
    A = (random.normal(size=(2, 5)) + 1j * random.normal(size=(2, 5))).astype("F")
    sets = [fs.sets.Hyperplanes(on(A), on([1j, 2], "F")), fs.sets.Balls(on(np.ones((2, 5)), "F"), 3)]
    x = on.get(fs.solve(sets, on(np.full(5, 4j), "F"), method=method, tol=1e-4).x)
    assert x.dtype == np.complex64
    np.testing.assert_allclose(A @ x, [1j, 2], atol=1e-3)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_diagonal_scalings_follow_their_formulas(everywhere, form):
    random = np.random.default_rng(2)
    A, b = random.normal(size=(7, 5)) * (random.random((7, 5)) < 0.7), random.normal(size=7)
    pulls = A.T @ (b / (A**2).sum(axis=1))
    expected = {
        m.Cimmino: pulls / 7,
        m.DROP: pulls / (A != 0).sum(axis=0),
        m.SART: A.T @ (b / abs(A).sum(axis=1)) / abs(A).sum(axis=0),
    }
    planes = fs.sets.Hyperplanes(everywhere(A) if form == "dense" else scipy.sparse.csr_array(A), everywhere(b))
    for method, step in expected.items():
        result = fs.solve([planes], everywhere(np.zeros(5)), method=method(relaxation=0.7), max_iter=1)
        np.testing.assert_allclose(everywhere.get(result.x), 0.7 * step)


def test_string_averaging_is_the_mean_of_sweeps(on):
    random = np.random.default_rng(3)
    A, b, ends = random.normal(size=(7, 9)), random.normal(size=7), np.zeros((3, 9))
    for row in range(7):
        ends[row % 3] += (b[row] - A[row] @ ends[row % 3]) / (A[row] @ A[row]) * A[row]
    result = fs.solve(
        [fs.sets.Hyperplanes(on(A), on(b))], on(np.zeros(9)), method=m.StringAveraging(strings=3), max_iter=1
    )
    np.testing.assert_allclose(on.get(result.x), ends.mean(axis=0))


@pytest.mark.parametrize(("start", "end"), [(4.5, 3.5), (9, 3), (1.5, 2.5), (-5, 3)])
def test_art3_reflects_when_near_and_centres_when_far(everywhere, start, end):
    result = fs.solve([fs.sets.Slabs([[2]], 4, 8)], everywhere([start]), method=m.ART3Plus())
    assert everywhere.get(result.x) == pytest.approx(end)


def test_art3_ends_exactly_inside(on):
    random = np.random.default_rng(4)
    A = random.normal(size=(60, 10))
    result = fs.solve([fs.sets.Slabs(on(A), -0.1, 0.2)], on(np.ones(10)), method=m.ART3Plus(), tol=0)
    assert result.feasible
    assert np.all(abs(A @ on.get(result.x) - 0.05) <= 0.15)


@pytest.mark.parametrize("method", [m.Cyclic(), m.ART3Plus(), m.SART(), m.Parallel(), m.Blocks(count=5)], ids=repr)
def test_matrix_free_and_stored_rays_take_the_same_steps(on, method):
    A, xray = ct_matrix(8, 5), fs.operators.XRay((8, 8), np.arange(5) * np.pi / 5)
    y = A @ np.random.default_rng(5).random(64)
    forms = (xray, A, on(A.toarray()))
    ends = [
        fs.solve([fs.sets.Slabs(form, on(y - 0.05), on(y + 0.05))], on(np.zeros(64)), method=method, max_iter=2)
        for form in forms
    ]
    for end in ends[isinstance(method, m.Blocks) : 2]:  # an XRay's blocks are whole views
        np.testing.assert_allclose(on.get(end.x), on.get(ends[2].x), atol=1e-7)
    assert ends[0].distance < ends[0].history.distance[0] / 3


@pytest.mark.parametrize("method", [m.LeastSquares(), None])
def test_least_squares_is_the_weighted_minimiser(everywhere, method):
    random = np.random.default_rng(6)
    A, b, weights = random.normal(size=(40, 8)), random.normal(size=40), random.uniform(0.5, 2, 40)
    scale = np.sqrt(weights) / np.linalg.norm(A, axis=1)
    planes = fs.sets.Hyperplanes(everywhere(A), everywhere(b))
    result = fs.solve([planes], everywhere(np.zeros(8)), method=method, weights=[weights])
    assert result.status == "infeasible"
    np.testing.assert_allclose(everywhere.get(result.x), np.linalg.lstsq(scale[:, None] * A, scale * b)[0], atol=1e-9)


@pytest.mark.parametrize("method", [None, m.Parallel(), m.Cyclic(), m.CutMemory()], ids=repr)
def test_superiorization_lowers_the_objective(method):
    A, image = ct_matrix(16, 5), np.zeros((16, 16))
    image[4:11, 5:12] = 1
    gradient, y = fs.operators.Gradient((16, 16)), A @ image.ravel()

    def variation(x):
        return np.sqrt(((gradient @ x) ** 2).sum(axis=0) + 1e-4).sum()

    def slope(x):
        return gradient.H @ (gradient @ x / np.sqrt(((gradient @ x) ** 2).sum(axis=0) + 1e-4))

    sets = [fs.sets.Slabs(A, y - 0.05, y + 0.05)]
    plain = fs.solve(sets, 0 * image, method=method, tol=1e-3)
    steered = fs.solve(sets, 0 * image, method=m.Superiorized(variation, slope, method=method), tol=1e-3)
    assert plain.feasible
    assert steered.feasible
    assert variation(steered.x) < 0.8 * variation(plain.x)


@pytest.mark.parametrize("spread", [1, 1e-3, 1e-9, 0])
def test_the_subproblem_survives_nearly_parallel_cuts(everywhere, spread):
    random = np.random.default_rng(7)
    normals = random.normal(size=12) + spread * random.normal(size=(8, 12))
    gaps = normals @ random.normal(size=12) + normals @ normals[0] - 0.1 * random.random(8)
    gram = everywhere(normals @ normals.T)
    step = everywhere.get(cut_multipliers(backend_of(gram), gram, everywhere(gaps), 2.0**-52)) @ normals
    # Lawson and Hanson's least-distance program, by SciPy.
    system, target = np.vstack([normals.T, gaps]), np.eye(13)[-1]
    residual = system @ scipy.optimize.nnls(system, target)[0] - target
    np.testing.assert_allclose(step, -residual[:-1] / residual[-1], atol=1e-6)


@pytest.mark.parametrize("method", [None, m.CutMemory()])
def test_a_thin_wedge_in_single_precision(everywhere, method):
    A = np.array([[1, 0], [-1, 0.01], [-1, 0.0101]], "f")
    result = fs.solve(
        [fs.sets.Halfspaces(everywhere(A), [0, -1, -1])], everywhere([3, 3], "f"), method=method, tol=1e-4
    )
    assert result.feasible
    assert result.iterations < 100
    assert np.all(A @ everywhere.get(result.x) <= np.array([0, -1, -1]) + 1.1e-4)


def test_the_default_beats_nmpar_and_lbfgsb_on_problems_it_was_not_tuned_on():
    examples = [example for example in suite(seed=7) if example.x0.size <= 4096]
    counts = np.array(
        [(count_ours(e, None, 4000), count_ours(e, m.NonMonotone(), 1000), count_lbfgsb(e, 4000)) for e in examples]
    )
    assert np.all(np.isfinite(counts[:, 0]) | ~np.isfinite(counts).any(axis=1))
    ours, nmpar, lbfgsb = np.exp(np.log(np.minimum(counts, [4000, 1000, 4000])).mean(axis=0))
    assert ours <= min(nmpar / 3, lbfgsb)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: m.NonMonotone(alpha=1), "alpha"),
        (lambda: m.NonMonotone(period=2), "period"),
        (lambda: m.NonMonotone(period=(9, 5)), "longest period"),
        (lambda: m.NonMonotone(period=5, start=5), "start"),
        (lambda: m.Randomized(relaxation=2), "relaxation"),
        (lambda: m.CutMemory(depth=0), "depth"),
        (lambda: m.Blocks(count=1.5), "count"),
    ],
)
def test_bad_settings_are_named(build, name):
    with pytest.raises(ValueError, match=name):
        build()


@pytest.mark.parametrize("method", [None, m.Cyclic(), m.Parallel()], ids=repr)
def test_superiorization_improves_a_feasible_start_and_never_spoils_one(on, method):
    steer, sets = m.Superiorized(lambda x: x @ x, lambda x: 2 * x, method=method), [fs.sets.Slabs([[3, 4]], 5, 50)]
    improved, kept = (fs.solve(sets, on(x0), method=steer) for x0 in ([6, -1], [0.6, 0.8]))
    assert improved.feasible
    assert kept.feasible
    np.testing.assert_allclose(on.get(improved.x), [0.6, 0.8], atol=0.1)
    assert np.linalg.norm(on.get(kept.x)) <= 1 + 1e-12


def test_the_opening_sweeps_save_passes_and_never_raise_s(monkeypatch):
    A, lower, upper = ct_slabs(64, 60, 0.01)
    results = []
    for least in (0, A.nnz + 1):
        monkeypatch.setattr(opening, "_LEAST_ENTRIES", least)
        results.append(fs.solve([fs.sets.Slabs(A, lower, upper)], np.zeros(64 * 64), tol=1e-3))
    swept, plain = results
    assert matrix_oracle(A, lower, upper)(swept.x)[2] <= 1e-3
    assert swept.passes < 0.7 * plain.passes
    assert swept.history.passes[1] > 3
    assert np.all(np.diff(swept.history.proximity) <= 0)
