"""A recipe that is stopped goes on to the same answer, and one that version 1 saved goes on from its image."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scan_cases import error, scan, turn
from scipy.ndimage import gaussian_filter

import feasibly as fs
from feasibly.engine.archive import Archive
from feasibly.imaging.ct.compat import unchecked_axis
from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.volume import Volume

FIXTURES = Path(__file__).parents[1] / "fixtures"
# Whole numbers, so that the fixtures' fingerprints hold on every machine.
ROWS, COLUMNS = np.ogrid[:32, :32]
RIPPLE = (ROWS * ROWS * 7 + COLUMNS * COLUMNS * 3 + ROWS * COLUMNS * 5) % 11
PHOTO = (40 + 25 * np.clip(12 - abs(ROWS - 15) - abs(COLUMNS - 14) // 2, 0, 6) + RIPPLE).astype(np.uint8)
SINOGRAM = np.rint(20 * np.sqrt(np.maximum(100 - (COLUMNS - 15.5) ** 2, 0))) + RIPPLE[:12]
SINOGRAM[3, 4] = np.nan
KSPACE = (4000 // (1 + (ROWS - 16) ** 2 + (COLUMNS - 16) ** 2) + 1j * (RIPPLE - 5)) * (RIPPLE % 4 > 0)
PSF = [[1, 2, 1], [2, 4, 2], [1, 2, 1]]

RECIPES = {
    "deblur": lambda **options: fs.imaging.deblur(PHOTO, PSF, **options),
    "shapes": lambda **options: fs.imaging.deblur(np.where(PHOTO > 120, 200, 40) + RIPPLE / 4, PSF, **options),
    "ct": lambda **options: fs.imaging.ct(SINOGRAM, np.arange(12) / 4, center=15.5, **options),
    "mri": lambda **options: fs.imaging.mri(KSPACE, **options),
    "inpaint": lambda **options: fs.imaging.inpaint(PHOTO, RIPPLE == 3, **options),
}


@pytest.mark.parametrize("prior", [None, "patches", "variation"])
@pytest.mark.parametrize("name", ["deblur", "shapes", "ct", "mri"])
def test_a_stopped_recipe_resumes_to_the_same_answer(tmp_path, monkeypatch, name, prior):
    monkeypatch.setattr(Archive, "is_due", lambda self: True)
    whole, options, seen = RECIPES[name](prior=prior), {"prior": prior, "checkpoint": tmp_path / "run.npz"}, []
    assert RECIPES[name](callback=lambda at: at.iteration == whole.iterations - 2, **options).status == "stopped"
    resumed = RECIPES[name](callback=lambda at: seen.append(at.iteration), **options)
    assert seen[0] >= whole.iterations - 5
    for result in (resumed, RECIPES[name](**options)):
        assert (result.status, result.iterations) == (whole.status, whole.iterations)
        np.testing.assert_array_equal(result.x, whole.x)


def test_a_checkpoint_of_another_prior_is_refused(tmp_path):
    RECIPES["deblur"](prior="variation", checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="another problem"):
        RECIPES["deblur"](checkpoint=tmp_path / "run.npz")


@pytest.mark.parametrize("name", ["deblur", "ct", "mri", "inpaint"])
def test_version_1_files_resume_from_their_image(tmp_path, name):
    path = shutil.copy(FIXTURES / f"{name}-v1.npz", tmp_path)
    with np.load(path) as saved:
        history = saved["history"]
    resumed, fresh = RECIPES[name](checkpoint=path), RECIPES[name]()
    assert resumed.feasible
    np.testing.assert_array_equal(np.column_stack(resumed.history)[: len(history)], history)
    # The finest detail is hardly in the data, and depends on the path.
    assert np.linalg.norm(gaussian_filter(resumed.x - fresh.x, 1)) < 0.05 * np.linalg.norm(fresh.x)


def saved_without_its_axis(monkeypatch, path, y, **options):
    """As version 1 was first written: known by its operator, with the plain formula's axis."""
    center = unchecked_axis(lambda row: y, range(1), Orbit(turn(), None))
    identities = Volume.identities
    with monkeypatch.context() as patch:
        patch.setattr(Volume, "identities", lambda *args: list(identities(*args))[1:])
        patch.setattr(Archive, "is_due", lambda self: True)
        result = fs.imaging.ct(y, turn(), center=center, checkpoint=path, **options)
    with np.load(path) as saved:
        arrays = {name: saved[name] for name in saved.files if name != "center"}
    np.savez(path, **arrays)
    return result


def test_a_scan_that_was_saved_without_its_axis_resumes(tmp_path, monkeypatch):
    finished = saved_without_its_axis(monkeypatch, tmp_path / "a.npz", scan(turn()))
    np.testing.assert_array_equal(fs.imaging.ct(scan(turn()), turn(), checkpoint=tmp_path / "a.npz").x, finished.x)

    blank = scan(turn()) * (np.arange(54) != 2)[:, None] + np.linspace(0, 0.5, 64)
    misled = saved_without_its_axis(monkeypatch, tmp_path / "b.npz", blank)
    resumed = fs.imaging.ct(blank, turn(), checkpoint=tmp_path / "b.npz")
    assert resumed.iterations > misled.iterations and error(resumed.x) < 0.04


def test_a_found_axis_may_be_given_on_resuming(tmp_path):
    first = fs.imaging.ct(scan(turn()), turn(), checkpoint=tmp_path / "a.npz")
    again = fs.imaging.ct(scan(turn()), turn(), center=first.center, checkpoint=tmp_path / "a.npz")
    assert again.iterations == first.iterations
