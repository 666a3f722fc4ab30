"""Each kernel against its Array API formula, on sizes that fill no block."""

import numpy as np
import pytest
import scipy.sparse

from cuda_checks.standin import kernels
from feasibly.backends.arrays import map_arrays
from feasibly.backends.base import Backend
from feasibly.backends.cuda import launch, sparse
from feasibly.core import vectors
from feasibly.operators import ConeBeam, XRay, cone_rays, non_local_means, patches, rays, slabs
from feasibly.sets import Slabs, ball, box, l1, variation

#: NumPy with no kernel at all, so that a formula calls only formulas.
PLAIN = Backend("numpy", np)
SIZES = [1, 127, 129, 1543]

pytestmark = pytest.mark.parametrize("real", [np.float32, np.float64])


def run_kernel(device, formula, *args):
    """The kernel's results on the host. The stand-in runs its threads in both orders, and gives both."""
    for backwards in (True, False):
        kernels.backwards, moved = backwards, map_arrays(device.asarray, args)
        result = device.kernel(formula.__name__)(*moved)
        assert result is not NotImplemented
        yield [
            np.asarray(device.to_numpy(device.read(part)))
            for part in (result if isinstance(result, tuple) else [result])
        ]


def compare(device, real, formula, *args, ulps=16):
    expected = formula.__wrapped__(PLAIN, *args)
    for found in run_kernel(device, formula, *args):
        for ours, theirs in zip(found, expected if isinstance(expected, tuple) else [expected], strict=True):
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
            scale = np.nan_to_num(abs(theirs)).max()
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=ulps * np.finfo(real).eps * scale)


def noise(real, shape, seed=0, *, is_complex=False):
    parts = np.random.default_rng(seed).normal(size=(2, *np.atleast_1d(shape).astype(int))).astype(real)
    return np.asarray(parts[0] + 1j * parts[1] if is_complex else parts[0])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [1, 129, (37, 41)])
def test_inner_products(device, real, shape, is_complex):
    a = noise(real, shape, is_complex=is_complex)
    b = np.asarray(a + noise(real, shape, 1) / 4).T
    compare(device, real, vectors.dot, a.T, b)
    compare(device, real, vectors.project_rows, np.stack([b.ravel(), a.ravel(), -b.ravel()]), a)
    compare(device, real, vectors.squared_norm, a)
    for parts in ((a.T,), (a.T, b, b)):
        compare(device, real, vectors.add_up, parts, b)


@pytest.mark.parametrize("is_complex", [False, True])
def test_stored_vectors(device, real, is_complex):
    rows, given = (noise(real, shape, is_complex=is_complex) for shape in ((6, 7 * 41), (4, 7, 41)))
    compare(device, real, vectors.combine, *given[:2], noise(float, 7, 1), rows)
    compare(device, real, vectors.record_pair, rows.copy(), np.int64(4), *given)
    compare(device, real, vectors.record_pair, rows.copy(), np.int64(4), *given, *given[:2])


@pytest.mark.parametrize("size", SIZES)
def test_box_and_ball(device, real, size):
    x, half, other = noise(real, size), np.asarray(0.5, real), noise(real, size, 1)
    for lower, stretch in ((-half, None), (other - 2, abs(other))):
        compare(device, real, box.box_share, x, lower, half + 3, half, stretch)
    for radius in (half, 1e3 * half):
        compare(device, real, ball.ball_share, x, other + 1, radius, half)


def test_a_grid_smaller_than_the_data_covers_it(device, real):
    a = np.ones(4 * launch.BLOCK * launch.reducing(2**40) + 77, real)
    assert list(run_kernel(device, vectors.dot, a, a)) == [[a.size]] * 2


def random_bounds(real, size):
    lower, upper, inverse = noise(real, size, 1) - 1, noise(real, size, 1), abs(noise(real, size, 2))
    lower[1::5], upper[2::7], inverse[3::11] = -np.inf, np.inf, 0
    return slabs.Bounds(lower, upper, inverse)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_slab_update(device, real, size, shared):
    weights = np.asarray(abs(noise(real, () if shared else size, 3)))
    compare(device, real, slabs.slab_update, noise(real, 2 * size)[::2], random_bounds(real, size), weights)
    compare(device, real, slabs.stretched_update, noise(real, size), random_bounds(real, size), weights, weights)


