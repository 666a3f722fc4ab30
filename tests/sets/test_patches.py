"""`PatchBall` and the patch kernels, against SciPy's cosine transform taken one patch at a time."""

import numpy as np
import pytest
import scipy.fft

import feasibly as fs
from feasibly.backends.base import Backend
from feasibly.backends.selector import backend_named
from feasibly.operators.non_local_means import non_local_correction
from feasibly.operators.patches import Shrinkage, patch_removal

RANDOM = np.random.default_rng(0)


def size_by_hand(x, pilot, floor):
    """For (channels, planes, rows, columns). The mirrored image is periodic, and one period holds each patch."""
    depth = 4 if x.shape[1] > 1 else 1

    def coefficients(image):
        image = scipy.fft.dct(image, axis=0, norm="ortho")
        margins = [(0, 0), (0, (image.shape[1] + 3) * (depth > 1)), *((0, size + 7) for size in image.shape[2:])]
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(image, margins, "symmetric"), (depth, 8, 8), (1, 2, 3)
        )
        return scipy.fft.dctn(windows[:, ::2, ::2], axes=(4, 5, 6), norm="ortho")

    terms = coefficients(x) ** 2 / (coefficients(pilot) ** 2 + floor)
    terms[..., 0, 0, 0] = 0
    return np.sqrt(terms.sum() / terms[0].size * x[0].size)


@pytest.mark.parametrize(
    ("shape", "axes", "as_stack"),
    [
        ((17, 19), None, lambda x: x[None, None]),
        ((3, 5), None, lambda x: x[None, None]),
        ((10, 13, 3), (0, 1), lambda x: np.moveaxis(x, -1, 0)[:, None]),
        ((5, 9, 12), None, lambda x: x[None]),
        ((2, 4, 9, 8), [1, 2, 3], lambda x: x),
    ],
    ids=["grey", "tiny", "colour", "stack", "colour stack"],
)
def test_the_boundary_is_where_the_formula_puts_it(on, shape, axes, as_stack):
    x, pilot = np.random.default_rng(1).normal(size=(2, *shape))
    size = size_by_hand(as_stack(x), as_stack(pilot), 0.3)
    wider, narrower = (fs.sets.PatchBall(k * size, pilot=on(pilot), floor=0.3, axes=axes) for k in (1.001, 0.999))
    assert wider.contains(on(x))
    assert not narrower.contains(on(x))


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_a_solve_finds_a_member_near_the_data(on, dtype, scale):
    truth = np.tile([0.0, 0, 1, 1], (20, 6))
    y = truth + 0.1 * np.random.default_rng(2).normal(size=truth.shape)
    radius = 1.2 * size_by_hand(truth[None, None], truth[None, None], 0.01)
    sets = [
        fs.sets.PatchBall(radius, pilot=on(scale * truth, dtype), floor=0.01 * scale**2),
        fs.sets.Ball(scale * 1.05 * np.linalg.norm(y - truth), center=on(scale * y, dtype)),
    ]
    result = fs.solve(sets, on(scale * y, dtype))
    x = on.get(result.x).astype(float) / scale
    assert (result.status, on.get(result.x).dtype) == ("feasible", dtype)
    assert size_by_hand(x[None, None], truth[None, None], 0.01) <= 1.001 * radius
    assert np.linalg.norm(x - truth) < 0.6 * np.linalg.norm(y - truth)


def test_data_that_is_too_rough_is_proved_to_be():
    y = np.random.default_rng(3).normal(size=(12, 12))
    result = fs.solve([fs.sets.PatchBall(1, pilot=0 * y, floor=0.01), fs.sets.Ball(1, center=y)], y)
    assert result.status == "infeasible"


@pytest.mark.parametrize(
    ("options", "x", "cause"),
    [
        ({"floor": 0}, np.zeros((9, 9)), "floor is not positive"),
        ({"floor": np.ones(4)}, np.zeros((9, 9)), "floor"),
        ({"pilot": np.full((9, 9), np.nan)}, np.zeros((9, 9)), "pilot"),
        ({}, np.zeros((9, 8)), "pilot has shape"),
        ({"pilot": np.zeros(9)}, np.zeros(9), "two or three axes"),
        ({}, np.zeros((9, 9), complex), "real|complex"),
    ],
)
def test_bad_arguments_are_named(options, x, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fs.solve([fs.sets.PatchBall(1, **{"pilot": np.zeros((9, 9)), "floor": 1} | options)], x)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 140), (1, 101, 9)])
def test_the_cpu_kernels_match_their_formulas_across_tiles(shape):
    x, pilot, floor = np.random.default_rng(4).normal(size=(3, *shape)).astype("f")
    precisions, backends = (
        abs(RANDOM.normal(size=(1, 8, 8))).astype("f"),
        (backend_named("numpy"), Backend("numpy", np)),
    )
    for rule in (Shrinkage(), Shrinkage(steep=True, weighted=True, stride=1)):
        found, expected = (patch_removal(backend, x, pilot, 1 + floor**2, precisions, rule) for backend in backends)
        np.testing.assert_allclose(found, expected, atol=1e-5)
    images = [np.tile(image, 2)[None] for image in (x, pilot)]
    found, expected = (non_local_correction(backend, *images, 1 + images[0][0] ** 2, 3, 2) for backend in backends)
    np.testing.assert_allclose(found, expected, atol=1e-5)
