"""Derivatives of projections under JAX, against central differences on NumPy."""

import numpy as np
import pytest

import feasibly as fs
from feasibly import sets as s

jax = pytest.importorskip("jax")
jnp = jax.numpy

RANDOM = np.random.default_rng(0)
V, M, A = RANDOM.normal(size=4), RANDOM.normal(size=(3, 3)), RANDOM.normal(size=(2, 4))
Q = np.linalg.qr(M)[0]

# Each set as a function of one number among its data, and points at which its projection is smooth.
CASES = {
    "box": (lambda p: s.Box(p * np.array([-1, 0, 0, -1]), p * np.array([1, 0, 3, 1])), [V, [9, 0, 1, 0]]),
    "ball": (lambda p: s.Ball(p, center=[1, 0, 0, 2]), [V, [1, 0, 0, 2], [1, 0.1, 0, 2]]),
    "point": (lambda p: s.Ball(0, center=p), [V, [0.7] * 4]),
    "balls": (lambda p: s.Balls([[0, 0, 0, 0]], p), [3 * V, 0 * V]),
    "slab": (lambda p: s.Slabs(p * A[:1], -1, p), [9 * V, -9 * V, 0 * V]),
    "hyperplane": (lambda p: s.Hyperplanes([[1, 2, 0, 0]], p), [V, [0.7, 0, 1, 1]]),
    "equal bounds": (lambda p: s.Slabs([[1, 2, 0, 0]], p, p), [V, [0.7, 0, 1, 1]]),
    "l1": (lambda p: s.L1Ball(p), [3 * V, 0 * V, [2, 2, 0, -2], [0.1, 0, 0, 0]]),
    "l21": (lambda p: s.L21Ball(p), [M, 0 * M, [[3, 0, 3], [4, 0, 4]]]),
    "simplex": (lambda p: s.Simplex(p), [V, 0 * V, [5, 0, 0, 0]]),
    "affine": (lambda p: s.Affine(A + p * np.eye(2, 4), p), [V, 0 * V]),
    "orthogonal rows": (lambda p: s.Affine(np.eye(2, 4) + (p - 0.7) * A, 1), [V]),
    "dependent rows": (lambda p: s.Affine(np.vstack([A, A[0] + A[1]]).tolist(), p * np.array([1, 1, 2])), [V]),
    "cone": (lambda p: s.SecondOrderCone(), [[3, 4, 1], [0, 0, 1], [0, 0, -1], [1, 0, -3]]),
    "psd": (lambda p: s.PositiveSemidefinite(floor=p), [M, np.eye(3), -np.eye(3), Q * [2, 2, -1] @ Q.T]),
    "nuclear": (lambda p: s.NuclearBall(p), [M, Q, A, A.T, 0 * M, np.diag([2.0, 2, 0]), 0.1 * np.eye(3)]),
    "known": (lambda p: s.KnownValues([True, False, True, False], p), [V]),
    "periodogram": (lambda p: s.Periodogram(0.3, center=p), [V, 0 * V]),
    "fourier": (lambda p: s.KnownFourier([True, True, False, False], p), [V, 0 * V]),
    "dose": (lambda p: s.DoseVolume(None, p, share=0.25), [[0, 3, 2, 1]]),
}


def differences(function, at, step=1e-6):
    moves = step * np.eye(at.size).reshape(at.size, *at.shape)
    return np.stack([(function(at + move) - function(at - move)).ravel() / (2 * step) for move in moves], axis=1)


@pytest.mark.parametrize("name", CASES)
def test_gradients_with_respect_to_the_point_and_the_data(name):
    build, points = CASES[name]
    jacobians = jax.jit(jax.jacrev(lambda x, p: build(p).project(x).ravel(), (0, 1)))
    for x in (np.array(point, float) for point in points):
        by_x, by_p = jacobians(x, 0.7)
        np.testing.assert_allclose(by_x.reshape(x.size, -1), differences(build(0.7).project, x), atol=1e-5)
        expected = differences(lambda p, x=x: build(p[0]).project(x), np.array([0.7]))
        np.testing.assert_allclose(by_p, expected[:, 0], atol=1e-5)


@pytest.mark.parametrize("member", [s.PositiveSemidefinite(), s.NuclearBall(2), s.L1Ball(2), s.Ball(1)], ids=repr)
def test_gradients_at_complex_points(member):
    def project(parts):
        return member.project(parts[0] + 1j * parts[1]).imag

    parts = np.stack([M, Q])
    np.testing.assert_allclose(jax.jacrev(project)(parts).reshape(9, 18), differences(project, parts), atol=1e-5)


def solved(b):
    return fs.solve(
        [s.Hyperplanes([[2, 1], [1, 3]], b)], jnp.zeros(2), method=fs.methods.LeastSquares(depth=2), tol=1e-9
    ).x


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_gradient_through_a_solve_says_what_to_do(wrap):
    with pytest.raises(TypeError, match=r"\.project a fixed number of times.*stop_gradient"):
        jax.grad(wrap(lambda b: solved(b).sum()))(jnp.array([4.0, 7]))


def test_a_solve_may_stand_behind_stop_gradient():
    found = jax.grad(lambda b: b @ jax.lax.stop_gradient(solved(b)))(jnp.array([4.0, 7]))
    np.testing.assert_allclose(found, [1, 2], atol=1e-6)
