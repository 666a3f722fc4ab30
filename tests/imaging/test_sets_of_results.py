"""A result's sets, and the method that brings the image into them."""

import functools
import pickle

import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import feasibly as fs
from feasibly.imaging.ct import slabs
from feasibly.imaging.phantom import draw_ellipses

RANDOM = np.random.default_rng(0)
PHOTO = skimage.data.astronaut()[100:132, 200:240]
GREY = PHOTO.mean(axis=2) / 255
HEAD, ANGLES = draw_ellipses(32), np.arange(24) * np.pi / 24
SINOGRAM = fs.operators.XRay(HEAD.shape, ANGLES) @ HEAD
BEAM = fs.operators.ConeBeam((10, 32, 32), 2 * ANGLES, cone=(200, 200), rows=10, bins=32)
SAMPLED = np.pad(np.ones((8, 8), bool), 12) | (RANDOM.random(HEAD.shape) < 0.5)


def noisy(y, sigma):
    return y + sigma * np.random.default_rng(1).normal(size=y.shape)


BLURRED = noisy(scipy.ndimage.gaussian_filter(GREY, 1.2), 0.01)
KSPACE = SAMPLED * (fs.operators.Fourier(HEAD.shape, centered=True) @ noisy(HEAD, 0.01))
RECIPES = {
    name: functools.partial(*call)
    for name, call in {
        "denoise": (fs.imaging.denoise, noisy(GREY, 0.05)),
        "colour": (fs.imaging.deblur, scipy.ndimage.gaussian_filter(PHOTO, (1.2, 1.2, 0)), "gaussian:1.2"),
        "gaps": (fs.imaging.deblur, np.where(np.eye(32, 40), np.nan, BLURRED), "gaussian:1.2"),
        "inpaint": (fs.imaging.inpaint, PHOTO, np.eye(32, 40, dtype=bool)),
        "ct": (fs.imaging.ct, noisy(SINOGRAM, 0.1), ANGLES),
        "interior": (fs.imaging.ct, noisy(SINOGRAM, 0.1)[:, 7:25], ANGLES),
        "stack": (fs.imaging.ct, noisy(SINOGRAM[:, None, 5:27] * np.linspace(1, 1.2, 16)[:, None], 0.1), ANGLES),
        "cone": (
            functools.partial(fs.imaging.ct, cone=(200, 200)),
            noisy(BEAM @ np.stack([HEAD] * 10), 0.1),
            2 * ANGLES,
        ),
        "mri": (fs.imaging.mri, KSPACE),
    }.items()
}


@pytest.mark.parametrize("name", RECIPES)
def test_the_image_meets_its_sets_and_the_papers_method_finds_another_that_does(name, monkeypatch):
    monkeypatch.setattr(slabs, "_DEEPEST", 12)
    result = pickle.loads(pickle.dumps(RECIPES[name]()))
    assert result.feasible and fs.solve(result.sets, result.x, max_iter=0).feasible
    assert result.sets[1].radius == pytest.approx(np.sum(result.bound))
    other = fs.solve(result.sets, 0 * result.x, method=fs.methods.NonMonotone())
    assert other.feasible and other.iterations > 0
    assert np.linalg.norm(other.x - result.x) < 0.5 * np.linalg.norm(result.x)
    assert not result.sets[0].contains(2 * result.x)


def test_the_datas_set_is_the_ball_that_the_noise_level_says():
    result, y = RECIPES["denoise"](), noisy(GREY, 0.05)
    direction = RANDOM.normal(size=y.shape)
    direction *= result.noise / np.sqrt(np.mean(direction**2))
    assert result.sets[0].contains(y + 0.999 * direction) and not result.sets[0].contains(y + 1.001 * direction)


@pytest.mark.parametrize("name", ["gaps", "colour", "stack"])
def test_further_sets_come_last_and_see_the_image(name):
    image = RECIPES[name]().x
    seen = image[0] if name == "stack" else image
    result = RECIPES[name](sets=[fs.sets.Ball(2 * np.linalg.norm(seen), center=np.zeros(seen.shape))])
    assert result.sets[-1].contains(result.x) and not result.sets[-1].contains(3 * result.x)


class Watched(fs.methods.NonMonotone):
    steps = []  # noqa: RUF012

    def _step(self, *arguments):
        self.steps.append(1)
        return super()._step(*arguments)


@pytest.mark.parametrize("name", RECIPES)
def test_the_method_brings_the_image_into_further_sets(name):
    image = RECIPES[name]().x
    seen = image[len(image) // 2] if name == "stack" else image
    if name == "inpaint":
        family = fs.sets.KnownValues(np.eye(32, 40, dtype=bool)[..., None] & [True] * 3, np.full(seen.shape, 99.0))
    else:
        family = fs.sets.Ball(0.99 * np.linalg.norm(seen))
    Watched.steps.clear()
    result = RECIPES[name](sets=[family], method=Watched())
    assert Watched.steps and all(map(family.contains, result.x if name == "stack" else [result.x]))


@pytest.mark.parametrize("method", [None, Watched(), fs.methods.Parallel(), fs.methods.Cyclic()])
def test_the_method_brings_the_image_within_a_given_noise_level(method):
    """The denoiser smooths far too much, so that its image misses the data."""
    y = noisy(GREY, 0.05)
    flat = scipy.ndimage.gaussian_filter(y, 4)
    result = fs.imaging.denoise(y, noise=0.05, denoiser=lambda image, sigma: flat, method=method)
    assert np.sqrt(np.mean((flat - y) ** 2)) > 0.07
    assert result.feasible and 0.025 < np.sqrt(np.mean((result.x - y) ** 2)) <= 0.05


def test_a_noise_level_that_is_out_of_reach_leaves_the_priors_image():
    result = fs.imaging.deblur(BLURRED, "gaussian:1.2", noise=0.004)
    assert result.status == "stalled" and result.stages[-1, 2] == pytest.approx(result.stages[-2, 2])


def test_a_method_that_is_none_is_refused_before_any_work():
    with pytest.raises(TypeError, match="method must be an instance"):
        fs.imaging.denoise(GREY, method="NonMonotone", callback=lambda at: pytest.fail("it began"))


def test_a_result_says_why_it_has_no_sets():
    functions = fs.sets.LevelSet(lambda x: (x**2).sum() - 1e6, lambda x: 2 * x)
    spilled = RECIPES["cone"](memory="2500K")
    for result in (pickle.loads(pickle.dumps(RECIPES["denoise"](sets=[functions]))), spilled):
        with pytest.raises(AttributeError, match="has no sets"):
            _ = result.sets