def test_a_nan_reaches_the_results(device, real):
    values, one = noise(real, 700), np.ones((), real)
    values[333] = np.nan
    compare(device, real, slabs.slab_update, values, random_bounds(real, 700), one)
    compare(device, real, l1.shrinkage, values, one)
    assert all(
        np.isnan(found[1:]).all() for found in run_kernel(device, variation.variation_share, values, (0,), one, one)
    )


@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 1, 9), (2, 23, 37)])
@pytest.mark.parametrize(
    "geometry",
    [{}, {"bins": 61, "center": 20.3}, {"bins": 1}, {"spacing": 1.7}, {"spacing": 0.6}, {"fan": (30, 50)}],
    ids=str,
)
def test_the_xray_pair(device, real, shape, geometry):
    xray = XRay(shape, [0, 0.3, np.pi / 4, 1.2, np.pi / 2, 2.5, np.pi, -1.9, 7], **geometry)._bind(PLAIN, real)
    image = abs(noise(real, shape))  # sums that cancel would leave no scale to compare on
    for lines, group in zip((image, image.mT), xray._rays, strict=True):
        # A device fuses the product and sum in a position, which moves it by an ulp of the image's side.
        for squared in (False, True):
            compare(device, real, rays.forward_project_rays, lines, group, squared, ulps=200)
        values = abs(noise(real, (len(lines), group.offsets.size)))
        compare(device, real, rays.back_project_rays, values, group, lines.shape[1:], lines is image, ulps=200)


@pytest.mark.parametrize(
    ("shape", "geometry"),
    [
        ((1, 1, 1), {"cone": (3, 3)}),
        ((7, 5, 9), {"cone": (5.2, 9), "rows": 11, "level": -2.5}),
        ((9, 13, 6), {"cone": (90, 200), "spacing": 1.7, "center": 4.2, "plane": 1}),
    ],
)
def test_the_cone_pair(device, real, shape, geometry):
    beam = ConeBeam(shape, [0, 0.3, np.pi / 4, np.pi / 2, 2.5, -1.9], **geometry)._bind(PLAIN, real)
    for squared in (False, True):
        compare(device, real, cone_rays.forward_project_cone, abs(noise(real, shape)), beam._rays, squared, ulps=200)
    compare(device, real, cone_rays.back_project_cone, abs(noise(real, beam.output_shape)), beam._rays, shape, ulps=200)


@pytest.mark.parametrize("fan", [None, (30, 50)])
@pytest.mark.parametrize("center", [-1e12, 1e12])
def test_rays_far_from_the_image_touch_nothing(device, real, center, fan):
    xray = XRay((5, 7), [0.1, 1.4], center=center, fan=fan)
    assert not (xray @ device.full((5, 7), 1.0, real)).get().any()
    assert not (xray.H @ device.full((2, 7), 1.0, real)).get().any()


@pytest.mark.parametrize("share", [0, 1e-3, 0.5, 2])
@pytest.mark.parametrize("kind", ["one", "signed", "equal", "heavy tail", "geometric"])
def test_shrinkage(device, real, kind, share):
    values = {
        "one": np.ones(1, real),
        "signed": noise(real, 1543),
        "equal": np.ones(129, real),
        "heavy tail": np.exp(3 * noise(real, 1543)),
        "geometric": -(1.1 ** np.arange(131)).astype(real),
    }[kind]
    total = np.asarray(share * abs(values).sum(), real)
    expected = l1.shrinkage.__wrapped__(PLAIN, values, total)
    for (level,) in run_kernel(device, l1.shrinkage, values, total):
        assert (level.shape, level.dtype) == ((), real)
        assert abs(level - expected) <= 16 * np.finfo(real).eps * max(abs(expected), abs(values.max()))


