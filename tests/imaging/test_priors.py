"""The two priors, and a denoiser or a pilot of the user's own."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import feasibly as fs
from bench import scoring
from bench.scoring import degrade, photo, psnr
from feasibly.imaging.phantom import draw_ellipses, scan_ellipses

SCENE = photo("astronaut")[40:168, 160:288]
ANGLES = np.arange(24) * np.pi / 24


def test_patches_beat_tuned_total_variation_on_a_photo():
    y, _, truth = degrade(SCENE, None, 0.06)
    tuned = scoring.best_chambolle(y, truth, 0.06)
    assert psnr(fs.imaging.denoise(y).x, truth) > tuned + 0.8
    assert psnr(fs.imaging.denoise(y, prior="variation").x, truth) > tuned - 0.3


@pytest.mark.parametrize("sigma", [0.02, 0.05])
def test_total_variation_gets_going_on_a_photo_that_is_nearly_flat(sigma):
    y, _, truth = degrade(photo("retina", 200), None, sigma)
    result = fs.imaging.denoise(y, prior="variation")
    assert psnr(result.x, truth) > scoring.best_chambolle(y, truth, sigma) - 1
    assert result.iterations < 80


def test_solid_shapes_gain_from_total_variation_unless_patches_are_asked_for():
    y, psf, truth = degrade(draw_ellipses(180), "gaussian:1.5", 0.01)
    scores = {prior: psnr(fs.imaging.deblur(y, psf, prior=prior).x, truth) for prior in (None, "patches", "variation")}
    assert scores["variation"] > scores["patches"] + 3
    assert scores[None] > (scores["patches"] + scores["variation"]) / 2


def test_colours_and_planes_help_each_other():
    random = np.random.default_rng(0)
    colours = skimage.data.astronaut()[40:136, 160:256] / 255
    planes = scipy.ndimage.gaussian_filter(random.normal(size=(12, 48, 48)), 2)
    for truth, axis in ((colours, 2), (planes / np.ptp(planes), 0)):
        y = truth + 0.06 * random.normal(size=truth.shape)
        apart = np.stack([fs.imaging.denoise(part).x for part in np.moveaxis(y, axis, 0)], axis)
        assert psnr(fs.imaging.denoise(y).x, truth) > psnr(apart, truth) + 1


@pytest.mark.parametrize("psf", [[[1]], "gaussian:1.2"])
def test_an_opaque_alpha_channel_changes_nothing(psf):
    truth = 0.9 * skimage.data.astronaut()[40:136, 160:256]
    y = scipy.ndimage.gaussian_filter(truth, 1.2 * isinstance(psf, str), axes=(0, 1))
    y = np.clip(y + 4 * np.random.default_rng(0).normal(size=y.shape), 0, 255).astype(np.uint8)
    plain, result = (fs.imaging.deblur(image, psf) for image in (y, np.insert(y, 3, 255, axis=2)))
    assert (result.ignored, result.warnings) == (plain.ignored, plain.warnings)
    np.testing.assert_allclose(result.x[..., 3], 255, atol=0.05)
    assert psnr(result.x[..., :3], truth) > psnr(plain.x, truth) - 0.2


def test_a_stack_with_a_psf_that_is_longer_in_depth():
    truth = 20 + 2e3 * np.maximum(
        scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 40, 44)), 1.5), 0
    )
    y = np.random.default_rng(1).poisson(scipy.ndimage.gaussian_filter(truth, (2, 1, 1))).astype(np.uint16)
    result = fs.imaging.deblur(y, "gaussian:2,1,1")
    assert (result.status, result.warnings) == ("feasible", ())
    assert psnr(result.x, truth) > psnr(y, truth) + 3


def test_inpainting_carries_stripes_across_a_gap():
    stripes, hole = np.sin(np.add.outer(0.3 * np.arange(48), np.arange(48))), np.zeros((48, 48), bool)
    hole[22:26] = True
    by_patches, smooth = (fs.imaging.inpaint(stripes, hole, prior=prior).x for prior in (None, "variation"))
    assert psnr(by_patches, stripes) > psnr(smooth, stripes) + 1


def problems():
    head, noise = draw_ellipses(48), 0.05 * np.random.default_rng(0).normal(size=(48, 48))
    colour = np.stack([head, 1 - head, head.T], axis=-1)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(head + noise), norm="ortho"))
    return {
        "denoise": (fs.imaging.denoise, [colour + noise[..., None]], colour),
        "deblur": (fs.imaging.deblur, [scipy.ndimage.gaussian_filter(head, 1) + noise / 3, "gaussian:1"], head),
        "inpaint": (fs.imaging.inpaint, [head, noise > 0], head),
        "ct": (fs.imaging.ct, [scan_ellipses(48, ANGLES[:, None], np.arange(48) - 23.5) + noise[:24], ANGLES], head),
        "mri": (fs.imaging.mri, [kspace], head),
    }


@pytest.mark.parametrize("name", problems())
def test_a_pilot_that_knows_the_truth_improves_every_recipe(on, name):
    (recipe, (y, *more), truth), seen = problems()[name], []

    def oracle(image, sigma):
        seen.append((type(image), tuple(image.shape[2:]), sigma > 0))
        return np.pad(truth, (image.shape[0] - len(truth)) // 2)  # a blur's unknowns have margins

    guided, plain = recipe(on(y), *more, pilot=oracle), recipe(y, *more, prior="patches")
    assert set(seen) == {(type(on(y)), truth.shape[2:], True)}
    assert psnr(abs(on.get(guided.x)), truth) > psnr(abs(plain.x), truth) + 0.5


@pytest.mark.parametrize("name", problems())
def test_a_denoiser_that_knows_the_truth_is_the_prior_of_every_recipe(on, name):
    recipe, (y, *more), truth = problems()[name]

    def oracle(image, sigma):
        return (on.get(image) + 9 * np.pad(truth, (image.shape[0] - len(truth)) // 2, "edge")) / 10

    plugged, guided = (recipe(on(y), *more, **{option: oracle}) for option in ("denoiser", "pilot"))
    assert psnr(abs(on.get(plugged.x)), truth) > psnr(abs(on.get(guided.x)), truth) + 1


@pytest.mark.parametrize("option", ["pilot", "denoiser"])
def test_a_gentle_denoiser_does_not_make_the_rounds_diverge(option):
    def gentle(image, sigma):
        return fs.imaging.denoise(image, noise=sigma, limits=(-9, 9)).x

    y, psf, truth = degrade(SCENE[:96, :96], "disk:3", 0.03)
    assert psnr(fs.imaging.deblur(y, psf, **{option: gentle}).x, truth) > psnr(fs.imaging.deblur(y, psf).x, truth) - 0.5


def test_bm3d_denoises_as_it_does_alone_and_improves_deblurring():
    bm3d = pytest.importorskip("bm3d").bm3d
    y, _, truth = degrade(photo("brick", 128), None, 0.06)
    assert psnr(fs.imaging.denoise(y, denoiser=bm3d).x, truth) == pytest.approx(psnr(bm3d(y, 0.06), truth), abs=0.05)
    y, psf, truth = degrade(photo("brick", 96), "gaussian:2", 0.01)
    assert psnr(fs.imaging.deblur(y, psf, denoiser=bm3d).x, truth) > psnr(fs.imaging.deblur(y, psf).x, truth) + 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": "wavelets"}, "'patches' or 'variation'"),
        ({"pilot": np.zeros(3)}, "must be a function"),
        ({"pilot": lambda image, _: image, "prior": "variation"}, "leave prior out"),
        ({"pilot": lambda image, _: image[1:]}, "returned shape"),
        ({"pilot": lambda image, _: np.nan * image}, "NaN"),
        ({"denoiser": "bm3d"}, "denoiser must be a function"),
        ({"denoiser": np.add, "pilot": np.add}, "a denoiser is the prior"),
        ({"denoiser": lambda image, _: image.T[1:]}, "the denoiser returned shape"),
        ({"limits": (2, 1)}, "limits"),
        ({"limits": 3}, "must be a pair"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fs.imaging.denoise(degrade(SCENE[:32, :32], None, 0.05)[0], **options)
