"""MRI, against known images and measured data."""

import numpy as np
import pytest

import feasibly as fs
from bench import scoring
from feasibly.imaging.phantom import draw_ellipses


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def coil_data(coils):
    rows, columns = np.ogrid[-1:1:64j, -1:1:64j]
    maps = np.array([np.exp(-(abs(rows + 1j * columns - 1j**k) ** 2) / 2 + 1j * k * rows) for k in range(coils)])
    maps /= np.linalg.norm(maps, axis=0)
    random, truth = np.random.default_rng(0), draw_ellipses(64)
    mask = random.random((64, 64)) < 0.4
    mask[24:40, 24:40] = True
    full = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * truth, axes=(1, 2)), norm="ortho"), axes=(1, 2))
    return (mask * (full + 0.005 * random.normal(size=(*full.shape, 2)) @ [1, 1j])).astype("F"), maps, truth


@pytest.mark.parametrize(("coils", "given"), [(1, False), (4, True), (4, False)])
def test_mri_halves_the_error_of_zero_filling(on, coils, given):
    kspace, maps, truth = coil_data(coils)
    zero_filled = np.linalg.norm(
        np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, axes=(1, 2)), norm="ortho"), axes=(1, 2)), axis=0
    )
    result = fs.imaging.mri(on(kspace[0] if coils == 1 else kspace), sensitivities=maps if given else None)
    assert (result.status, on.get(result.x).dtype) == ("feasible", np.complex64)
    assert error(abs(on.get(result.x)), truth) < 0.5 * error(zero_filled, truth)


def test_mri_without_a_calibration_region_says_so():
    kspace = coil_data(4)[0]
    kspace[:, ::2] = 0
    with pytest.raises(ValueError, match="give the sensitivities"):
        fs.imaging.mri(kspace)


def test_mri_predicts_held_back_samples_of_a_brain(data):
    kspace = np.load(data / "brain_kspace.npy")
    held = scoring.hold_back(kspace)
    result = fs.imaging.mri(kspace * ~held)
    # SigPy 0.1.27 at its best weight, from python -m bench.quality mri.
    assert scoring.prediction_error(result.x, result.sensitivities, kspace, held) < 0.28


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda kspace: np.moveaxis(kspace, 0, -1), "coils last"),
        (lambda kspace: np.fft.ifftshift(kspace, (1, 2)), r"axes=\(-2, -1\)"),
        (lambda kspace: np.fft.ifftshift(kspace, 2), r"axes=\(-1,\)"),
    ],
)
def test_kspace_in_another_layout_is_refused(spoil, cause):
    with pytest.raises(ValueError, match=cause):
        fs.imaging.mri(spoil(coil_data(4)[0]))


def test_a_modulus_or_an_image_in_place_of_kspace_is_doubted():
    kspace, maps, truth = coil_data(4)
    assert fs.imaging.mri(kspace).warnings == ()
    assert "lost its phase" in " ".join(fs.imaging.mri(abs(kspace)).warnings)
    assert "not an image" in " ".join(fs.imaging.mri(maps * truth, sensitivities=maps).warnings)


def test_spikes_are_left_out():
    kspace, maps, truth = coil_data(4)
    clean = fs.imaging.mri(kspace, sensitivities=maps)
    rows, columns = (places[[40, 200, -90]] for places in np.nonzero(kspace[0]))
    kspace[:, rows, columns] += 5 * np.exp(1j * np.arange(4) ** 2)[:, None]
    result = fs.imaging.mri(kspace, sensitivities=maps)
    assert (clean.ignored, 12 <= result.ignored < 100) == (0, True)  # some neighbours go too
    assert error(result.x, truth) < 1.2 * error(clean.x, truth)


def test_unequal_and_shared_coil_noise_is_whitened():
    kspace, maps, truth = coil_data(8)
    random = np.random.default_rng(1)
    mixing = np.linalg.qr(random.normal(size=(8, 8, 2)) @ [1, 1j])[0] * [0.3, 0.15, *[0.03] * 6]
    noisy = (kspace != 0) * (kspace + np.tensordot(mixing, random.normal(size=(*kspace.shape, 2)) @ [1, 1j], 1))
    whitening = np.linalg.inv(mixing)
    by_hand = fs.imaging.mri(np.tensordot(whitening, noisy, 1), sensitivities=np.tensordot(whitening, maps, 1))
    as_white = fs.imaging.mri(noisy, sensitivities=maps, noise=np.linalg.norm(mixing) / 2)
    result = fs.imaging.mri(noisy, sensitivities=maps)
    assert error(result.x, truth) < min(1.1 * error(by_hand.x, truth), 0.9 * error(as_white.x, truth))
    assert (result.status, result.warnings) == ("feasible", ())