@pytest.mark.parametrize("share", [0, 0.3, 2])
@pytest.mark.parametrize(
    ("shape", "axes", "is_complex"),
    [
        ((1,), (0,), False),
        ((131,), (0,), True),
        ((23, 37), (0, 1), False),
        ((1, 37), (0, 1), False),
        ((3, 7, 5), (1, 2), True),
        ((7, 5, 3), (0, 1), False),
        ((2, 3, 7, 5, 3), (1, 2, 3), False),
    ],
)
def test_total_variation(device, real, shape, axes, is_complex, share):
    x = np.asfortranarray(np.round(noise(real, shape, is_complex=is_complex)))  # rounding leaves flat places
    radius = np.asarray(share * variation.slope_lengths(PLAIN, x, axes).sum(), real)
    compare(device, real, variation.slope_lengths, x, axes)
    # The formula's running sum gathers rounding error with each place.
    compare(device, real, variation.variation_share, x, axes, radius, np.asarray(0.3, real), ulps=200)
    compare(device, real, variation.huber_share, x, axes, np.asarray(0.1 + share, real), np.asarray(0.3, real))


@pytest.mark.parametrize(
    ("shape", "varying", "rule"),
    [
        ((1, 1, 1), False, patches.Shrinkage()),
        ((4, 3, 35), True, patches.Shrinkage()),
        ((2, 19, 27), False, patches.Shrinkage(steep=True, weighted=True)),
        ((2, 11, 5), True, patches.Shrinkage(weighted=True, stride=1)),
    ],
)
def test_shrinking_patches(device, real, shape, varying, rule):
    floor = 0.5 + abs(noise(real, (min(shape[0], 2), *(shape[1:] if varying else (1, 1))), 2))
    precisions = abs(noise(real, (min(shape[0], 2), 8, 8), 3))
    precisions[1:, 0, 0] = 0
    x, guide = np.asfortranarray(noise(real, shape)), noise(real, shape, 1)
    compare(device, real, patches.patch_removal, x, guide, floor, precisions, rule, ulps=100)


@pytest.mark.parametrize(("shape", "reach", "stride"), [((1, 1, 1, 2), 2, 1), ((3, 2, 9, 17), 5, 2)])
def test_non_local_means(device, real, shape, reach, stride):
    for tolerance in (np.full((1, 1, 1), 3, real), 1 + abs(noise(real, shape[1:], 2))):
        images = noise(real, shape), noise(real, shape, 1)
        compare(device, real, non_local_means.non_local_correction, *images, tolerance, reach, stride, ulps=100)


@pytest.mark.parametrize(("relaxation", "reflect"), [(1.0, False), (1.5, False), (1.0, True)])
def test_the_sparse_sweep(device, real, relaxation, reflect, monkeypatch):
    monkeypatch.setattr(sparse, "_TURNS_A_LAUNCH", 16)
    A = noise(real, (23, 301)) * (noise(real, (23, 301), 1) > np.linspace(-2, 3, 23)[:, None])
    A[5] = 0
    x, order = noise(real, 301, 2), np.random.default_rng(3).integers(-1, 23, 20)
    bounds = -0.5, [np.inf, *np.linspace(0, 9, 22)]
    # Each row once: on a second visit, whether a point on the boundary moves is a matter of rounding.
    order = np.concatenate([order[np.sort(np.unique(order, return_index=True)[1])], [-1] * 9])[::-1]
    expected = Slabs(A, *bounds)._bind(PLAIN, x.shape, real)._sweep(x, order, relaxation, reflect)
    family = Slabs(scipy.sparse.csr_array(A), *bounds)._bind(device, x.shape, real)
    for backwards in (True, False):
        kernels.backwards, start = backwards, device.asarray(x)
        point, moved = family.A._sweep(start, family._bounds, device.asarray(order), relaxation, reflect)
        np.testing.assert_allclose(point.get(), expected[0], atol=100 * np.finfo(real).eps)
        np.testing.assert_array_equal(moved.get(), expected[1])
        np.testing.assert_array_equal(start.get(), x)


def test_cases_without_a_kernel_are_declined(device, real):
    x, one = device.asarray(noise(real, (3, 4, 5))), device.full((), 1.0, real)
    assert device.kernel("variation_share")(x, (0, 2), one, one) is NotImplemented
    assert device.kernel("dot")(x, x[0]) is NotImplemented
    assert device.kernel("slab_update")(x * 1j, (x, x, x), one) is NotImplemented
