import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from feasibly.files import named_psf, read_psf


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("sigma", [0.01, 0.7, 2])
def test_gaussian_is_scipys(sigma, ndim):
    psf = named_psf(f"gaussian:{sigma}", ndim)
    impulse = np.pad(np.ones([1] * ndim), len(psf) // 2)
    np.testing.assert_allclose(psf, ndimage.gaussian_filter(impulse, sigma, mode="constant"))


@pytest.mark.parametrize("radius", [0.3, 1, 2.5, 3.2])
def test_disk_matches_a_fine_grid(radius):
    psf = read_psf(f"disk:{radius}")
    n = len(psf)
    fine = (np.arange(n * 100) + 0.5) / 100 - n / 2
    areas = (np.hypot(fine, fine[:, None]) < radius).reshape(n, 100, n, 100).mean(axis=(1, 3))
    assert n % 2 == 1 and psf[0].any() and psf.min() >= 0
    np.testing.assert_allclose(psf, areas / areas.sum(), atol=3e-4)


def test_motion_runs_counter_clockwise_with_y_up():
    np.testing.assert_allclose(read_psf("motion:5,0"), np.full((1, 5), 0.2))
    np.testing.assert_allclose(read_psf("Motion: 5, -90"), np.full((5, 1), 0.2))
    np.testing.assert_allclose(read_psf(f"motion:{3 * 2**0.5},45"), np.eye(3)[::-1] / 3)


@pytest.mark.parametrize(("length", "degrees"), [(0.2, 10), (9, 30), (12.5, 115), (7, 200)])
def test_motion_matches_points_on_the_line(length, degrees):
    psf = read_psf(f"motion:{length},{degrees}")
    t, angle = np.linspace(-length / 2, length / 2, 100_000), np.radians(degrees)
    edges = [np.arange(n + 1) - n / 2 for n in psf.shape]
    hits = np.histogram2d(-t * np.sin(angle), t * np.cos(angle), edges)[0]
    assert psf.shape[0] % 2 == psf.shape[1] % 2 == 1
    np.testing.assert_allclose(psf, hits / t.size, atol=1e-4)


def test_files_are_normalised(tmp_path, rng):
    weights = rng.integers(1, 256, (4, 4), dtype=np.uint8)
    Image.fromarray(weights).save(tmp_path / "grey.png")
    Image.fromarray(weights).convert("RGB").save(tmp_path / "rgb.png")
    for name in ("grey.png", "rgb.png"):
        np.testing.assert_allclose(read_psf(str(tmp_path / name)), weights / weights.sum(), strict=True)
    volume = rng.random((3, 3, 3))
    np.save(tmp_path / "a.npy", volume)
    tifffile.imwrite(tmp_path / "a.tif", volume, photometric="minisblack")
    for name in ("a.npy", "a.tif"):
        np.testing.assert_allclose(read_psf(tmp_path / name), volume / volume.sum())


def test_bad_psfs(tmp_path, refused):
    for spec in ("gaussian", "gaussian:0", "gaussian:nan", "disk:-1", "disk:1,5", "motion:5", "motion:a,b"):
        refused("do not fit", read_psf, spec)
    refused("no PSF has this name", read_psf, "box:3")
    refused("pixels wide", read_psf, "gaussian:1e9")
    refused("do not fit", read_psf, "gaussian:1,2,3,4")
    refused("no such file", read_psf, "absent.png", error=FileNotFoundError)
    for cause, weights in [("positive sum", [[0, 0]]), ("NaN", [[1, np.nan]]), ("not a PSF", [[1j]])]:
        np.save(tmp_path / "a.npy", weights)
        refused(cause, read_psf, tmp_path / "a.npy")


def test_a_gaussian_with_a_width_for_each_axis():
    psf = named_psf("gaussian:3,1,1.5")
    for axis, sigma in enumerate((3, 1, 1.5)):
        profile = psf.sum(axis=tuple({0, 1, 2} - {axis}))
        assert profile @ (np.arange(len(profile)) - len(profile) // 2) ** 2 == pytest.approx(sigma**2, rel=0.01)
    np.testing.assert_allclose(named_psf("gaussian:0,2,2")[0], named_psf("gaussian:2"))
    assert named_psf("disk:2", 3).ndim == 2
