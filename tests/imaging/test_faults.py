"""Samples that cannot be trusted, and the range of the result. Each is compared with the same input unspoilt."""

import numpy as np
import pytest
import scipy.ndimage

import feasibly as fs
from bench import instruments
from bench.scoring import degrade, photo, psnr
from feasibly.files import named_psf
from feasibly.imaging.phantom import draw_ellipses, scan_ellipses

Y, PSF, TRUTH = degrade(photo("chelsea", 120), "disk:2.5", 0.005)
PLACES = tuple(np.random.default_rng(3).choice(len(Y) // 4, (2, 12), replace=False) * 4)


def marked(where):
    mask = np.zeros(Y.shape, bool)
    mask[where] = True
    return mask


FAULTS = {
    "hot": (PLACES, 4),
    "dead": (PLACES, -1),
    "NaN": (PLACES, np.nan),
    "infinite": (PLACES, np.inf),
    "a dead column": (np.s_[:, 40], 0),
    "a hole": (np.s_[50:54, 9:13], np.nan),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_pixels_are_left_out_and_counted(on, fault):
    where, value = FAULTS[fault]
    result = fs.imaging.deblur(on(np.where(marked(where), np.float32(value), Y)), PSF)
    assert (result.status, result.ignored, result.warnings) == ("feasible", marked(where).sum(), ())
    assert psnr(on.get(result.x), TRUTH) > psnr(fs.imaging.deblur(Y, PSF).x, TRUTH) - 0.3


def test_a_cluster_is_left_out_under_a_smooth_blur_and_doubted_under_a_sharp_one():
    y, psf, truth = degrade(photo("chelsea", 130), "gaussian:1.5", 0.005)
    clean = fs.imaging.deblur(y, psf)
    y[70:73, 80:83] = 3
    result = fs.imaging.deblur(y, psf)
    assert (result.ignored, result.warnings) == (9, ())
    assert psnr(result.x, truth) > psnr(clean.x, truth) - 0.1
    result = fs.imaging.deblur(np.where(marked(np.s_[70:73, 80:83]), 3, Y), PSF)
    assert "sharper than the PSF allows" in " ".join(result.warnings)


@pytest.mark.parametrize("recipe", [fs.imaging.denoise, lambda y: fs.imaging.deblur(y, PSF)])
def test_what_lies_under_a_mask_does_not_count(recipe):
    first, second = (recipe(np.ma.masked_array(np.where(marked(PLACES), value, Y), marked(PLACES))) for value in (0, 9))
    assert first.ignored == 12
    np.testing.assert_array_equal(first.x, second.x)


def test_denoising_drops_hot_pixels():
    y, _, truth = degrade(photo("chelsea", 116), None, 0.02)
    y[PLACES] = 3
    result = fs.imaging.denoise(y)
    assert result.ignored == 12
    assert abs(result.x - truth)[PLACES].max() < 0.2


@pytest.mark.parametrize("peak", [3e3, 1e5])
@pytest.mark.parametrize("name", ["gaussian:0.7", "gaussian:1.5", "motion:9,30"])
def test_stars_are_not_outliers(name, peak):
    psf = named_psf(name)
    scene = np.pad(instruments.stars(108, seed=1), 14, constant_values=0.01)
    y, truth = instruments.count_photons(scene, psf, peak / psf.max())
    result = fs.imaging.deblur(y, psf)
    assert (result.ignored, fs.imaging.denoise(y).ignored) == (0, 0)
    assert result.x.max() > 0.5 * truth.max()


@pytest.mark.parametrize(("top", "dtype"), [(255, np.uint8), (4095, np.uint16)], ids=["8 bits", "12 bits in 16"])
def test_lamps_that_saturate_do_not_ring(top, dtype):
    lamps, psf = np.zeros((120, 120)), np.eye(9)[::-1] / 9
    lamps[20:22, 70:73] = lamps[90:93, 30:33] = 15
    y, _, truth = degrade(photo("chelsea", 120) + lamps, None, 0)
    y = scipy.ndimage.convolve(y, psf) + 0.004 * np.random.default_rng(0).normal(size=y.shape)
    y = np.rint(top * np.clip(y, 0, 1)).astype(dtype)
    result, far = fs.imaging.deblur(y, psf), ~scipy.ndimage.binary_dilation(lamps, iterations=3)
    assert result.ignored >= np.count_nonzero(y == top)
    assert psnr(result.x[far] / top, truth[far]) > psnr(scipy.ndimage.convolve(truth - lamps, psf)[far], truth[far])


def test_an_ordinary_photo_stays_within_its_type():
    y = degrade(np.clip(1.6 * photo("camera", 128) - 0.1, 0, 1), "gaussian:1.5", 0.01)[0]
    result = fs.imaging.deblur(np.rint(255 * np.clip(y, 0, 1)).astype(np.uint8), "gaussian:1.5")
    assert (result.x.min(), result.x.max(), result.warnings) == (0, 255, ())


def beads():
    scene = np.zeros((80, 100))
    scene[10::20, 10::20] = 4000
    return np.random.default_rng(0).poisson(scipy.ndimage.gaussian_filter(scene, 1.8) + 8).astype(np.uint8)


def test_beads_go_past_their_type_with_a_warning():
    result = fs.imaging.deblur(beads(), "gaussian:1.8")
    assert result.x.max() > 500
    assert ["past the 255" in doubt for doubt in result.warnings] == [True]
    assert result.warnings[0] in result.message


def test_limits_hold_and_a_result_pressed_against_them_is_doubted():
    result = fs.imaging.deblur(beads(), "gaussian:1.8", limits=(0, 100))
    assert result.x.max() == 100
    assert any("above the limit of 100" in doubt for doubt in result.warnings)


@pytest.mark.parametrize("tilt", [0, 0.3])
def test_a_sky_is_not_undershot(tilt):
    sky = 400 + tilt * np.add.outer(np.arange(90), np.arange(70))
    stars = np.zeros(sky.shape)
    stars[30, 20], stars[61, 50] = 3e5, 2e4
    y = np.random.default_rng(0).poisson(sky + scipy.ndimage.gaussian_filter(stars, 2))
    assert np.min(fs.imaging.deblur(y, "gaussian:2").x - sky) > -4 * np.sqrt(400)


def test_zingers_in_a_scan_are_left_out():
    angles = np.arange(40) * np.pi / 40
    y = scan_ellipses(64, angles[:, None], np.arange(64) - 31.5) + 0.02 * np.random.default_rng(0).normal(size=(40, 64))
    clean = fs.imaging.ct(y, angles)
    y[[3, 17, 30], [20, 41, 33]] += 3 * y.max()
    result = fs.imaging.ct(y, angles, center=clean.center)
    assert (clean.ignored, result.ignored) == (0, 3)
    assert psnr(result.x, draw_ellipses(64)) > psnr(clean.x, draw_ellipses(64)) - 0.5
