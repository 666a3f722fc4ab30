"""Deblurring in linear light. The pictures are made with SciPy and the sRGB standard's own formulas."""

import pickle

import numpy as np
import pytest
import scipy.ndimage as ndi
from skimage import data

import feasibly as fs

PSF = "gaussian:1.5"
GREY = data.camera()[100:196, 200:296] / 255
COLOUR = data.astronaut()[100:164, 140:204] / 255


def blurred(scene, gamma=2.2):
    widths = (1.5, 1.5, 0)[: scene.ndim]
    if gamma != "srgb":
        return ndi.gaussian_filter(scene**gamma, widths) ** (1 / gamma)
    light = ndi.gaussian_filter(np.where(scene <= 0.04045, scene / 12.92, ((scene + 0.055) / 1.055) ** 2.4), widths)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def shot(scene, gamma=2.2, noise=0.005):
    return blurred(scene, gamma) + noise * np.random.default_rng(0).normal(size=scene.shape)


def as_bytes(image):
    return np.rint(255 * image.clip(0, 1)).astype(np.uint8)


def rms(a, b):
    return float(np.sqrt(np.mean((np.asarray(a) - b) ** 2)))


def true_misfit(x, y, gamma=2.2):
    """Away from the borders, beyond which the result does not show the scene."""
    return rms(blurred(np.maximum(x, 0), gamma)[6:-6, 6:-6], y[6:-6, 6:-6])


@pytest.mark.parametrize("prior", [None, "variation"])
@pytest.mark.parametrize(("scene", "gamma"), [(GREY, 2.2), (COLOUR, "srgb"), (GREY, 0.5)], ids=["2.2", "srgb", "0.5"])
def test_the_right_gamma_beats_none(scene, gamma, prior):
    y = as_bytes(shot(scene, gamma))
    result, plain = (fs.imaging.deblur(y, PSF, gamma=one, prior=prior) for one in (gamma, None))
    assert result.feasible and not result.warnings and result.x.dtype == np.float32
    assert rms(result.x / 255, scene) < 0.95 * rms(plain.x / 255, scene)
    assert result.noise / 255 == pytest.approx(0.005, rel=0.3)
    assert true_misfit(result.x / 255, y / 255, gamma) < 0.0065


def test_a_gamma_of_1_is_none():
    y = shot(GREY)
    assert np.array_equal(fs.imaging.deblur(y, PSF, gamma=1).x, fs.imaging.deblur(y, PSF).x)


@pytest.mark.parametrize(
    ("gamma", "white", "dtype"),
    [
        ("srgb", 65535, np.uint16),
        ("srgb", 255, np.float32),
        ("sRGB", 65535, np.int32),
        (2.2, 4095, np.uint16),
        (2.2, 1e-8, np.float32),
    ],
)
def test_units_do_not_matter(gamma, white, dtype):
    y = shot(0.05 + 0.8 * GREY)
    x = fs.imaging.deblur((white * y).astype(dtype), PSF, gamma=gamma).x / white
    assert rms(x, fs.imaging.deblur(y, PSF, gamma=gamma).x) < 0.001


@pytest.mark.parametrize("gamma", [2.2, "srgb", 0.1, 10])
def test_black_and_negative_values_stay_finite(gamma):
    scene = np.where(GREY > 0.3, GREY, 0)
    y = shot(scene, gamma, 0.02).astype(np.float32)
    assert y.min() < 0
    assert np.isfinite(fs.imaging.deblur(y, PSF, gamma=gamma).x).all()
    assert abs(fs.imaging.deblur(np.zeros((20, 20)), PSF, gamma=gamma).x).max() < 1e-6


def test_alpha_is_not_encoded():
    alpha = np.kron([[0.1, 0.9], [0.9, 0.1]], np.ones((32, 32)))
    y = np.dstack([shot(COLOUR), shot(alpha, 1)])
    x = fs.imaging.deblur(y, PSF, gamma=2.2).x
    assert true_misfit(x[..., 3], y[..., 3], 1) < 0.0065 > true_misfit(x[..., :3], y[..., :3])


def test_a_stack_is_blurred_across_its_planes():
    scene = np.stack([np.roll(GREY[:48, :48], k, 1) for k in range(8)])
    y = ndi.gaussian_filter(scene**2.2, 1.2) ** (1 / 2.2) + 0.005 * np.random.default_rng(0).normal(size=scene.shape)
    ours, plain = (rms(fs.imaging.deblur(y, "gaussian:1.2", gamma=gamma).x, scene) for gamma in (2.2, None))
    assert ours < 0.9 * plain


