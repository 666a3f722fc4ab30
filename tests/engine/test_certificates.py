"""The verdict "infeasible" comes with a proof, and never without one."""

import numpy as np
import pytest
import scipy.sparse as sp

import feasibly as fs
from feasibly import methods as m
from feasibly import sets as s

RANDOM = np.random.default_rng(0)


def check_rows(A, lower, upper, y, others=0.0, others_limit=0.0):
    assert np.all(abs(y @ A + others) <= 1e-12 * (abs(y) @ abs(A)))
    assert y @ np.select([y > 0, y < 0], [upper, lower]) + others_limit < 0


@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("decades", [0, 8])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_conflicting_rows_are_named_in_any_units(dtype, decades, form):
    random = np.random.default_rng(decades)
    A, upper = random.integers(-9, 10, (30, 8)).astype(float), np.full(30, 1e3)
    A[20], upper[[3, 11, 20]] = -A[3] - 2 * A[11], [1, 1, -4]
    rows, columns = (2.0 ** random.integers(-3 * decades, 3 * decades + 1, size) for size in A.shape)
    A, upper = rows[:, None] * A * columns, rows * upper
    result = fs.solve([s.Box(None, None), s.Halfspaces(form(A), upper)], np.zeros(8, dtype))
    assert result.status == "infeasible"
    assert {k: list(members) for k, members in result.certificate.members.items()} == {1: [3, 11, 20]}
    assert "rows 3, 11 and 20 of sets[1] (Halfspaces)" in result.message
    check_rows(A, np.full(30, -np.inf), upper, result.certificate.multipliers[1])


def test_bounds_take_part_entry_by_entry(everywhere):
    sets = [s.Hyperplanes([[1, 2, 0], [0, 1, 1]], [-1, 5]), s.Box(0, None)]
    result = fs.solve(sets, everywhere([0, 0, 0]))
    assert "row 0 of sets[0] (Hyperplanes) and entries 0 and 1 of sets[1] (Box)" in result.message
    (y, _), (_, of_box) = result.certificate.multipliers, result.certificate.normals
    assert np.all(of_box <= 0)
    check_rows(np.array([[1, 2, 0], [0, 1, 1]]), [-1, 5], [-1, 5], y, of_box)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("dates", [[1.6e9, 1.6e9 + 1], [1.6e9, 1.6e9 + 60, 1.6e9 + 120], range(1990, 1996)])
def test_a_curve_through_dates_is_never_ruled_out(dates, bounded):
    V = np.vander(np.array(dates, float))
    y = np.cos(np.arange(len(V)))
    result = fs.solve([s.Slabs(V, y - 0.01, y + 0.01), *[s.Box(-1e30, 1e30)] * bounded], 0 * y, max_iter=300)
    assert result.status != "infeasible"
    assert result.certificate is None
    assert result.feasible or len(V) > 2


def test_rows_that_cancel_only_to_rounding_prove_nothing_without_a_bound():
    A = np.array([[0.1, 0.7, 0.3], [0.2, 0.1, 0.6], [-0.3, -0.8, -0.9]])
    assert sum(map(sp.csr_array, A)).nnz  # as stored, the rows do not add up to 0
    rows = s.Halfspaces(A + np.diag([0, 0, 2e-16]), [0, 0, -1])
    assert fs.solve([rows], np.zeros(3)).status != "infeasible"
    assert fs.solve([rows, s.Box(-1e6, 1e6)], np.zeros(3)).status == "infeasible"


def test_data_that_is_inconsistent_only_by_rounding_is_feasible():
    A, x = RANDOM.normal(size=(200, 10)).astype("f"), (1000 + RANDOM.normal(size=10)).astype("f")
    assert fs.solve([s.Hyperplanes(A, A @ x)], np.zeros(10, "f")).feasible


