"""The recipes, against known images, peers and measured data."""

import tracemalloc

import numpy as np
import pytest
import scipy.ndimage

import feasibly as fs
from bench import scoring
from bench.scoring import degrade, photo, psnr
from feasibly.imaging.phantom import draw_ellipses, scan_ellipses

DISC = ((0.02, 0.25, 0.25, 0.3, -0.2, 0),)
HALF_TURN = np.arange(40) * np.pi / 40


def scan(size, angles, center=None, ellipses=DISC, bins=None, noise=1e-3):
    bins = bins or size
    exact = scan_ellipses(
        size, angles[:, None], np.arange(bins) - ((bins - 1) / 2 if center is None else center), ellipses
    )
    return (exact + noise * np.random.default_rng(0).normal(size=exact.shape)).astype("f")


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def variation(x):
    return np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])).sum()


@pytest.mark.parametrize("bins", [64, 65])
@pytest.mark.parametrize(
    "angles",
    [HALF_TURN, np.linspace(0, 2 * np.pi, 41), HALF_TURN[::-1], HALF_TURN + 100],
    ids=["half", "both ends", "descending", "far"],
)
@pytest.mark.parametrize("shift", [0, -5.3])
def test_a_disc_lands_in_the_right_place(on, bins, angles, shift):
    center = (bins - 1) / 2 + shift
    result = fs.imaging.ct(on(scan(bins, angles, center)), angles)
    image, truth = on.get(result.x), draw_ellipses(bins, DISC)
    assert (result.status, image.dtype) == ("feasible", np.float32)
    assert result.center == pytest.approx(center, abs=0.1)
    np.testing.assert_allclose(scipy.ndimage.center_of_mass(image), scipy.ndimage.center_of_mass(truth), atol=0.15)
    assert error(image, truth) < 0.1


def test_the_reported_noise_and_bound_hold_for_the_image():
    y = scan(64, HALF_TURN, noise=0.02)
    result = fs.imaging.ct(y, HALF_TURN)
    misfit = fs.operators.XRay((64, 64), HALF_TURN, center=result.center) @ result.x - y
    assert np.sqrt(np.mean(misfit**2)) <= result.noise * 1.0001 < 0.025
    assert variation(result.x) == pytest.approx(result.bound, rel=1e-4)
    assert result.x.min() >= 0


def test_a_noise_level_out_of_reach_is_not_called_feasible():
    result = fs.imaging.ct(scan(32, HALF_TURN, noise=0.02), HALF_TURN, noise=1e-4)
    assert (result.feasible, result.noise) == (False, 1e-4)
    assert result.excesses[0] > 10


@pytest.mark.parametrize("turn", [np.pi, 2 * np.pi])
def test_an_object_wider_than_the_detector(turn):
    wide = ((0.01, 0.7, 0.6, 0, 0, 0), (0.01, 0.12, 0.08, 0.1, 0.1, 30), (0.01, 0.05, 0.05, -0.2, 0, 0))
    angles = np.arange(90) * turn / 90
    result = fs.imaging.ct(scan(128, angles, 33.2, wide, bins=64), angles)
    inside = np.hypot(*np.ogrid[-31.5:32, -31.5:32]) < 28
    assert result.center == pytest.approx(33.2, abs=0.5)
    assert error(result.x[inside], draw_ellipses(128, wide)[32:96, 32:96][inside]) < 0.15


@pytest.mark.parametrize("turn", [1.25 * np.pi, 2 * np.pi])
def test_a_fan_beam_with_its_axis_off_centre(turn):
    angles, tilts = np.arange(60) * turn / 60, np.arctan((np.arange(64) - 34.1) / 200)
    y = scan_ellipses(64, angles[:, None] - tilts, 200 * np.sin(tilts), DISC)
    result = fs.imaging.ct(y, angles, fan=(150, 200))
    assert result.center == pytest.approx(34.1, abs=0.3)
    assert error(result.x, draw_ellipses(64, DISC)) < 0.12


