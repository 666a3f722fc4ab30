"""Pictures unlike photos come out no worse than they went in. The truth is the scene that they were made from."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

import feasibly as fs
from bench import instruments
from bench.scoring import degrade, photo
from bench.unusual import scenes

PHOTO = photo("astronaut", 128)


def rms(a, b):
    return np.sqrt(np.mean((np.asarray(a, float) - b) ** 2))


def noisy(image, sigma):
    return (image + sigma * np.random.default_rng(5).normal(size=image.shape)).astype(np.float32)


def scene(kind, side=144, seed=7000):
    return 0.15 + 0.7 * getattr(scenes, kind)(np.random.default_rng(seed), side)


KINDS = ["fringes", "lattice", "zone_plate", "small_print", "drawing", "plot", "halftone", "code", "foam", "mosaic"]


@pytest.mark.parametrize("sigma", [0.006, 0.03])
@pytest.mark.parametrize("kind", KINDS)
def test_a_pattern_is_not_taken_for_noise(kind, sigma):
    truth = scene(kind)
    result = fs.imaging.denoise(noisy(truth, sigma))
    assert result.feasible and rms(result.x, truth) < 1.05 * sigma
    assert result.noise < 2 * sigma


@pytest.mark.parametrize("kind", ["small_print", "code", "plot"])
def test_a_clean_drawing_is_left_as_it_is(kind):
    truth = np.rint(255 * scene(kind)).astype(np.uint8)
    assert rms(fs.imaging.denoise(truth).x, truth) < 0.5


@pytest.mark.parametrize("psf", [None, "gaussian:0.8"])
def test_a_lattice_that_is_fainter_than_the_noise_is_put_back(everywhere, psf):
    rows, columns = np.indices((96, 90))
    wave = np.cos(0.9 * rows + 1.2 * columns)
    y, kernel, truth = degrade(0.5 + 0.03 * wave, psf, 0.04)
    result = fs.imaging.denoise(everywhere(y)) if psf is None else fs.imaging.deblur(everywhere(y), kernel)
    kept = np.vdot(everywhere.get(result.x) - 0.5, truth - 0.5) / np.sum((truth - 0.5) ** 2)
    assert 0.6 < kept < 1.2 and not result.warnings


def test_a_pattern_that_the_blur_cannot_have_passed_is_named():
    y, psf, truth = degrade(PHOTO, "gaussian:2", 0.004)
    result = fs.imaging.deblur(y + 0.01 * np.cos(2.5 * np.arange(y.shape[1], dtype=np.float32)), psf)
    assert "regular pattern" in " ".join(result.warnings)
    assert rms(result.x, truth) < rms(y, truth)


def test_regular_marks_are_kept_and_stray_ones_are_not():
    truth = 0.3 + 0.2 * scipy.ndimage.gaussian_filter(PHOTO, 4)
    truth[40, 10:120:3] = truth[60:110:7, 20:100:7] = 1
    y = noisy(truth, 0.01)
    y[[9, 23, 120], [77, 14, 111]] = 1.4
    result = fs.imaging.denoise(y)
    assert result.ignored == 3 and abs(result.x - truth).max() < 0.06


@pytest.mark.parametrize("value", [0, 0.4, 1])
@pytest.mark.parametrize("psf", [None, "disk:2", "gaussian:1.3"])
def test_padding_is_kept_and_changes_little_inside(psf, value):
    y, kernel, truth = degrade(PHOTO, psf, 0.03)
    recipe = fs.imaging.denoise if psf is None else lambda y: fs.imaging.deblur(y, kernel)
    result, inside = recipe(np.pad(y, ((30, 7), (0, 50)), constant_values=value)), np.s_[30:-7, :-50]
    assert result.feasible and not result.warnings and 0.025 < result.noise < 0.036
    assert rms(result.x[inside], truth) < 1.1 * rms(recipe(y).x, truth)
    assert all(family.contains(result.x) for family in result.sets)
    result.x[inside] = value
    np.testing.assert_array_equal(result.x, np.float32(value))


def test_a_round_mask_is_kept_in_colour_and_in_tiles(on, monkeypatch):
    y, _, truth = degrade(photo("rocket", 300), "gaussian:1.2", 0.02)
    outside = np.hypot(*np.indices(y.shape) - 140) > 120
    monkeypatch.setattr("feasibly.imaging.pictures.tiles.Tiles._least", lambda self: 0)
    tiled = fs.imaging.deblur(on(np.where(outside, 0, y)), "gaussian:1.2", memory=22 * y.nbytes)
    x = on.get(tiled.x)
    assert abs(x[outside]).max() < 1e-6 and rms(x[~outside], truth[~outside]) < 0.75 * rms(y, truth)
    truth, outside = photo("chelsea", 140, colour=True), outside[:280:2, :280:2]
    x = on.get(fs.imaging.denoise(on(np.where(outside[..., None], 1, noisy(truth, 0.05)))).x)
    assert np.all(x[outside] == 1) and rms(x[~outside], truth[~outside]) < 0.03


def test_clipped_paper_does_not_hide_the_noise_of_a_photo_on_it():
    truth = np.pad(0.8 * PHOTO, 40, constant_values=1.06)
    y = np.rint(255 * noisy(truth, 0.03).clip(0, 1)).astype(np.uint8)
    assert rms(fs.imaging.denoise(y).x[40:-40, 40:-40] / 255, 0.8 * PHOTO) < 0.02


def test_clean_line_art_is_sharpened():
    y, psf, truth = degrade(scene("drawing", 100), "gaussian:0.9", 0)
    assert rms(fs.imaging.deblur(y, psf).x, truth) < 0.3 * rms(y, truth)


@pytest.mark.parametrize("share", [0.02, 0.3])
@pytest.mark.parametrize("psf", [None, "motion:7,30"])
def test_dense_salt_and_pepper_is_left_out(psf, share):
    y, kernel, truth = degrade(0.1 + 0.8 * PHOTO, psf, 0.01)
    draws = np.random.default_rng(1).random(y.shape)
    y = np.where(draws < share, draws < share / 2, y)
    recipe = fs.imaging.denoise if psf is None else lambda y: fs.imaging.deblur(y, kernel)
    result, told = recipe(y), recipe(np.where(draws < share, np.nan, y))
    assert result.ignored == np.sum(draws < share) and rms(result.x, truth) < 1.01 * rms(told.x, truth) < 0.04


def test_a_sparse_lattice_of_samples_is_enough_under_a_blur():
    whole, psf, truth = degrade(photo("coins", 150), "gaussian:2.5", 0.01)
    y = np.full_like(whole, np.nan)
    y[1::2, ::2] = whole[1::2, ::2]
    assert rms(fs.imaging.deblur(y, psf).x, truth) < rms(whole, truth)


def test_a_galaxy_is_not_broken_into_stars():
    rows, columns = np.indices((120, 140)) - 55
    galaxy = 8 * np.exp(-np.hypot(rows, 0.7 * columns) / 12) + 25 * np.exp(-((rows - 9) ** 2 + columns**2) / 9)
    psf = (1 + np.hypot(*np.ogrid[-15:16, -15:16]) ** 2 / 3) ** -1.7
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(2).normal(size=galaxy.shape), 0.65)
    y = scipy.signal.fftconvolve(galaxy, psf / psf.sum(), "same") + noise / noise.std()
    assert rms(fs.imaging.deblur(y, psf).x, galaxy) < 0.6 * rms(y, galaxy)


def test_stars_beside_a_channel_that_has_no_sky():
    stars = instruments.stars(96, 3, sky=0)
    scene = np.stack([stars, stars, stars + 0.03 * np.sin(np.arange(96) / 5)], axis=-1)
    y = noisy(scipy.ndimage.gaussian_filter(scene, (1.2, 1.2, 0)), 0.002)
    assert rms(fs.imaging.deblur(y, "gaussian:1.2").x, scene) < rms(y, scene)
