"""Operators against SciPy, NumPy and analytic projections."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

import feasibly as fs
from bench.problems import ct_matrix
from feasibly.backends.base import Backend
from feasibly.imaging.phantom import draw_ellipses, scan_ellipses
from feasibly.operators import ConeBeam, Convolution, Fourier, Gradient, Mask, Multiply, XRay

RANDOM = np.random.default_rng(0)
SHAPE, PSF, ANGLES = (17, 19), RANDOM.normal(size=(4, 4)), RANDOM.uniform(-7, 7, 9)
COILS = RANDOM.normal(size=(2, *SHAPE)) + 1j * RANDOM.normal(size=(2, *SHAPE))
OPERATORS = {
    "parallel": lambda: XRay(SHAPE, ANGLES, bins=30, center=13.3),
    "wide bins": lambda: XRay(SHAPE, [0.1, np.pi / 4, 3], spacing=1.7),
    "fine bins": lambda: XRay(SHAPE, ANGLES, spacing=0.6),
    "fan": lambda: XRay(SHAPE, ANGLES, bins=25, fan=(30, 50), spacing=2),
    "periodic": lambda: Convolution(PSF.tolist(), SHAPE),
    "zero": lambda: Convolution(PSF.tolist(), SHAPE, boundary="zero"),
    "valid": lambda: Convolution(PSF[0].tolist(), SHAPE, boundary="valid"),
    "fourier": lambda: Fourier(SHAPE, centered=True),
    "gradient": lambda: Gradient(SHAPE),
    "mask": lambda: Mask((COILS[0].real > 0).tolist()),
    "coils": lambda: Fourier(COILS.shape, axes=(1, 2)) @ Multiply(COILS.tolist(), SHAPE),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", ["d", "F"], ids=["double", "single"])
def test_adjoints_hold_and_precision_is_kept(everywhere, name, dtype):
    op, random = OPERATORS[name](), np.random.default_rng(1)
    x, y = (random.normal(size=(*shape, 2)) @ [1, 1j if dtype == "F" else 0] for shape in (SHAPE, op.output_shape))
    forward, back = everywhere.get(op @ everywhere(x, dtype)), everywhere.get(op.H @ everywhere(y, dtype))
    assert (forward.shape, back.shape) == (op.output_shape, SHAPE)
    assert forward.real.dtype == back.real.dtype == np.zeros(1, dtype).real.dtype
    scale = np.linalg.norm(forward) * np.linalg.norm(y)
    assert abs(np.vdot(forward, y) - np.vdot(x, back)) < (1e-6 if dtype == "F" else 1e-14) * scale


@pytest.mark.parametrize("name", OPERATORS)
def test_slab_distances_use_the_true_row_norms(on, name):
    op = OPERATORS[name]()
    A = np.stack([op @ unit for unit in np.eye(17 * 19)], axis=1)
    x = np.random.default_rng(2).normal(size=17 * 19) * (1 + 0j if np.iscomplexobj(A) else 1)
    norms = np.linalg.norm(A, axis=1)
    distances = abs(A @ x)[norms > 1e-9] / norms[norms > 1e-9]
    history = fs.solve([fs.sets.Hyperplanes(op, 0)], on(x), max_iter=0).history
    assert history.distance[0] == pytest.approx(distances.max())
    assert history.proximity[0] == pytest.approx((distances**2).sum() / len(A))


@pytest.mark.parametrize("psf", [PSF, PSF[:3, :2], PSF[:1, :1]], ids=["4x4", "3x2", "1x1"])
def test_convolution_matches_scipy(everywhere, psf):
    x = np.random.default_rng(3).normal(size=(2, *SHAPE))
    expected = {
        "periodic": [scipy.ndimage.convolve(plane, psf, mode="wrap") for plane in x],
        "zero": [scipy.ndimage.convolve(plane, psf, mode="constant") for plane in x],
        "valid": [scipy.signal.convolve(plane, psf, mode="valid") for plane in x],
    }
    for boundary, blurred in expected.items():
        op = Convolution(everywhere(psf), x.shape, boundary=boundary)
        np.testing.assert_allclose(everywhere.get(op @ everywhere(x)), blurred, atol=1e-12)


def test_an_impulse_lands_on_the_psfs_centre(on):
    impulse = np.zeros(SHAPE)
    impulse[8, 5] = 1
    np.testing.assert_allclose(on.get(Convolution(PSF, SHAPE) @ on(impulse))[6:10, 3:7], PSF, atol=1e-12)


def test_fourier_and_gradient_match_numpy(on):
    x = COILS[0].real
    np.testing.assert_allclose(
        on.get(Fourier(SHAPE, axes=(0,)) @ on(x)), np.fft.fft(x, axis=0, norm="ortho"), atol=1e-12
    )
    centred = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x), norm="ortho"))
    np.testing.assert_allclose(on.get(Fourier(SHAPE, centered=True) @ on(x)), centred, atol=1e-12)
    np.testing.assert_allclose(on.get(Gradient(SHAPE) @ on(x))[1], np.diff(x, axis=1, append=x[:, -1:]))


@pytest.mark.parametrize(("bins", "center"), [(128, None), (129, None), (150, 80.3)])
def test_xray_matches_the_analytic_projection_of_ellipses(everywhere, bins, center):
    ellipses = ((1.0, 0.5, 0.2, 0.2, 0.3, 25), (0.5, 0.2, 0.3, -0.4, -0.3, 0))
    angles = np.linspace(20, 26, 40)
    distances = np.arange(bins) - ((bins - 1) / 2 if center is None else center)
    expected = scan_ellipses(128, angles[:, None], distances, ellipses)
    found = everywhere.get(
        XRay((128, 128), angles, bins=bins, center=center) @ everywhere(draw_ellipses(128, ellipses), "f")
    )
    assert np.linalg.norm(found - expected) < 0.015 * np.linalg.norm(expected)


def test_fan_beam_matches_chords_of_a_disc(on):
    angles, u = np.linspace(0, 6, 20)[:, None], (np.arange(140) - 69.5) * 1.5
    across, along = np.exp(1j * angles), 1j * np.exp(1j * angles)
    source, direction = -200 * along, 320 * along + u * across
    miss = ((19.2 + 12.8j - source) / direction * abs(direction)).imag
    expected = 2 * np.sqrt(np.maximum(32**2 - miss**2, 0))
    disc = draw_ellipses(128, ((1.0, 0.5, 0.5, 0.3, 0.2, 0),))
    found = on.get(XRay(disc.shape, angles[:, 0], bins=140, spacing=1.5, fan=(200, 320)) @ on(disc))
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


def test_xray_is_josephs_matrix_also_across_threads_and_tiles(on):
    A, op = ct_matrix(1100, 3), XRay((1100, 1100), np.arange(3) * np.pi / 3)
    x, y = np.random.default_rng(4).random(1100**2), np.random.default_rng(5).random(3300)
    np.testing.assert_allclose(on.get(op @ on(x)), A @ x, atol=1e-6)
    np.testing.assert_allclose(on.get(op.H @ on(y)), A.T @ y, atol=1e-6)


@pytest.mark.parametrize("geometry", [{"center": 7.3}, {"spacing": 0.6}, {"fan": (30, 50), "bins": 25}], ids=str)
def test_xray_of_a_stack_is_that_of_each_slice(on, geometry):
    stack, one = XRay((18, *SHAPE), ANGLES, **geometry), XRay(SHAPE, ANGLES, **geometry)
    x, y = (np.random.default_rng(6).normal(size=shape) for shape in (stack.input_shape, stack.output_shape))
    np.testing.assert_allclose(on.get(stack @ on(x)), np.stack([one @ own for own in x], axis=1), atol=1e-12)
    np.testing.assert_allclose(on.get(stack.H @ on(y)), [one.H @ own for own in y.swapaxes(0, 1)], atol=1e-12)


def test_slabs_on_a_stack_of_rays_are_met_by_blocks_and_by_sweeps():
    op = XRay((2, 9, 8), ANGLES[:3])
    y = op @ np.random.default_rng(7).random(op.input_shape)
    for method in (None, fs.methods.Cyclic(), fs.methods.Blocks(count=3)):
        result = fs.solve([fs.sets.Slabs(op, y - 0.05, y + 0.05)], np.zeros(op.input_shape), method=method)
        assert result.feasible
        assert abs(op @ result.x - y).max() < 0.0501


@pytest.mark.parametrize("seed", range(12))
def test_the_xray_kernels_match_the_formulas_and_keep_zeros_exact(seed):
    random = np.random.default_rng(seed)
    shape, real = (
        (random.integers(1, 6), *random.integers(1, [300, 40][seed % 2], 2)),
        [np.float64, np.float32][seed % 3 == 0],
    )
    angles = [*random.uniform(-7, 7, 4), *np.pi / 4 * random.integers(-8, 8, 3)]
    geometry = {
        "bins": random.integers(1, 700),
        "spacing": random.choice([1, 1, 0.3, 2.5]),
        "center": random.normal(20, 30),
    }
    op = XRay(shape, angles, **geometry, fan=(500, 700) if seed % 4 == 3 else None)
    plain = op._bind(Backend("numpy", np), np.float64)
    x, y = ((random.random(size) < 0.02).astype(real) for size in (op.input_shape, op.output_shape))
    for found, expected in (
        (op @ x, plain._forward(1.0 * x.astype(float))),
        (op.H @ y, plain._adjoint(y.astype(float))),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-10 if real is np.float64 else 1e-3)
        assert np.count_nonzero(found[expected == 0]) <= 0.002 * found.size  # rays that graze a pixel


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: XRay((50_000, 50_000), [0]), "too large"),
        (lambda: XRay((8, 8), np.zeros(40_000), bins=60_000), "too large"),
        (lambda: XRay((8, 8), [0, np.nan]), "angles is NaN at index 1"),
        (lambda: XRay((8, 8), [0], fan=(3, 10)), "distance to the axis"),
        (lambda: XRay(SHAPE, [0]) @ np.zeros((19, 17)), r"shape \(19, 17\)"),
        (lambda: ConeBeam((8, 8), [0], cone=(30, 60)), r"\(slices, height, width\)"),
        (lambda: ConeBeam((8, 8, 8), [0], cone=(5, 60)), "distance to the axis"),
        (lambda: ConeBeam((8, 8, 8), [0], cone=30), "two distances"),
        (lambda: ConeBeam((8, 8, 8), [0], cone=(30, 60), roll=2), "roll"),
        (lambda: ConeBeam((1, 40_000, 40_000), [0], cone=(1e6, 1e6)), "too large"),
        (lambda: Convolution(np.ones((9, 9)), (8, 8)), "does not fit"),
        (lambda: Gradient(SHAPE) @ Gradient(SHAPE), "left operator"),
    ],
)
def test_bad_geometry_is_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
