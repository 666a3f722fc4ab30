"""Held-out samples correct a noise level that took a texture for noise, and doubt a model that predicts them badly."""

import numpy as np
import pytest
import scipy.ndimage
from scan_cases import says, scan, turn

import feasibly as fs
from bench import solids
from bench.scoring import degrade, photo
from feasibly.engine.archive import Archive
from feasibly.imaging import confirmation
from feasibly.imaging.ct.back_projection import back_project

BINS = 72
ANGLES = turn(110)


def grainy():
    """A sinogram from a grid twice as fine, and the object."""
    grains = scipy.ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(2 * BINS,) * 2), 1.2) > 0
    fine = 0.04 * grains * (np.hypot(*np.indices(grains.shape) - BINS + 0.5) < 0.85 * BINS)
    y = (fs.operators.XRay(fine.shape, ANGLES, bins=2 * BINS) @ fine).reshape(-1, BINS, 2).mean(axis=2) / 2
    y += 0.004 * np.random.default_rng(4).normal(size=y.shape)
    return y.astype(np.float32), fine.reshape(BINS, 2, BINS, 2).mean(axis=(1, 3))


Y, GRAINS = grainy()
MIDDLE = (BINS - 1) / 2


def over_back_projection(image):
    rival = back_project(Y, fs.operators.XRay(GRAINS.shape, ANGLES, bins=BINS))
    inside = np.hypot(*np.indices(GRAINS.shape) - MIDDLE) < MIDDLE - 1
    return np.linalg.norm((image - GRAINS)[inside]) / np.linalg.norm((rival - GRAINS)[inside])


def test_fine_grain_comes_out_as_well_as_by_back_projection(on):
    result = fs.imaging.ct(on(Y), ANGLES, center=MIDDLE)
    assert result.feasible and not result.warnings and over_back_projection(on.get(result.x)) < 1.05


def test_one_slice_confirms_the_level_for_a_stack():
    y = Y[:, None] + 0.004 * np.random.default_rng(5).normal(size=(len(Y), 4, BINS)).astype(np.float32)
    result = fs.imaging.ct(y, ANGLES, center=MIDDLE)
    assert result.feasible and max(map(over_back_projection, result.x)) < 1.05


@pytest.mark.parametrize("left", [2, 25])
def test_a_stop_in_either_run_resumes_to_the_same_image(tmp_path, monkeypatch, left):
    monkeypatch.setattr(Archive, "is_due", lambda self: True)
    whole, options = fs.imaging.ct(Y, ANGLES, center=MIDDLE), {"center": MIDDLE, "checkpoint": tmp_path / "run.npz"}
    stopped = fs.imaging.ct(Y, ANGLES, callback=lambda at: at.iteration == whole.iterations - left, **options)
    with np.load(options["checkpoint"]) as stored:
        assert (stopped.status, "noise_factor" in stored) == ("stopped", left == 2)
    for _ in range(2):
        resumed = fs.imaging.ct(Y, ANGLES, **options)
        assert (resumed.iterations, resumed.noise) == (whole.iterations, whole.noise)
        np.testing.assert_array_equal(resumed.x, whole.x)


def test_ctrl_c_in_a_trial_gives_the_first_image(monkeypatch):
    def interrupted(self, state):
        raise KeyboardInterrupt

    def run(*arguments, original=confirmation.run):
        monkeypatch.setattr("feasibly.imaging.priors.total_variation.TotalVariation.step", interrupted)
        original(*arguments)

    monkeypatch.setattr(confirmation, "run", run)
    result = fs.imaging.ct(Y, ANGLES, center=MIDDLE)
    assert (result.status, result.warnings) == ("stopped", ()) and 1.1 < over_back_projection(result.x) < 3


@pytest.mark.parametrize("slices", [(), (3,)], ids=["slice", "stack"])
def test_a_whole_turn_given_as_half_is_named(slices):
    angles = turn(90, 360)
    y = np.stack([scan(angles, center=31.5, noise=0.004, seed=seed) for seed in range(3)], axis=1)
    y = y if slices else y[:, 0]
    assert says(fs.imaging.ct(y, angles / 2, center=31.5).warnings, "whole turn")
    assert not fs.imaging.ct(y, angles, center=31.5).warnings


def test_so_it_is_in_a_cone_beam():
    y, angles, _ = solids.spheres_scan(40, 48)
    assert says(fs.imaging.ct(y, angles / 2, cone=(40, 80), center=19.5).warnings, "whole turn")


@pytest.mark.parametrize(
    ("name", "blur", "told"), [("coins", "disk:2.5", "disk:3.5"), ("brick", "gaussian:1.4", "gaussian:2.1")]
)
def test_a_psf_that_is_too_wide_is_named(on, name, blur, told):
    y = on(degrade(photo(name, 140), blur, 0.008)[0])
    assert says(fs.imaging.deblur(y, told).warnings, "times as wide")
    assert not fs.imaging.deblur(y, blur).warnings


@pytest.mark.parametrize("options", [{}, {"limits": (np.zeros((340, 1)), 2)}], ids=["plain", "limits"])
def test_the_middle_of_a_large_picture_shows_a_motion_that_is_too_long(on, options):
    y = scipy.ndimage.uniform_filter1d(photo("camera", 340), 5) + np.random.default_rng(0).normal(0, 0.01, (340, 340))
    y[200:203, 220] = np.nan
    assert says(fs.imaging.deblur(on(y, "f"), np.ones((1, 9)), **options).warnings, "times as wide")


def test_amplified_noise_is_met_by_a_higher_level():
    rows, columns = np.indices((110, 110))
    waves = sum(np.cos(0.75 * (np.cos(angle) * rows + np.sin(angle) * columns)) for angle in (0.3, 1.35, 2.4))
    y, psf, truth = degrade(0.1 + 0.8 * np.exp(0.5 * (waves - 3)), "gaussian:0.78", 0.02)
    assert np.linalg.norm(fs.imaging.deblur(y, psf).x - truth) < np.linalg.norm(y - truth)


def test_coils_refute_a_level_that_the_edge_of_k_space_suggests():
    rows, columns = np.indices(GRAINS.shape) / BINS - 0.5
    places = (0.5, 0), (-0.5, 0), (0, 0.5), (0, -0.5)
    maps = np.stack(
        [np.exp(-2 * ((rows - a) ** 2 + (columns - b) ** 2) + 3j * (a * columns - b * rows)) for a, b in places]
    )
    noise = 2e-4 * np.random.default_rng(0).normal(size=(*maps.shape, 2)) @ [1, 1j]
    kspace = fs.operators.Fourier(maps.shape, axes=(1, 2), centered=True) @ (maps * GRAINS) + noise
    edge = np.sqrt(np.mean(abs(kspace[:, :4]) ** 2))
    assert fs.imaging.mri(kspace, sensitivities=maps).noise < edge / 4


@pytest.mark.parametrize("recipe", ["ct", "deblur"])
def test_an_ordinary_input_is_solved_once(monkeypatch, recipe):
    monkeypatch.delattr(confirmation, "_Trials")
    inputs = (scan(turn()), turn()) if recipe == "ct" else degrade(photo("astronaut", 128), "disk:3", 0.01)[:2]
    assert getattr(fs.imaging, recipe)(*inputs).feasible
