"""Reconstruction from forward models that no recipe covers, against total variation tuned on the truth."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse
import skimage.data
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import feasibly as fs
from bench.forward_models import Problem
from bench.reconstruct import Counted, TotalVariation, best_total_variation, psnr
from feasibly.backends.numpy_backend import NUMPY
from feasibly.engine.archive import Archive
from feasibly.operators.dct import dct_of_all_axes

reconstruct = fs.imaging.reconstruct
PHOTO = skimage.data.camera()[100:164:2, 200:272:2] / 255
SQUARE = np.pad(np.ones((7, 6)), ((4, 5), (3, 5))) + 0.5
MATRIX = np.random.default_rng(0).normal(size=(140, SQUARE.size)) / 12
Y = MATRIX @ SQUARE.ravel() + 0.01 * np.random.default_rng(1).normal(size=140)


def task(name):
    random = np.random.default_rng(2)
    if name == "sparse":
        truth, A = PHOTO, scipy.sparse.random_array((600, PHOTO.size), density=0.02, rng=random, format="csr")
    elif name == "complex":
        truth = PHOTO * np.exp(1j * np.linspace(0, 2, PHOTO.shape[1]))
        A = random.normal(size=(500, PHOTO.size)) + 1j * random.normal(size=(500, PHOTO.size))
    elif name == "volume":
        truth = scipy.ndimage.gaussian_filter(1.0 * (np.linalg.norm(np.indices((8, 10, 12)) - 4, axis=0) < 4), 0.7)
        A = random.normal(size=(400, truth.size))
    elif name == "signal":
        truth = np.repeat(random.random(8), 50) + np.sin(np.arange(400) / 25) / 4
        A = scipy.ndimage.gaussian_filter1d(np.eye(400), 3, axis=0)
    else:  # every sample is needed, so none can be predicted
        truth, A = PHOTO, scipy.sparse.diags_array(random.uniform(0.7, 1.3, PHOTO.size)).tocsr()
    sigma = (0.002 if name == "gains" else 0.03) * np.std(A @ (truth - truth.mean()).ravel())
    return Problem(A, A @ truth.ravel() + sigma * random.normal(size=A.shape[0]), truth, name, 0.0, sigma)


@pytest.mark.parametrize("name", ["sparse", "complex", "volume", "signal"])
def test_no_options_beat_tuned_total_variation_within_400_passes(name):
    problem = task(name)
    result = reconstruct(A := Counted(problem.A), problem.y, shape=problem.truth.shape)
    assert result.feasible and not result.warnings and result.x.dtype == problem.truth.dtype
    assert psnr(result.x, problem.truth) > best_total_variation(problem)[0]
    assert result.passes <= A.passes <= 400
    assert fs.solve(result.sets, 0 * result.x, method=fs.methods.NonMonotone()).feasible


def test_data_that_fixes_the_image_by_itself_is_not_smoothed_for_the_samples_held_out():
    problem = task("gains")
    result = reconstruct(problem.A, problem.y, shape=PHOTO.shape, noise=problem.noise)
    assert result.feasible and psnr(result.x, PHOTO) > psnr(problem.y / problem.A.diagonal(), PHOTO.ravel()) - 0.4


@pytest.mark.parametrize("rows", [900, 2400])
def test_the_noise_is_found_where_there_are_samples_to_spare(rows):
    random = np.random.default_rng(3)
    A = random.normal(size=(rows, SQUARE.size))
    result = reconstruct(A, A @ SQUARE.ravel() + 0.7 * random.normal(size=rows), shape=SQUARE.shape)
    assert result.noise == pytest.approx(0.7, rel=0.1)


def test_the_prior_variation_is_the_minimiser_for_the_weight_that_was_chosen(tmp_path):
    result = reconstruct(MATRIX, Y, shape=SQUARE.shape, prior="variation", checkpoint=tmp_path / "run.npz")
    weight = np.load(tmp_path / "run.npz")["choice"][0]
    expected = TotalVariation(Problem(MATRIX, Y, SQUARE, "", 0.0, 0.01)).solve(weight)
    assert np.linalg.norm(result.x - expected) < 0.1 * np.linalg.norm(expected - SQUARE)


def test_every_backend_finds_the_image(everywhere):
    result = reconstruct(everywhere(MATRIX, "f"), everywhere(Y, "f"), shape=SQUARE.shape, limits=(0, 2))
    assert type(result.x) is type(everywhere(Y)) and everywhere.get(result.x).dtype == np.float32
    assert result.feasible and np.abs(everywhere.get(result.x) - SQUARE).max() < 0.06


def test_jax_derives_the_adjoint_and_compiles_the_functions():
    jnp, calls = pytest.importorskip("jax.numpy"), []

    def forward(x):
        calls.append(1)
        return jnp.asarray(MATRIX) @ x.ravel()

    result = reconstruct(fs.operators.LinearMap(forward, input_shape=SQUARE.shape), jnp.asarray(Y))
    assert np.abs(result.x - SQUARE).max() < 0.06 and len(calls) < 40 < result.passes / 4


def test_torch_derives_the_adjoint_and_keeps_no_graph_of_a_network():
    torch = pytest.importorskip("torch")
    A = fs.operators.LinearMap(lambda x: torch.mv(torch.asarray(MATRIX), x.ravel()), input_shape=SQUARE.shape)
    weight = torch.nn.Parameter(torch.tensor(0.5))
    result = reconstruct(A, torch.asarray(Y), denoiser=lambda x, sigma: x + weight * (torch.asarray(SQUARE) - x))
    assert not result.x.requires_grad and np.abs(result.x.numpy() - SQUARE).max() < 0.02


def test_an_adjoint_that_is_real_or_limits_keep_the_image_real():
    sampled = np.random.default_rng(4).random(SQUARE.shape) < 0.35
    sampled[0, 0] = True
    A = fs.operators.LinearMap(
        lambda x: sampled * np.fft.fft2(x, norm="ortho"),
        lambda y: np.fft.ifft2(sampled * y, norm="ortho").real,
        input_shape=SQUARE.shape,
    )
    fourier = fs.operators.Mask(sampled) @ fs.operators.Fourier(SQUARE.shape)
    for result in (reconstruct(A, A @ SQUARE), reconstruct(fourier, A @ SQUARE, limits=(-np.inf, np.inf))):
        assert result.x.dtype == float and psnr(result.x, SQUARE) > 40


@pytest.mark.parametrize(
    ("of_A", "of_x", "dtype"), [(1e-8, 1, "f"), (1, 1e8, "f"), (1e6, 1e-12, "f"), (1e-30, 1e50, "d")]
)
def test_units_do_not_matter(of_A, of_x, dtype):
    result = reconstruct((of_A * MATRIX).astype(dtype), (of_A * of_x * Y).astype(dtype), shape=SQUARE.shape)
    assert result.feasible and np.abs(result.x / of_x - reconstruct(MATRIX, Y, shape=SQUARE.shape).x).max() < 0.01


def test_gaps_and_gross_outliers_are_left_out_and_counted():
    random = np.random.default_rng(5)
    A = random.normal(size=(500, SQUARE.size)) / 12
    y = np.ma.masked_array(A @ SQUARE.ravel() + 0.01 * random.normal(size=500), np.arange(500) < 3)
    y[[10, 20, 30]] = np.nan, np.inf, 100
    result = reconstruct(A, y, shape=SQUARE.shape)
    assert result.ignored == 6 and result.feasible and np.abs(result.x - SQUARE).max() < 0.02


def test_the_zeros_of_a_mask_are_no_samples():
    random = np.random.default_rng(8)
    seen = random.random((64, 64)) < 0.4
    y = seen * (np.kron([[0, 1], [1, 2]], np.ones((32, 32))) + 0.1 * random.normal(size=seen.shape))
    result = reconstruct(fs.operators.Mask(seen), y, noise=0.1)
    assert result.feasible and result.ignored == 0
    assert result.sets[0].target.radius == pytest.approx(0.1 * np.sqrt(seen.sum()))


def test_limits_and_sets_hold_and_help():
    few = {"A": MATRIX[:45], "y": Y[:45], "shape": SQUARE.shape}
    border = np.pad(np.zeros((12, 10), bool), 2, constant_values=True)
    plain, known = reconstruct(**few), reconstruct(**few, limits=(0.5, 1.5), sets=[fs.sets.KnownValues(border, 0.5)])
    assert known.feasible and known.x.min() >= 0.5 and known.x.max() <= 1.5 and np.allclose(known.x[border], 0.5)
    assert psnr(known.x, SQUARE) > psnr(plain.x, SQUARE) + 3


def test_a_noise_level_that_is_given_is_met():
    result = reconstruct(MATRIX, Y, shape=SQUARE.shape, noise=0.004)
    assert result.feasible and result.noise == 0.004
    assert np.sqrt(np.mean((MATRIX @ result.x.ravel() - Y) ** 2)) <= 0.004


def test_a_denoiser_is_the_prior():
    problem, seen = task("sparse"), []

    def oracle(image, sigma):
        seen.append((image.shape, sigma > 0))
        return (image + PHOTO) / 2

    result, plain = (reconstruct(problem.A, problem.y, shape=PHOTO.shape, denoiser=one) for one in (oracle, None))
    assert set(seen) == {(PHOTO.shape, True)} and psnr(result.x, PHOTO) > psnr(plain.x, PHOTO) + 10


@pytest.mark.parametrize("before_the_end", [3, 25])
def test_a_run_goes_on_from_its_checkpoint_to_the_same_image(tmp_path, monkeypatch, before_the_end):
    monkeypatch.setattr(Archive, "is_due", lambda self: True)
    problem, seen = task("sparse"), []
    options = {"y": problem.y, "shape": PHOTO.shape, "checkpoint": tmp_path / "run.npz"}
    whole = reconstruct(A := aslinearoperator(problem.A), problem.y, shape=PHOTO.shape)
    assert (
        reconstruct(A, **options, callback=lambda at: at.iteration == whole.iterations - before_the_end).status
        == "stopped"
    )
    resumed, again = (reconstruct(A, **options, callback=lambda at: seen.append(at.iteration)) for _ in range(2))
    assert len(seen) < 40 and resumed.noise == again.noise == whole.noise
    np.testing.assert_array_equal(resumed.x, whole.x)
    np.testing.assert_array_equal(again.x, whole.x)
    with pytest.raises(ValueError, match="another problem"):
        reconstruct(1.01 * A, **options)


@pytest.mark.parametrize(
    ("A", "y", "doubt"),
    [
        (task("sparse").A, np.random.default_rng(6).normal(size=600), "hardly better than a constant"),
        (task("sparse").A[:20], task("sparse").y[:20], "could be held out"),
        (task("sparse").A[:1], task("sparse").y[:1], "could be held out"),
    ],
)
def test_a_result_that_nothing_confirms_is_doubted(A, y, doubt):
    assert doubt in " ".join(reconstruct(A, y, shape=PHOTO.shape).warnings)


def test_blank_and_constant_data_give_a_flat_image():
    for level in (0, 3):
        result = reconstruct(MATRIX, MATRIX @ np.full(SQUARE.size, level), shape=SQUARE.shape)
        assert result.feasible and not result.warnings and np.allclose(result.x, level)


@pytest.mark.parametrize(
    ("A", "y", "options", "cause"),
    [
        (LinearOperator(MATRIX.shape, MATRIX.dot, lambda y: 2 * y @ MATRIX), Y, {}, "adjoint is wrong"),
        (fs.operators.LinearMap(MATRIX.dot, lambda y: y[::-1] @ MATRIX, input_shape=(224,)), Y, {}, "adjoint is wrong"),
        (MATRIX.T, Y, {}, "looks transposed"),
        (MATRIX, Y[1:], {}, r"y has shape \(139,\)"),
        (MATRIX, Y, {"shape": (15, 15)}, "225 pixels"),
        (MATRIX, Y, {"shape": (2, 2, 7, 8)}, "1, 2 or 3 axes"),
        (fs.operators.Mask(SQUARE > 1), SQUARE.T, {}, r"y has shape \(14, 16\)"),
        (MATRIX, np.nan * Y, {}, "no usable sample"),
        (np.where(MATRIX > 0.3, np.nan, MATRIX), Y, {}, "NaN"),
        (0 * MATRIX, Y, {}, "A is zero"),
        (MATRIX, Y, {"denoiser": lambda image, sigma: image, "prior": "patches"}, "a denoiser is the prior"),
        (MATRIX, 1j * Y + 1, {"denoiser": lambda image, sigma: image.real}, "real image for a complex one"),
    ],
)
def test_bad_input_is_named(A, y, options, cause):
    with pytest.raises(ValueError, match=cause):
        reconstruct(A, y, **options)


@pytest.mark.parametrize("shape", [(7,), (4, 5), (3, 1, 6)])
def test_the_formula_of_the_dct_is_scipys(shape):
    x = np.random.default_rng(7).normal(size=(2, *shape)).T @ [1, 1j]
    for image in (x, x.real):
        np.testing.assert_allclose(
            dct_of_all_axes.__wrapped__(NUMPY, image, False), scipy.fft.dctn(image, norm="ortho")
        )
        np.testing.assert_allclose(
            dct_of_all_axes.__wrapped__(NUMPY, image, True), scipy.fft.idctn(image, norm="ortho")
        )
