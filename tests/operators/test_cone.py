"""The cone beam against exact integrals, the fan beam, and its own matrix."""

import numpy as np
import pytest

import feasibly as fs
from bench import solids
from feasibly import methods as m
from feasibly.backends.base import Backend
from feasibly.operators import ConeBeam, XRay
from feasibly.operators.cone import SharpConeBeam

ANGLES = np.array([0, 0.4, np.pi / 4, 2, np.pi, -1.9])


def small(roll=0.0):
    return ConeBeam((5, 7, 6), ANGLES, cone=(12, 20), rows=6, bins=9, spacing=1.5, level=1.7, center=4.4, roll=roll)


def matrix_of(op):
    return np.stack([op @ unit for unit in np.eye(op.shape[1])], axis=1)


@pytest.mark.parametrize(("roll", "dtype"), [(0, "d"), (0.2, "F")])
def test_the_adjoint_holds_and_precision_is_kept(everywhere, rng, roll, dtype):
    op = small(roll)
    x, y = (rng.normal(size=(*own, 2)) @ [1, 1j if dtype == "F" else 0] for own in (op.input_shape, op.output_shape))
    forward, back = everywhere.get(op @ everywhere(x, dtype)), everywhere.get(op.H @ everywhere(y, dtype))
    assert (forward.shape, back.shape, forward.dtype, back.dtype) == (y.shape, x.shape, dtype, dtype)
    np.testing.assert_allclose(forward, op @ x, atol=1e-4 if dtype == "F" else 1e-12)
    scale = np.linalg.norm(forward) * np.linalg.norm(y)
    assert abs(np.vdot(forward, y) - np.vdot(x, back)) < (1e-6 if dtype == "F" else 1e-14) * scale


def test_projections_are_the_chords_of_ellipsoids():
    size, shapes = 128, ((1.0, 0.7, 0.6, 0.1, 0, 20, 0.05, 0.65), (0.5, 0.3, 0.15, -0.2, 0.2, 70, 0.3, 0.2))
    x = solids.draw_finely(shapes, size, size).astype("f")
    for roll in (0, 0.1):
        op = ConeBeam(x.shape, ANGLES[1:4], cone=(256, 640), spacing=2.5, level=68.8, center=60.3, roll=roll)
        exact = solids.cone_scan(shapes, size, ANGLES[1:4], 256, offsets=(5.3, -3.2), roll=roll, rays=2)
        assert np.linalg.norm(op @ x - exact) < 0.01 * np.linalg.norm(exact)


def test_cubic_interpolation_follows_a_rolled_detector_more_closely():
    x = solids.draw_finely(solids.spheres(), 48, 48)
    exact = solids.cone_scan(solids.spheres(), 48, ANGLES, 96, roll=0.05, rays=2)
    linear, cubic = (kind(x.shape, ANGLES, cone=(96, 96), roll=0.05) @ x - exact for kind in (ConeBeam, SharpConeBeam))
    assert np.linalg.norm(cubic) < 0.8 * np.linalg.norm(linear)


def test_the_row_at_the_sources_level_is_the_fan_beam(rng):
    x, options = rng.random((9, 17, 19)), {"bins": 25, "center": 11.3, "spacing": 2}
    cone = ConeBeam(x.shape, ANGLES, cone=(30, 50), level=2, plane=6, **options)
    np.testing.assert_allclose((cone @ x)[:, 2], XRay((17, 19), ANGLES, fan=(30, 50), **options) @ x[6], atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_the_kernels_match_the_formulas_and_blocks_add_up(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(2, 500 if seed == 0 else 40), *random.integers(1, 40, 2)
    source, (rows, bins) = np.hypot(*shape[1:]) / 2 * [30, 1.02, 2, 4][seed % 4], random.integers(2, 45, 2)
    places = {"level": random.uniform(0, rows), "center": random.uniform(0, bins), "roll": 0.2 * (seed % 3 == 1)}
    spacing = 25 if seed == 0 else random.choice([0.6, 2, 2, 5])
    kind = SharpConeBeam if seed > 3 else ConeBeam
    op = kind(shape, ANGLES, cone=(source, 2 * source), rows=rows, bins=bins, spacing=spacing, **places)
    plain, x, y = op._bind(Backend("numpy", np), np.float64), random.random(shape), random.random(op.output_shape)
    np.testing.assert_allclose(op @ x, plain._forward(x), atol=1e-10)
    np.testing.assert_allclose(op.H @ y, plain._adjoint(y), atol=1e-10)
    total = np.zeros_like(y)
    for slab in (range(shape[0] // 3), range(shape[0] // 3, shape[0])):
        if slab and (seeing := op._rows_seeing(slab)):
            total[:, seeing] += op._part(slab, seeing) @ x[slab]
    np.testing.assert_allclose(total, op @ x, atol=1e-10)


def test_a_voxel_past_index_2_31_is_found():
    """Memory that is never written is never taken, and these few rays touch little of it."""
    shape, options = (2100, 1024, 1024), {"cone": (1e5, 1e5), "rows": 1, "bins": 1, "center": 0.5, "plane": 2090}
    try:
        x = np.zeros(shape, "f")
    except MemoryError:
        pytest.skip("the system will not promise so much memory")
    x[2090, 512, 511] = 3
    op = ConeBeam(shape, [np.pi / 2], **options)
    assert (op @ x).item() == pytest.approx(3, rel=0.01)
    assert (op.H @ np.ones((1, 1, 1), "f"))[2089:2092, 512, 511] == pytest.approx([0, 1, 0], abs=0.01)


@pytest.mark.parametrize("roll", [0, 0.2])
def test_a_slabs_distance_is_true_or_errs_on_the_safe_side(on, rng, roll):
    A, x = matrix_of(small(roll)), rng.normal(size=210)
    norms = np.linalg.norm(A, axis=1)
    distance = np.max(abs(A @ x)[norms > 1e-9] / norms[norms > 1e-9])
    found = fs.solve([fs.sets.Hyperplanes(small(roll), 0)], on(x), max_iter=0).history.distance[0]
    assert distance * (1 - 1e-9) <= found <= distance * (2 if roll else 1 + 1e-9)


@pytest.mark.parametrize("roll", [0, 0.2])
def test_each_kind_of_method_and_set_takes_it(rng, roll):
    op = small(roll)
    y, x0 = op @ rng.random(op.input_shape), np.zeros(op.input_shape)
    for method in (None, m.NonMonotone(), m.Blocks(count=3), m.SART(), *([] if roll else [m.Cyclic()])):
        result = fs.solve([fs.sets.Slabs(op, y - 0.3, y + 0.3), fs.sets.Box(0, 1)], x0, method=method, tol=1e-3)
        assert result.feasible and abs(op @ result.x - y).max() < 0.305, method
    result = fs.solve([fs.sets.Preimage(op, fs.sets.Ball(1, center=y)), fs.sets.TotalVariationBall(120)], x0)
    assert result.feasible and np.linalg.norm(op @ result.x - y) < 1.01