SHAPE = (4, 4)
# Each set, and the most of <n, z> over it.
BOUNDED = {
    "ball": (s.Ball(2, center=1), lambda n: n.sum() + 2 * np.linalg.norm(n)),
    "l1": (s.L1Ball(3), lambda n: 3 * abs(n).max()),
    "l21": (s.L21Ball(3), lambda n: 3 * np.linalg.norm(n, axis=0).max()),
    "nuclear": (s.NuclearBall(3), lambda n: 3 * np.linalg.norm(n, 2)),
    "simplex": (s.Simplex(2), lambda n: 2 * n.max()),
    "box": (s.Box(-1, 0.5), lambda n: np.maximum(-n, n / 2).sum()),
}


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.parametrize(("method", "dtype"), [(None, "d"), (None, "f"), (m.NonMonotone(), "d")], ids=repr)
def test_each_inequality_of_a_certificate_holds_over_its_set(on, name, method, dtype):
    (member, support), center = BOUNDED[name], 2 + np.cos(np.arange(16)).reshape(SHAPE)
    result = fs.solve([member, s.Ball(1.5, center=center.tolist())], on(np.zeros(SHAPE), dtype), method=method)
    assert result.status == "infeasible"
    (first, second), limits = result.certificate.normals, result.certificate.limits
    np.testing.assert_allclose(first + second, 0, atol=1e-12)
    assert support(first) <= limits[0] + 1e-12
    assert np.vdot(second, center) + 1.5 * np.linalg.norm(second) <= limits[1] + 1e-12
    assert limits.sum() < 0


def test_the_weights_of_balls_make_one_empty_ball():
    centers, radii = np.array([[0, 0], [9, 9], [2, 0], [1, 1.8]]), np.array([1.05, 20, 1.05, 1.05])
    certificate = fs.solve([s.Balls(centers, radii)], [5, 5]).certificate
    weights = certificate.multipliers[0]
    assert list(certificate.members[0]) == [0, 2, 3]
    assert weights @ (radii**2 - ((centers - weights @ centers) ** 2).sum(axis=1)) < 0


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_an_operator_needs_a_bounded_set(dtype):
    xray = fs.operators.XRay((16, 16), np.arange(40) * np.pi / 40)
    y = xray @ np.ones((16, 16))
    y[3] *= 1.5
    data, x0 = s.Preimage(xray, s.Ball(1, center=y)), np.zeros((16, 16), dtype)
    result = fs.solve([data, s.Box(0, 2)], x0)
    assert result.status == "infeasible"
    m = result.certificate.multipliers[0].reshape(y.shape)
    assert np.vdot(m, y) + np.linalg.norm(m) + 2 * np.maximum(-(xray.H @ m), 0).sum() < 0
    assert fs.solve([data], x0, max_iter=200).status in ("stalled", "max_iter")


def test_a_set_that_is_not_convex_takes_no_part():
    outside = s.Projection(lambda x: x / min(np.linalg.norm(x), 1), convex=False)
    assert fs.solve([outside, s.Box([-0.1, -0.1], [0.5, 3])], [0.4, -0.1]).status != "infeasible"
    assert fs.solve([outside, s.Ball(0.5)], [0.4, 0.1]).status == "stalled"
    assert fs.solve([s.DoseVolume(1, None, share=0.5), s.Box(0, [0.5, 2])], [0.5, 0]).status != "infeasible"
    result = fs.solve([outside, s.Ball(1, center=[0.5, 0]), s.Ball(1, center=[-2, 0])], [0.1, 0.2])
    assert list(result.certificate.members) == [1, 2]
    with pytest.raises(ValueError, match="project needs convex sets"):
        fs.project([outside], [0.4, 0.1])


def test_a_checkpoint_keeps_the_verdict_and_its_proof(tmp_path):
    A, b = RANDOM.normal(size=(40, 5)) * 10.0 ** np.arange(5), RANDOM.normal(size=40)
    first, again = (fs.solve([s.Hyperplanes(A, b)], np.zeros(5), checkpoint=tmp_path / "run.npz") for _ in range(2))
    assert (again.status, again.passes) == ("infeasible", first.passes)
    check_rows(A, b, b, again.certificate.multipliers[0])


def test_netlib_programs_without_a_solution(data):
    pytest.importorskip("highspy")
    from bench.netlib import read

    proved = 0
    for polyhedron in map(read, sorted((data / "netlib" / "infeasible").glob("*.mps"))):
        result = polyhedron.solve(max_iter=300)
        assert not result.feasible
        if result.certificate is not None:
            y, z = result.certificate.multipliers[0], result.certificate.normals[1]
            limit = z @ np.select([z > 0, z < 0], [polyhedron.high, polyhedron.low])
            check_rows(polyhedron.A.toarray(), polyhedron.lower, polyhedron.upper, y, z, limit)
            proved += 1
    assert proved >= 4
