"""Inputs that look wrong are mended, refused or doubted, and clean ones are not."""

import numpy as np
import pytest
import scipy.ndimage

import feasibly as fs
from bench import instruments
from bench.scoring import degrade, photo, psnr
from feasibly.imaging.phantom import scan_ellipses

Y, PSF, TRUTH = degrade(photo("coins", 140), "gaussian:2", 0.004)
WIDE = np.pad(PSF, 6)


def says(result, words):
    return any(words in doubt for doubt in result.warnings)


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.fft.ifftshift(WIDE), "origin in the corner"),
        (np.random.default_rng(0).normal(2e5 * WIDE + 500, 6), "flat background"),
    ],
    ids=["corner", "pedestal"],
)
def test_a_plain_fault_in_the_psf_is_mended(psf, words):
    result = fs.imaging.deblur(Y, psf)
    assert says(result, words)
    assert psnr(result.x, TRUTH) > psnr(fs.imaging.deblur(Y, PSF).x, TRUTH) - 0.3


def test_a_psf_off_centre_is_doubted():
    assert says(fs.imaging.deblur(Y, np.roll(WIDE, (5, -4), (0, 1))), "(5.0, -4.0) pixels")


@pytest.mark.parametrize("prior", ["patches", "variation"])
def test_an_image_that_fails_its_data_is_not_feasible(prior):
    result = fs.imaging.deblur(degrade(photo("coins", 140), "gaussian:1", 0.002)[0], "gaussian:8", prior=prior)
    assert not result.feasible
    assert says(result, "does not explain")


def test_channels_taken_for_planes_are_not_feasible():
    cell = 1.0 * (np.hypot(*np.ogrid[-15:45, -20:40]) < 9)
    y = np.random.default_rng(0).poisson(
        scipy.ndimage.gaussian_filter(50 + 900 * np.stack([cell, cell[::-1]]), (0, 2, 2))
    )
    result = fs.imaging.deblur(y, "gaussian:2")
    assert not result.feasible
    assert says(result, "channels or times")


def test_a_scan_with_shuffled_angles_is_not_feasible():
    angles = np.arange(60) * np.pi / 60
    y = scan_ellipses(48, angles[:, None], np.arange(48) - 23.5, ((0.02, 0.2, 0.3, 0.4, -0.2, 0),))
    result = fs.imaging.ct(y, np.random.default_rng(0).permutation(angles), center=23.5)
    assert not result.feasible
    assert says(result, "check the axis, the angles")


@pytest.mark.parametrize("name", ["rocket", "text", "immunohistochemistry", "moon"])
@pytest.mark.parametrize("psf", [None, "motion:9,70", "gaussian:1.2"])
def test_clean_photos_raise_no_warning(name, psf):
    y = np.rint(255 * np.clip(degrade(photo(name, 150), psf, 0.015)[0], 0, 1)).astype(np.uint8)
    result = fs.imaging.deblur(y, psf) if psf else fs.imaging.denoise(y)
    assert (result.status, result.warnings) == ("feasible", ())


@pytest.mark.parametrize("psf", [instruments.shake(19, seed) for seed in range(3)] + [np.ones((4, 4)), np.ones((9, 9))])
def test_lopsided_even_and_flat_psfs_raise_no_warning(psf):
    y = instruments.count_photons(photo("coins", 100), psf / psf.sum(), 1e4)[0]
    assert fs.imaging.deblur(y, psf).warnings == ()
