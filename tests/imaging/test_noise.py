"""Noise as instruments make it. A recipe that is told nothing must come near what the best white noise level gives."""

import numpy as np
import pytest
import scipy.ndimage
import tifffile

import feasibly as fs
from bench import instruments, scoring
from bench.scoring import degrade, photo, psnr
from feasibly.files import named_psf

SHARP = photo("astronaut")[30:190, 150:330]


def grain(shape, width, seed=1):
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return noise / noise.std()


@pytest.mark.parametrize("sigma", [0.01, 0.1])
def test_white_noise_is_measured(sigma):
    y, _, truth = degrade(SHARP, None, sigma)
    found, told = fs.imaging.denoise(y), fs.imaging.denoise(y, noise=sigma)
    assert found.noise == pytest.approx(sigma, rel=0.2)
    assert psnr(found.x, truth) > psnr(told.x, truth) - 0.2
    assert (found.warnings, told.status, told.noise) == ((), "feasible", sigma)


@pytest.mark.parametrize(("peak", "gain", "offset"), [(8, 1, 0), (60, 7.5, 400)])
def test_photons_do_as_well_as_anscombes_transform_with_the_true_gain(peak, gain, offset):
    truth = peak * (0.02 + SHARP**2)
    counts = np.random.default_rng(0).poisson(truth)
    result = fs.imaging.denoise(offset + gain * counts)
    by_hand = (fs.imaging.denoise(2 * np.sqrt(counts + 3 / 8), noise=1).x / 2) ** 2 - 1 / 8
    assert psnr((result.x - offset) / gain, truth) > psnr(by_hand, truth) - 0.3
    assert result.noise == pytest.approx(gain * np.sqrt(truth.mean()), rel=0.15)


@pytest.mark.parametrize("width", [0.7, 1.0])
def test_noise_that_neighbours_share(width):
    y = SHARP + 0.04 * grain(SHARP.shape, width)
    best = max(psnr(fs.imaging.denoise(y, noise=sigma).x, SHARP) for sigma in (0.04, 0.05, 0.065, 0.08))
    assert psnr(fs.imaging.denoise(y).x, SHARP) > best - 0.1


@pytest.mark.parametrize("spoil", [lambda y: y + 3 * grain(y.shape, 0.8), lambda y: instruments.jpeg(y, 70)])
def test_a_shaken_photo_with_grain_or_jpeg(spoil):
    psf = instruments.shake(15)
    y, truth = instruments.count_photons(SHARP, psf, 1e4)
    y = spoil(255 * y)
    best = max(psnr(fs.imaging.deblur(y, psf, noise=sigma).x, 255 * truth) for sigma in (3, 4.5, 7))
    assert psnr(fs.imaging.deblur(y, psf).x, 255 * truth) > best - 0.5


@pytest.mark.parametrize("quality", [60, 85])
def test_the_errors_of_a_slightly_soft_jpeg_are_not_amplified(quality):
    y, psf, truth = degrade(photo("brick", 200), "gaussian:0.8", 0.005)
    y, truth = instruments.jpeg(255 * y, quality)[3:, 5:], 255 * truth[3:, 5:]
    assert psnr(fs.imaging.deblur(y, psf).x, truth) > psnr(y, truth) + 0.5


@pytest.mark.parametrize("peak", [10, 100])
@pytest.mark.parametrize(
    "scene", [SHARP, instruments.cells(160), instruments.stars(160, 5, width=0.8)], ids=["photo", "cells", "stars"]
)
def test_blurred_photons_beat_tuned_richardson_lucy(scene, peak):
    psf = named_psf("gaussian:1.5")
    y, truth = instruments.count_photons(scene, psf, peak)
    result = fs.imaging.deblur(y, psf)
    assert psnr(result.x, truth) > scoring.best_richardson_lucy(y, psf, truth)
    assert result.feasible


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_do_not_matter(scale):
    y = instruments.count_photons(SHARP[:96, :96], named_psf("disk:2"), 200)[0]
    for recipe, arguments in ((fs.imaging.denoise, ()), (fs.imaging.deblur, ["disk:2"])):
        np.testing.assert_allclose(recipe(scale * y, *arguments).x / scale, recipe(y, *arguments).x, atol=0.01)


def test_confocal_images_are_level_with_bm3d(data):
    def score(name):
        noisy, mean = (tifffile.imread(data / "confocal" / f"{name}_{kind}.tif") for kind in ("noisy", "mean"))
        return psnr(fs.imaging.denoise(noisy).x[128:384, 128:384] / 255, mean[128:384, 128:384] / 255)

    # BM3D after Anscombe's transform has 36.02 and 39.18.
    assert np.mean([score("BPAE_G"), score("mice")]) >= 37.6
