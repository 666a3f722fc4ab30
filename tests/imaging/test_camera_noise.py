"""A camera's noise in colour photos, and the scenes that must not be taken for it."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage

import feasibly as fs
from bench import instruments
from bench.scoring import photo, psnr
from feasibly.imaging.noise.colour import _is_decoded_jpeg
from feasibly.imaging.priors.patches import _coarser, white

SCENES = {
    "motorcycle": photo("motorcycle", 160, colour=True),
    "rocket": photo("rocket", 160, colour=True),
    **{name: instruments.texture(name, 160) for name in ("chelsea", "gravel", "page")},
}


def shortfall(y, truth, result):
    """In dB, from the best white noise level."""
    levels = np.std(y - truth) * np.geomspace(0.5, 8, 9)
    return max(psnr(fs.imaging.denoise(y, noise=level).x, truth) for level in levels) - psnr(result.x, truth)


def test_the_simulated_cameras_have_the_spectrum_of_real_ones():
    names = ("astronaut", "coffee", "grace_hopper", "motorcycle", "chelsea") * 3
    shots = (instruments.camera(photo(name, 160, colour=True), 500, 98, seed) for seed, name in enumerate(names))
    amplitudes = np.array([instruments.noise_amplitudes(y - truth) for y, truth in shots])
    ratios = amplitudes / instruments.REAL_AMPLITUDES
    np.testing.assert_allclose(np.median(ratios, axis=0)[:, :4], 1, rtol=0.2)
    np.testing.assert_allclose(np.median(ratios, axis=0)[:, 4:], 1, rtol=0.35)
    # Four in five real photos are within a quarter of the brightness's row, up to 0.375 cycles a pixel.
    assert 0.65 < np.mean(abs(ratios[:, 0, :5] - 1) < 0.25) < 0.95


@pytest.mark.parametrize(("photons", "quality"), [(200, 92), (1200, 98)])
def test_a_cameras_jpeg_needs_no_level(photons, quality):
    shortfalls = []
    for seed, scene in enumerate(SCENES.values()):
        y, truth = (image[3:, 5:] for image in instruments.camera(scene, photons, quality, seed))
        result = fs.imaging.denoise(y)
        shortfalls.append(shortfall(y, truth, result))
        assert 0.5 < result.noise / np.std(y - truth) < 2.5  # the level that smooths best is above the true one
    assert np.mean(shortfalls) < 0.5
    assert max(shortfalls) < 1.5


@pytest.mark.parametrize("level", [3, 8])
def test_noise_with_the_measured_spectrum_and_no_jpeg(level):
    """Its finest chroma is white, and louder than the simulated camera's."""
    truth = 255 * scipy.ndimage.gaussian_filter(photo("coffee", 192, colour=True), (1, 1, 0))
    frequency, edges = np.hypot(*np.meshgrid(*[np.fft.fftfreq(192)] * 2)), np.array(instruments.RINGS)
    gains = instruments.REAL_AMPLITUDES[[0, 1, 1]][:, np.digitize(frequency, edges[1:-1])]
    planes = np.fft.ifft2(gains * np.fft.fft2(np.random.default_rng(0).normal(size=gains.shape))).real
    noise = np.moveaxis(scipy.fft.idct(planes, axis=0, norm="ortho"), 0, -1)
    y = np.clip(np.rint(truth + level * noise), 0, 255).astype(np.uint8)
    assert shortfall(y, truth, fs.imaging.denoise(y)) < 0.5


@pytest.mark.parametrize(
    "expose",
    [
        lambda scene: np.minimum(scene / np.quantile(scene, 0.6), 1),
        lambda scene: np.maximum(scene - np.quantile(scene, 0.4), 0),
        lambda scene: scipy.ndimage.gaussian_filter(scene, (3, 3, 0)),
    ],
    ids=["blown out", "half black", "out of focus"],
)
def test_places_without_noise_do_not_stop_the_smoothing(expose):
    y, truth = instruments.camera(expose(photo("astronaut", 224, colour=True)), 300, 92, seed=1)
    result = fs.imaging.denoise(y)
    assert shortfall(y, truth, result) < 1
    assert not result.warnings


def test_a_jpeg_is_known_by_its_colours():
    saved = instruments.jpeg(255 * SCENES["motorcycle"], 90).reshape(-1, 3).T.astype(float)
    assert _is_decoded_jpeg(saved)
    assert _is_decoded_jpeg(saved[::-1])
    assert not _is_decoded_jpeg(np.rint(saved + np.random.default_rng(0).normal(0, 0.5, saved.shape)))


@pytest.mark.parametrize(("width", "channels", "white_level"), [(0.5, 3, 0), (0.8, 3, 0), (0.8, 1, 2)])
def test_grain_that_no_camera_made(width, channels, white_level):
    truth, random = 255 * SCENES["rocket"], np.random.default_rng(0)
    grain = scipy.ndimage.gaussian_filter(random.normal(size=(160, 160, channels)), (width, width, 0))
    y = truth + 8 * grain / grain.std() + white_level * random.normal(size=truth.shape)
    assert shortfall(y, truth, fs.imaging.denoise(y)) < 1


@pytest.mark.parametrize("scale", [1 / 255, 257, 1e-8])
def test_a_cameras_jpeg_in_other_units(scale):
    y = instruments.camera(0.6 * SCENES["motorcycle"], 300, 95)[0]
    np.testing.assert_allclose(fs.imaging.denoise(y * float(scale)).x / scale, fs.imaging.denoise(y).x, atol=0.5)


@pytest.mark.parametrize("level", [1, 3])
@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("name", instruments.TEXTURES)
def test_a_texture_with_a_little_white_noise_is_kept(name, colour, level):
    truth = 255 * (instruments.texture(name, 256) if colour else photo(name, 256))
    y = truth + level * np.random.default_rng(0).normal(size=truth.shape)
    result = fs.imaging.denoise(y)
    assert np.std(result.x - truth) < 1.1 * level or (result.warnings and not colour)


@pytest.mark.parametrize("width", [0, 0.8, 2])
def test_the_variances_of_a_halved_image_are_those_that_halving_gives(width):
    def measured(plane):
        blocks = plane.reshape(len(plane) // 8, 8, -1, 8).swapaxes(1, 2)
        return np.mean(scipy.fft.dctn(blocks, axes=(2, 3), norm="ortho") ** 2, axis=(0, 1))

    fine, coarse = np.random.default_rng(0).normal(size=(2, 1024, 1024))
    noise = 0.05 * fine + scipy.ndimage.gaussian_filter(coarse, width, mode="wrap")
    halved = noise.reshape(512, 2, 512, 2).mean(axis=(1, 3))
    np.testing.assert_allclose(_coarser(measured(noise)[None])[0], measured(halved), rtol=0.25)
    np.testing.assert_allclose(_coarser(white(2)), white(1))
