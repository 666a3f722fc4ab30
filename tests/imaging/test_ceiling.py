"""Scenes that pass for noise, noise that passes for a scene, and pictures with few samples."""

import numpy as np
import pytest

import feasibly as fs
from bench import instruments
from bench.scoring import photo
from bench.unusual import scenes
from feasibly.imaging.noise.quietest import WHITE, Ceiling, Sample, tiles_of

SIDE = 160
INK, PAPER = np.array([20, 40, 110]), np.array([235, 220, 190])


def left(result, y, truth):
    """The share of the error."""
    return np.linalg.norm(result.x - truth) / np.linalg.norm(y - truth)


@pytest.mark.parametrize("scene", [scenes.fringes, scenes.lattice, scenes.small_print, scenes.drawing])
def test_the_ceiling_is_a_little_above_the_noise(scene):
    random = np.random.default_rng(0)
    tiles = tiles_of((scene(random, SIDE) + 0.02 * random.normal(size=(SIDE, SIDE)))[None])
    assert 0.02 < Ceiling(Sample(tiles, np.zeros(tiles.shape, bool), 0.0)).over(WHITE) < 0.035


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize("scene", [scenes.fringes, scenes.lattice, scenes.small_print, scenes.drawing])
def test_patterns_in_colour_are_not_flattened(scene, is_saved):
    random = np.random.default_rng(1)
    truth = INK + (PAPER - INK) * scene(random, SIDE)[..., None]
    y = truth + 3 * random.normal(size=truth.shape)
    y = instruments.jpeg(y, 92) if is_saved else y
    assert left(fs.imaging.denoise(y), y, truth) < 1.05


@pytest.mark.parametrize("seed", range(4))
def test_ridges_are_not_taken_for_grain(seed):
    random = np.random.default_rng(seed)
    truth = scenes.ridges(random, SIDE)
    y = truth + 0.01 * random.normal(size=truth.shape)
    assert left(fs.imaging.denoise(y), y, truth) < 1.1


@pytest.mark.parametrize("looks", [1, 4, 16])
def test_speckle_does_nearly_as_well_as_the_logarithm_with_the_true_looks(looks):
    from scipy.special import polygamma, psi

    truth = 0.05 + photo("camera", SIDE)
    y = truth * np.random.default_rng(0).gamma(looks, 1 / looks, truth.shape)
    logs = fs.imaging.denoise(np.log(y), noise=float(polygamma(1, looks)) ** 0.5, limits=(-50, 50)).x
    result = fs.imaging.denoise(y)
    assert np.std(result.x - truth) < 1.15 * np.std(looks * np.exp(logs - psi(looks)) - truth)
    assert result.noise == pytest.approx(np.std(y - truth), rel=0.3)


@pytest.mark.parametrize("on_a_lattice", [False, True])
def test_the_level_where_three_samples_in_four_are_missing(on_a_lattice):
    random, truth = np.random.default_rng(0), photo("rocket", SIDE)
    missing = (np.indices(truth.shape) % 2).any(axis=0) if on_a_lattice else random.random(truth.shape) < 0.75
    y = np.where(missing, np.nan, truth + 0.05 * random.normal(size=truth.shape))
    assert fs.imaging.denoise(y).noise == pytest.approx(0.05, rel=0.25)
