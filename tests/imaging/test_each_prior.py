"""Each prior by itself, on a model that no recipe made, against what it should compute."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.optimize

import feasibly as fs
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.limits import Limits
from feasibly.imaging.model import ForwardModel, Smoothing, Tuning
from feasibly.imaging.noise.model import Noise
from feasibly.imaging.plan import Plan
from feasibly.imaging.priors.patches import NonLocalMeans, Patches, white
from feasibly.imaging.priors.plug_and_play import HALFWAY, ROUNDS, Denoising, PlugAndPlay
from feasibly.imaging.priors.richardson_lucy import RichardsonLucy
from feasibly.imaging.priors.total_variation import TotalVariation
from feasibly.imaging.runner import run
from feasibly.imaging.samples import Samples
from feasibly.imaging.state import State

TUNING = Tuning(strength=1.5, huber_threshold=0.5, settled=1e-7, slack=0, least_outlier=0, advice="check A")
SQUARE = np.pad(np.ones((6, 7)), ((3, 5), (4, 3)))
RAYS = fs.operators.XRay(SQUARE.shape, np.linspace(0, 3, 9))
SINOGRAM = RAYS @ SQUARE + 0.2 * np.random.default_rng(0).normal(size=RAYS.output_shape)


def term(A, y, sigma, limits=(), tuning=TUNING, **fields):
    noise = Noise(sigma, sigma, dct_variances=white(sigma))
    return DataTerm(Job(), ForwardModel(A, Samples(y), noise, (0, 1), Limits(*limits), tuning, **fields), y.dtype)


def after(prior, x):
    run(prior.data.job, state := State(x), [prior])
    return state


@pytest.mark.parametrize(("preconditioned", "lower"), [(False, None), (True, None), (True, 0.0)])
def test_total_variation_minimises_least_squares_plus_hubers_function(preconditioned, lower):
    threshold, weight = 0.05, 0.6

    def objective(flat):
        x = flat.reshape(SQUARE.shape)
        down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        residual, slopes = RAYS @ x - SINOGRAM, np.hypot(down, across)
        huber = np.where(slopes < threshold, slopes**2 / (2 * threshold), slopes - threshold / 2)
        down, across = (weight * part / np.maximum(slopes, threshold) for part in (down, across))
        gradient = RAYS.H @ residual - np.diff(down, axis=0, prepend=0) - np.diff(across, axis=1, prepend=0)
        return np.sum(residual**2) / 2 + weight * huber.sum(), gradient.ravel()

    bounds, options = [(lower, None)] * SQUARE.size, {"ftol": 1e-15, "gtol": 1e-10}
    expected = scipy.optimize.minimize(objective, 0 * SQUARE.ravel(), jac=True, bounds=bounds, options=options).x
    tuning, smoothing = TUNING._replace(preconditioned=preconditioned), Smoothing(0.2, threshold, weight)
    state = after(TotalVariation(term(RAYS, SINOGRAM, 0.2, (lower,), tuning, smoothing=smoothing)), 0 * SQUARE)
    np.testing.assert_allclose(state.x.ravel(), expected, atol=1e-4)


def test_total_variation_smooths_more_for_more_noise_and_ends_after_the_stages_asked_for():
    tuning = TUNING._replace(settled=1e-3)
    calm, loud = (after(TotalVariation(term(RAYS, SINOGRAM, s, tuning=tuning)), 0 * SQUARE) for s in (0.2, 1.0))
    assert calm.settings.done and loud.settings.variation < 0.9 * calm.settings.variation
    brief = after(TotalVariation(term(RAYS, SINOGRAM, 0.2), stages=2), 0 * SQUARE)
    assert (brief.settings.stages, brief.settings.done) == (2, False)


def test_plug_and_play_with_a_projection_as_denoiser_ends_at_least_squares_in_its_range():
    basis = np.stack([SQUARE.ravel(), np.ones(SQUARE.size), np.arange(SQUARE.size) / SQUARE.size], axis=1)
    expected = basis @ np.linalg.lstsq(np.stack([RAYS @ column for column in basis.T], 1), SINOGRAM.ravel())[0]
    levels = []

    def projected(image, sigma):
        levels.append(sigma)
        return (basis @ np.linalg.lstsq(basis, image.ravel())[0]).reshape(image.shape)

    plan = Plan(None, None, "patches", denoiser=projected)
    state = after(PlugAndPlay(term(RAYS, SINOGRAM, 0.2), plan), SQUARE + 0.3 * np.eye(14))
    np.testing.assert_allclose(state.x.ravel(), expected, atol=0.02)
    assert len(levels) == state.round == ROUNDS and all(np.diff(levels) < 0)
    after(PlugAndPlay(term(RAYS, SINOGRAM, 0.2), plan, first_round=HALFWAY), SQUARE)
    assert len(levels) == 2 * ROUNDS - HALFWAY


def test_denoising_calls_the_denoiser_once_with_the_models_noise():
    data = term(fs.operators.Multiply(1, SQUARE.shape), SQUARE, 0.25)
    state = after(Denoising(data, Plan(None, None, "patches", denoiser=lambda image, sigma: image + sigma)), SQUARE)
    np.testing.assert_array_equal(state.x, SQUARE + 0.25)


@pytest.mark.parametrize("shape", [(48, 40), (8, 24, 24)])
def test_patches_remove_noise_and_keep_a_strong_wave(shape):
    wave = 2 + np.cos(0.9 * np.arange(shape[-1])) * np.ones(shape)
    noisy = wave + 0.1 * np.random.default_rng(1).normal(size=shape)
    patches = Patches(Job().backend, wave, tuple(range(len(shape))), None, None)
    for estimate in (patches.fully(noisy, white(0.1)), patches.once(noisy, 0.1, NonLocalMeans(1.0, 0.3))):
        assert np.std(estimate - wave) < 0.045
    np.testing.assert_allclose(patches.fully(noisy, white(1e-6)), noisy, atol=1e-5)


def test_richardson_lucy_gathers_a_stars_light_and_leaves_the_sky():
    psf = fs.files.named_psf("gaussian:1.5")
    scene = np.pad([[500.0]], 20) + 10
    A = fs.operators.Convolution(psf / psf.sum(), scene.shape, boundary="valid")
    data = term(A, A @ scene, 0.1, (np.full((1, 1), 10.0),), psf=psf / psf.sum())
    start = scipy.ndimage.gaussian_filter(scene, 1.2)
    few, many = (after(RichardsonLucy(data, *how), start).x for how in ((), (0.3, 4.5)))
    assert start.max() < 0.8 * few.max() < 0.4 * many.max()
    assert (many - 10).sum() == pytest.approx(500, rel=0.02) and np.abs(many[:10] - 10).max() < 1e-3
