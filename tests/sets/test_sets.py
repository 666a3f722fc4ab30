"""Projections against CVXPY and the variational inequality; sets known by their cuts; nearest points."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import feasibly as fs
from feasibly import sets as s

cp = pytest.importorskip("cvxpy")

RANDOM = np.random.default_rng(0)
V, M, A = RANDOM.normal(size=6), RANDOM.normal(size=(4, 4)), RANDOM.normal(size=(3, 6))
DEPENDENT, MASK = np.vstack([A, A[0] + A[1]]), np.array([1, 1, 0, 0, 0, 0], bool)
DFT = np.fft.fft(np.eye(6), norm="ortho")
BOUNDS = np.array([0.5, 2.0, 0.1, 30.0, 1.0, 0.7])  # unlike their mirror images

# The shape of x, the set from a function that places arrays, and the same set for CVXPY.
EXACT = {
    "box": ((6,), lambda put: s.Box(put(V - 0.5), np.inf), lambda z: [z >= V - 0.5]),
    "ball": ((6,), lambda put: s.Ball(0.7, center=put(V)), lambda z: [cp.norm(z - V) <= 0.7]),
    "balls": ((6,), lambda put: s.Balls(put([V]), 0.7), lambda z: [cp.norm(z - V) <= 0.7]),
    "slab": ((6,), lambda put: s.Slabs(put(A[:1]), 1, 2), lambda z: [A[0] @ z >= 1, A[0] @ z <= 2]),
    "l1": ((6,), lambda put: s.L1Ball(1.5, center=put(V)), lambda z: [cp.norm1(z - V) <= 1.5]),
    "l21": ((4, 4), lambda put: s.L21Ball(3), lambda z: [cp.sum(cp.norm(z, axis=0)) <= 3]),
    "simplex": ((6,), lambda put: s.Simplex(2), lambda z: [z >= 0, cp.sum(z) == 2]),
    "affine": ((6,), lambda put: s.Affine(put(DEPENDENT), put(DEPENDENT @ V)), lambda z: [A @ (z - V) == 0]),
    "sparse affine": ((6,), lambda put: s.Affine(scipy.sparse.coo_array(A), 1), lambda z: [A @ z == 1]),
    "cone": ((6,), lambda put: s.SecondOrderCone(), lambda z: [cp.norm(z[:-1]) <= z[-1]]),
    "psd": ((4, 4), lambda put: s.PositiveSemidefinite(), lambda z: [z == z.T, z >> 0]),
    "floor": ((4, 4), lambda put: s.PositiveSemidefinite(floor=0.5), lambda z: [z == z.T, z >> 0.5 * np.eye(4)]),
    "nuclear": ((4, 4), lambda put: s.NuclearBall(2, center=put(M)), lambda z: [cp.normNuc(z - M) <= 2]),
    "known": ((6,), lambda put: s.KnownValues(MASK.tolist(), put(V)), lambda z: [z[:2] == V[:2]]),
    "fourier": (
        (6,),
        lambda put: s.KnownFourier(MASK.tolist(), (DFT @ V).tolist()),
        lambda z: [DFT[:2].real @ (z - V) == 0, DFT[1].imag @ (z - V) == 0],
    ),
    "periodogram": (
        (6,),
        lambda put: s.Periodogram(put(BOUNDS), center=put(V)),
        lambda z: [cp.norm(cp.vstack([DFT.real @ (z - V), DFT.imag @ (z - V)]), axis=0) <= BOUNDS],
    ),
    "function": ((6,), lambda put: s.Projection(lambda x: (x + abs(x)) / 2), lambda z: [z >= 0]),
}


def nearest_by_cvxpy(x, constraints):
    z = cp.Variable(x.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(z - x)), constraints(z)).solve(
        solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    return z.value


@pytest.mark.parametrize("name", EXACT)
def test_projection_matches_cvxpy(everywhere, name):
    shape, build, constraints = EXACT[name]
    x = 3 * np.random.default_rng(1).normal(size=shape)
    expected = nearest_by_cvxpy(x, constraints)
    np.testing.assert_allclose(everywhere.get(build(everywhere).project(everywhere(x))), expected, atol=1e-4)
    result = fs.solve([build(everywhere)], everywhere(x, "f"), method=fs.methods.Parallel())
    assert (result.status, everywhere.get(result.x).dtype) == ("feasible", np.float32)
    np.testing.assert_allclose(everywhere.get(result.x), expected, atol=1e-4)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_projections_are_members_and_meet_the_variational_inequality(on, name, dtype):
    shape, build, _ = EXACT[name]
    convex, random = build(on), np.random.default_rng(2)
    points = [random.normal(size=shape).astype(dtype) * 10.0 ** (k % 6 - 2) for k in range(24)]
    nearest = [convex.project(on(x)) for x in points]
    assert all(convex.contains(p) for p in nearest)
    assert not all(convex.contains(on(x)) for x in points)
    nearest = [on.get(p) for p in nearest]
    for x, p in zip(points, nearest, strict=True):
        assert p.dtype == dtype
        for z in nearest:
            size = np.linalg.norm(x) + np.linalg.norm(p)
            assert np.vdot(x - p, z - p) <= 30 * np.finfo(dtype).eps * size * (size + np.linalg.norm(z))


@pytest.mark.parametrize(
    "name", ["ball", "balls", "slab", "l1", "l21", "affine", "psd", "nuclear", "known", "fourier", "periodogram"]
)
def test_complex_points_keep_their_dtype_and_get_the_nearest_member(on, name):
    shape, build, _ = EXACT[name]
    convex = build(on)
    x, other = (np.random.default_rng(3).normal(size=(2, *shape, 2)) @ [3, 3j]).astype("F")
    p, z = (on.get(convex.project(on(point))) for point in (x, other))
    assert p.dtype == np.complex64
    assert convex.contains(on(p))
    assert np.vdot(x - p, z - p).real <= 1e-3


@pytest.mark.parametrize(
    "ball",
    [
        lambda r: s.Ball(r, center=[1, 2]),
        lambda r: s.Balls([[1, 2]], r),
        lambda r: s.L1Ball(r, center=[1, 2]),
    ],
)
def test_inside_at_the_centre_and_radius_zero(everywhere, ball):
    for radius, x, expected in [
        (1, [1.1, 2.3], [1.1, 2.3]),
        (1, [1, 2], [1, 2]),
        (0, [5, 5], [1, 2]),
        (0, [1, 2], [1, 2]),
    ]:
        assert list(everywhere.get(ball(radius).project(everywhere(x)))) == expected
        assert fs.solve([ball(radius)], everywhere(x)).feasible


def variation(x):
    return np.hypot(abs(np.diff(x, axis=0, append=x[-1:])), abs(np.diff(x, axis=1, append=x[:, -1:]))).sum()


@pytest.mark.parametrize("dtype", ["d", "f", "F"], ids=["double", "single", "complex"])
def test_total_variation_is_judged_in_its_own_terms(everywhere, dtype):
    x = np.random.default_rng(4).random((17, 19)) * (np.exp(1j) if dtype == "F" else 1)
    assert s.TotalVariationBall(1.001 * variation(x)).contains(everywhere(x, dtype))
    assert not s.TotalVariationBall(0.999 * variation(x)).contains(everywhere(x, dtype), tol=1e9)
    result = fs.solve([s.TotalVariationBall(20)], everywhere(x, dtype), tol=1e9)
    assert (result.status, everywhere.get(result.x).dtype) == ("feasible", dtype)
    assert variation(everywhere.get(result.x)) <= 20.003


@pytest.mark.parametrize(
    ("shape", "axes", "joined"),
    [((9,), None, 0), ((3, 7, 5), None, 0), ((3, 7, 5), (1, 2), (0, 1)), ((7, 5, 3), (0, 1), (0, 3))],
)
def test_total_variation_is_the_preimage_of_an_l21_ball(on, shape, axes, joined):
    x = on(np.random.default_rng(5).random(shape))
    spelled_out = s.Preimage(fs.operators.Gradient(shape, axes=axes), s.L21Ball(1.5, axis=joined))
    steps = [
        fs.solve([convex], x, method=fs.methods.Parallel(), max_iter=1)
        for convex in (s.TotalVariationBall(1.5, axes=axes), spelled_out)
    ]
    np.testing.assert_allclose(on.get(steps[0].x), on.get(steps[1].x), atol=1e-7)
    np.testing.assert_allclose(steps[0].excesses, steps[1].excesses, atol=1e-6)


def test_split_feasibility_with_a_family_as_target(everywhere):
    discs = s.Balls([[4, 4, 4], [5, 4, 4]], 0.6)
    result = fs.solve([s.Preimage(everywhere(A), discs), s.Preimage(everywhere(A), s.Box(4.1, 9))], everywhere(V))
    image = A @ everywhere.get(result.x)
    assert result.feasible
    assert max(np.linalg.norm(image - [4, 4, 4]), np.linalg.norm(image - [5, 4, 4])) <= 0.6001
    assert image.min() >= 4.0999


@pytest.mark.parametrize("method", [None, fs.methods.Cyclic()])
def test_a_real_image_with_complex_data_stays_real(everywhere, method):
    fourier, truth = fs.operators.Fourier((5, 3)), np.random.default_rng(6).random((5, 3))
    y = everywhere(np.fft.fft2(truth, norm="ortho"), "F")
    for data in (s.Preimage(fourier, s.Ball(1e-3, center=y)), s.Hyperplanes(fourier, y)):
        x = everywhere.get(fs.solve([data], everywhere(0 * truth, "f"), method=method, tol=1e-4, rtol=0.1).x)
        assert x.dtype == np.float32
        np.testing.assert_allclose(x, truth, atol=2e-3)


def test_a_level_set_is_judged_by_its_function(everywhere):
    weights = everywhere([1, 1000])
    ellipse = s.LevelSet(lambda x: x @ (weights * x), lambda x: 2 * weights * x, level=1)
    result = fs.solve([ellipse, s.Halfspaces([[-1, 0]], -0.9)], everywhere([3, 3]), tol=0.05)
    assert result.feasible
    assert everywhere.get(result.x) ** 2 @ [1, 1000] <= 1.0001


def test_a_projection_that_works_in_place_is_not_taken_for_the_identity():
    result = fs.solve([s.Projection(lambda x: np.clip(x, 0, 1, out=x))], [5.0])
    assert result.x == pytest.approx(1)


@pytest.mark.parametrize(("unknowns", "rows"), [(5, 10), (300, 1), (100, 60)])
def test_project_finds_the_nearest_point_of_a_polyhedron(on, unknowns, rows):
    random = np.random.default_rng(7)
    B, x = random.normal(size=(rows, unknowns)), 2 * random.normal(size=unknowns)
    b = B @ random.random(unknowns) + random.random(rows) - 30 * (rows == 1)
    result = fs.project([s.Halfspaces(on(B), on(b)), s.Box(0, 1)], on(x))
    assert result.feasible
    np.testing.assert_allclose(on.get(result.x), nearest_by_cvxpy(x, lambda z: [B @ z <= b, z >= 0, z <= 1]), atol=1e-5)


NEAREST = {
    "balls": (lambda: [s.Balls(A.tolist(), 2.2)], lambda z: [cp.norm(z - row) <= 2.2 for row in A]),
    "preimage": (
        lambda: [s.Preimage(A.tolist(), s.Ball(0.5)), s.Simplex()],
        lambda z: [cp.norm(A @ z) <= 0.5, z >= 0, cp.sum(z) == 1],
    ),
    "variation": (
        lambda: [s.TotalVariationBall(2), s.Hyperplanes(A[:1].tolist(), 1)],
        lambda z: [cp.tv(z) <= 2, A[0] @ z == 1],
    ),
    "level": (
        lambda: [s.LevelSet(lambda x: x @ x, lambda x: 2 * x, level=1), s.Box(0, 0.7)],
        lambda z: [cp.norm(z) <= 1, z >= 0, z <= 0.7],
    ),
}


@pytest.mark.parametrize("name", NEAREST)
def test_project_with_curved_and_inexact_sets(everywhere, name):
    build, constraints = NEAREST[name]
    result = fs.project(build(), everywhere(4 * V))
    assert result.feasible
    np.testing.assert_allclose(everywhere.get(result.x), nearest_by_cvxpy(4 * V, constraints), atol=1e-4)


def test_a_family_has_no_single_projection():
    with pytest.raises(ValueError, match=r"feasibly\.project"):
        s.Halfspaces(A, 0).project(V)


def test_none_leaves_a_side_or_an_entry_open(everywhere):
    x = everywhere([-5, 5, 5])
    assert everywhere.get(s.Box([None, 0, 0], [0, None, 1]).project(x)).tolist() == [-5, 5, 1]
    assert everywhere.get(s.Slabs([[1, 0, 0]], -1, None).project(x)).tolist() == [-1, 5, 5]
    assert s.Slabs([[1, 0, 0], [0, 1, 0]], None, [-1, None]).contains(x)


@pytest.mark.parametrize("share", [0, 0.2, 0.5, 1])
def test_dose_volume_finds_the_best_choice_of_entries_to_spare(everywhere, share):
    mask = np.arange(7) != 2
    for x in (np.full(7, 3.0), 3 * np.random.default_rng(8).normal(size=7)):
        gaps = (np.clip(x, -1, 2) - x)[mask]
        least = min(
            np.linalg.norm(np.delete(gaps, c)) for c in map(list, itertools.combinations(range(6), int(6 * share)))
        )
        limit = s.DoseVolume(-1, 2, share=share, mask=mask.tolist())
        p = everywhere.get(limit.project(everywhere(x)))
        assert np.linalg.norm(p - x) == pytest.approx(least)
        assert np.sum(mask & ((p < -1) | (p > 2))) <= 6 * share
        assert limit.contains(everywhere(p))
        assert limit.contains(everywhere(x)) == (least == 0)


def test_a_share_is_not_rounded_down_by_its_binary_form():
    assert (s.DoseVolume(None, 0, share=0.29).project(np.ones(100)) > 0).sum() == 29


@pytest.mark.parametrize("kind", [s.PositiveSemidefinite, s.SecondOrderCone, s.ConvexSet, fs.methods.Parallel])
def test_unknown_arguments_are_errors(kind):
    for call in (lambda: kind(0.5), lambda: kind(min_eig=0.5)):
        with pytest.raises(TypeError, match="argument"):
            call()


def test_periodogram_of_windows_clips_each_alone(everywhere):
    x, bound = np.random.default_rng(6).normal(size=(3, 5, 4)), np.array([0.5, np.inf, 0.0])[:, None, None]
    waves = np.fft.fft2(x - 2, norm="ortho")
    expected = 2 + np.fft.ifft2(waves * np.minimum(1, bound / abs(waves)), norm="ortho").real
    windows = s.Periodogram(everywhere(bound), center=2, axes=(1, 2))
    np.testing.assert_allclose(everywhere.get(windows.project(everywhere(x))), expected, atol=1e-5)
    assert fs.solve([windows], everywhere(x)).feasible


def test_a_periodogram_that_misses_a_box_is_proved_to():
    assert fs.solve([s.Periodogram(1), s.Box(1, 2)], np.zeros(4)).status == "infeasible"  # the mean's coefficient is 2