def test_dead_samples_are_left_out_and_counted(on):
    y = scan(64, HALF_TURN)
    y[:, 40], y[7], y[3, 9] = np.nan, np.nan, np.inf
    result = fs.imaging.ct(on(y), HALF_TURN)
    assert result.ignored == 40 + 63 + 1
    assert error(on.get(result.x), draw_ellipses(64, DISC)) < 0.1


def test_a_stack_is_its_slices():
    y = scan(32, HALF_TURN)
    volume = fs.imaging.ct(np.stack([y, 0 * y, 2 * y], axis=1), HALF_TURN, size=20)
    single = fs.imaging.ct(y, HALF_TURN, size=20, center=volume.center)
    assert (volume.status, volume.noise.shape) == ("feasible", (3,))
    np.testing.assert_allclose(volume.x, [single.x, 0 * single.x, 2 * single.x], atol=1e-6)
    assert error(single.x, draw_ellipses(32, DISC)[6:26, 6:26]) < 0.15


@pytest.mark.parametrize(
    ("sinogram", "angles", "cause"),
    [
        (scan(64, HALF_TURN), np.degrees(HALF_TURN), "look like degrees"),
        (scan(64, HALF_TURN), np.radians(HALF_TURN), "radians seem to be taken for degrees"),
        (scan(64, HALF_TURN).T, HALF_TURN, "transposed"),
        (scan(40, HALF_TURN).T, HALF_TURN, "transposed"),
        (scan(64, HALF_TURN), HALF_TURN[1:], "39 angles for 40 views"),
        (np.nan * scan(64, HALF_TURN), HALF_TURN, "no usable sample"),
        (np.broadcast_to(np.float32(0), (40, 2**27)), HALF_TURN, "above the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mixed_up_scans_are_named(sinogram, angles, cause):
    with pytest.raises(ValueError, match=cause):
        fs.imaging.ct(sinogram, angles)


def test_the_tooth(data):
    pytest.importorskip("astra")
    result = fs.imaging.ct(*fs.imaging.read_scan(data / "tooth.h5", rows=0, every=6))
    assert result.center == pytest.approx(296.2, abs=0.5)
    assert scoring.tooth_scorer(data)(result.x) <= 0.095


def test_a_scan_with_a_missing_wedge_is_given_the_time_that_it_needs():
    wedge = np.radians(np.arange(0, 100, 2.5))
    short, whole = (fs.imaging.ct(scan(64, angles), angles, center=31.5) for angles in (wedge, HALF_TURN))
    assert short.iterations > 1.25 * whole.iterations
    assert error(short.x, draw_ellipses(64, DISC)) < 0.2


@pytest.mark.parametrize(("psf", "noise"), [("gaussian:1.5", 0.002), ("disk:3", 0.01), ("motion:9,30", 0.05)])
def test_deblurring_beats_a_tuned_wiener_filter_and_does_not_ring(on, psf, noise):
    y, kernel, truth = degrade(photo("camera", 160), psf, noise)
    result = fs.imaging.deblur(on(y), psf)
    image, border = on.get(result.x), np.pad(np.zeros(np.subtract(y.shape, 8), bool), 4, constant_values=True)
    assert result.noise == pytest.approx(noise, rel=0.15)
    assert psnr(image, truth) > scoring.best_wiener(y, kernel, truth)
    assert psnr(image[border], truth[border]) > psnr(y[border], truth[border])


def test_an_even_lopsided_psf_is_convolved_and_centred():
    truth, psf = draw_ellipses(64) + 0.1, np.zeros((4, 4))
    psf[2, 2], psf[0, 3] = 200, 55
    y = scipy.ndimage.convolve(truth, psf / 255)
    assert psnr(fs.imaging.deblur(y, psf, noise=1e-3).x, truth) > 45


def test_colour_stacks_and_units():
    planes = np.stack([draw_ellipses(48), 1 - draw_ellipses(48), np.full((48, 48), 0.5)], axis=-1) * 40000
    y = scipy.ndimage.gaussian_filter(planes, (1, 1, 0)) + 100 * np.random.default_rng(0).normal(size=planes.shape)
    result = fs.imaging.deblur(np.clip(y, 0, None).astype(np.uint16), "gaussian:1")
    assert (result.x.shape, result.x.dtype) == (planes.shape, np.float32)
    assert error(result.x, planes) < 0.7 * error(y, planes)
    ball = 1.0 * (np.sum(np.square(np.mgrid[-10:10, -12:12, -12:12]), axis=0) < 40)
    y = scipy.ndimage.gaussian_filter(ball, 1) + 0.003 * np.random.default_rng(0).normal(size=ball.shape)
    assert error(fs.imaging.deblur(y, "gaussian:1").x, ball) < 0.7 * error(y, ball)


@pytest.mark.parametrize("name", ["camera", "coins"])
def test_denoising_is_near_tuned_chambolle(on, name):
    y, _, truth = degrade(photo(name, 160), None, 0.05)
    assert psnr(on.get(fs.imaging.denoise(on(y)).x), truth) > scoring.best_chambolle(y, truth, 0.05) - 0.3


@pytest.mark.parametrize("value", [0, 7])
@pytest.mark.parametrize("shape", [(20, 20), (3, 5), (1, 1)])
def test_flat_and_tiny_images_come_back_unchanged(value, shape):
    for result in (fs.imaging.denoise(np.full(shape, value)), fs.imaging.deblur(np.full(shape, value), [[1]])):
        assert result.feasible
        np.testing.assert_allclose(result.x, value, atol=1e-9)


def test_a_signed_image_is_not_clipped():
    truth = draw_ellipses(48) - 0.5
    assert error(fs.imaging.denoise(truth + 0.02 * np.random.default_rng(0).normal(size=truth.shape)).x, truth) < 0.05


def test_further_sets_see_the_image_as_the_user_does(on):
    y = np.random.default_rng(0).random((24, 20, 3))
    corner = np.zeros(y.shape, bool)
    corner[:2, :3, 1] = True
    extra = [fs.sets.KnownValues(corner.tolist(), 0.25), fs.sets.Hyperplanes([[1] * y.size], 0.48 * y.size)]
    shapes = []
    result = fs.imaging.deblur(on(y), np.ones((3, 4)), sets=extra, callback=lambda at: shapes.append(at.x.shape))
    assert (result.status, set(shapes)) == ("feasible", {y.shape})
    np.testing.assert_allclose(on.get(result.x)[corner], 0.25, atol=1e-6)
    assert on.get(result.x).mean() == pytest.approx(0.48)


def test_inpainting_keeps_known_pixels_and_rivals_biharmonic(on):
    from skimage.restoration import inpaint_biharmonic

    truth, hole = photo("astronaut", 128), np.random.default_rng(0).random((128, 128)) < 0.5
    hole[40:60, 50:80] = True
    result = fs.imaging.inpaint(on(np.where(hole, np.nan, truth)), hole)
    assert result.feasible
    np.testing.assert_array_equal(on.get(result.x)[~hole], truth[~hole])
    assert psnr(on.get(result.x), truth) > psnr(inpaint_biharmonic(truth * ~hole, hole), truth) - 0.2


def test_inpainting_with_a_noise_level_also_denoises():
    truth, hole = draw_ellipses(64), np.random.default_rng(0).random((64, 64)) < 0.05
    y = truth + 0.05 * np.random.default_rng(1).normal(size=truth.shape)
    assert error(fs.imaging.inpaint(y, hole, noise=0.05).x[~hole], truth[~hole]) < 0.7 * error(y, truth)


def test_memory_follows_the_image_not_the_hole():
    ramp, peaks = np.add.outer(np.arange(300), np.arange(300)).astype("f"), []
    for margin in (145, 145, 20):  # the first run loads the kernels
        tracemalloc.start()
        result = fs.imaging.inpaint(ramp, np.pad(np.ones((300 - 2 * margin,) * 2, bool), margin))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert error(result.x, ramp) < 0.01
    assert peaks[2] < 1.2 * peaks[1]