def test_gaps_hot_pixels_and_saturated_samples_are_left_out():
    scene = 1.25 * GREY
    y = np.ma.masked_array(as_bytes(shot(scene)), np.random.default_rng(1).random(scene.shape) < 0.02)
    y[np.unravel_index(y.argmin(), y.shape)] = 250
    result = fs.imaging.deblur(y, PSF, gamma=2.2)
    assert result.ignored > y.mask.sum() + (y == 255).sum() > y.mask.sum()
    assert rms(np.minimum(result.x / 255, 1), scene.clip(0, 1)) < 0.65 * rms(shot(scene).clip(0, 1), scene.clip(0, 1))


def test_noise_limits_and_sets_are_in_code_values():
    y, known = shot(GREY), np.zeros(GREY.shape, bool)
    known[::8, ::8] = True
    result = fs.imaging.deblur(y, PSF, gamma=2.2, noise=0.005, limits=(0.01, 1), sets=fs.sets.KnownValues(known, GREY))
    assert result.feasible and result.noise == 0.005 and 0.01 <= result.x.min() < result.x.max() <= 1
    assert np.allclose(result.x[known], GREY[known], atol=1e-4)
    assert true_misfit(result.x, y) < 0.0052


@pytest.mark.parametrize("noise", [0.0042, 0.0035])
def test_a_low_noise_level_is_met_by_the_true_blur_or_not_at_all(noise):
    y = shot(GREY)
    result = fs.imaging.deblur(y, PSF, gamma=2.2, noise=noise)
    assert true_misfit(result.x, y) == pytest.approx(result.stages[-1, 1], rel=0.03)
    assert result.feasible == (result.stages[-1, 1] <= noise)


@pytest.mark.parametrize("callback", [None, lambda at: at.iteration >= 3], ids=["whole", "stopped"])
def test_the_result_lies_in_its_sets(callback):
    y = shot(COLOUR)
    result = pickle.loads(pickle.dumps(fs.imaging.deblur(y, PSF, gamma=2.2, callback=callback)))
    assert fs.solve(result.sets, result.x, max_iter=0).feasible
    assert not fs.solve(result.sets[:1], y, max_iter=0).feasible


@pytest.mark.parametrize("role", ["denoiser", "pilot"])
def test_the_users_functions_see_code_values(role):
    y, means = as_bytes(shot(GREY)), []

    def smooth(image, sigma):
        means.append(image.mean())
        return ndi.gaussian_filter(image, 0.6)

    fs.imaging.deblur(y, PSF, gamma=2.2, callback=lambda at: means.append(at.x.mean()), **{role: smooth})
    assert np.allclose(means, y.mean(), rtol=0.1)


def test_tiles_agree_with_the_whole():
    y, shapes = shot(data.camera() / 255, "srgb").astype(np.float32), set()
    tiled = fs.imaging.deblur(y, PSF, gamma="srgb", memory="33M", callback=lambda at: shapes.add(at.x.shape))
    assert y.shape not in shapes
    assert rms(tiled.x, fs.imaging.deblur(y, PSF, gamma="srgb").x) < 0.002


@pytest.mark.parametrize("prior", [None, "variation"])
def test_a_checkpoint_resumes_to_the_same_image_and_knows_its_gamma(tmp_path, monkeypatch, prior):
    monkeypatch.setattr("feasibly.engine.archive.Archive.is_due", lambda self: True)
    y, options = as_bytes(shot(1.2 * GREY)), {"prior": prior, "checkpoint": tmp_path / "run.npz"}
    assert fs.imaging.deblur(y, PSF, gamma=2.2, callback=lambda at: at.iteration >= 8, **options).status == "stopped"
    for other in (None, 1.8, "srgb"):
        with pytest.raises(ValueError, match="another problem"):
            fs.imaging.deblur(y, PSF, gamma=other, **options)
    whole = fs.imaging.deblur(y, PSF, gamma=2.2, prior=prior)
    for _ in range(2):  # the second finds the run finished
        resumed = fs.imaging.deblur(y, PSF, gamma=2.2, **options)
        assert np.array_equal(resumed.x, whole.x) and resumed.noise == whole.noise


@pytest.mark.parametrize("gamma", [0, -2.2, 22, np.nan, np.inf, True, "2.2", "adobe", (2.2, 2.2), np.ones(3), 2j])
def test_a_bad_gamma_is_refused(gamma):
    with pytest.raises(ValueError, match="gamma must be 'srgb' or a power"):
        fs.imaging.deblur(GREY, PSF, gamma=gamma)


@pytest.mark.thorough
@pytest.mark.parametrize("prior", [None, "variation"])
def test_jax_agrees_with_numpy(prior):
    jax = pytest.importorskip("jax")
    y = as_bytes(np.dstack([shot(COLOUR, "srgb"), np.ones(COLOUR.shape[:2])]))
    result = fs.imaging.deblur(jax.numpy.asarray(y), PSF, gamma="srgb", prior=prior)
    assert isinstance(result.x, jax.Array) and fs.solve(result.sets, result.x, max_iter=0).feasible
    assert rms(result.x, fs.imaging.deblur(y, PSF, gamma="srgb", prior=prior).x) < 0.5
