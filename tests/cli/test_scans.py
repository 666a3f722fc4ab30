"""feasibly ct on scans as beamlines deliver them."""

import json
import subprocess
import sys

import mrcfile
import numpy as np
import pytest
import tifffile
from scan_cases import CENTER, error, scan, turn

import feasibly as fs
from feasibly.files import atomic, read_image


@pytest.fixture
def folder(run, tmp_path):
    (tmp_path / "views").mkdir()
    y = np.stack([scan(turn(), seed=row) for row in range(2)], axis=1) + 0.2
    y[11] = 0
    for k, view in enumerate(y):
        tags = {"imagej": True, "resolution": (0.25, 0.25), "metadata": {"unit": "um"}}
        tifffile.imwrite(f"views/v{k}.tif", np.uint16(100 + 20000 * np.exp(-view)), **tags)
    for name, level in (("flat", 20100), ("dark", 100)):
        tifffile.imwrite(f"{name}.tif", np.full((2, 64), level, np.uint16))
    return "ct views --flat flat.tif --dark dark.tif --angles 0:180"


def test_a_folder_becomes_a_volume_with_its_pixel_size(run, folder):
    code, out, err = run(f"{folder} -o volume.tif --json")
    summary = json.loads(out)
    assert (code, summary["ignored"], summary["center"]) == (0, 2 * 64, pytest.approx(CENTER, abs=0.1))
    assert "left out: 11," in err and "The air read 0.2" in summary["corrections"][0]
    with tifffile.TiffFile("volume.tif") as file:
        volume, page = file.asarray(), file.pages[0]
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("cm", pytest.approx(4e-4))
        assert (page.resolutionunit.name, page.resolution) == ("CENTIMETER", pytest.approx((2500, 2500)))
    assert max(map(error, volume)) < 0.06
    sinogram, _ = fs.imaging.read_scan("views", flat="flat.tif", dark="dark.tif")
    np.testing.assert_allclose(volume, fs.imaging.ct(sinogram, turn()).x, atol=1e-4)


@pytest.mark.parametrize(("options", "shape", "size"), [("", (2, 64, 64), 4e4), ("--bin 2", (32, 32), 8e4)])
def test_mrc_out(run, folder, options, shape, size):
    assert run(f"{folder} {options} -o volume.mrc")[0] == 0
    assert mrcfile.validate("volume.mrc")
    with mrcfile.open("volume.mrc") as file:
        assert (file.data.shape, file.voxel_size.x) == (shape, pytest.approx(size))
        assert np.median(file.data[file.data > 0.01]) == pytest.approx(0.022 * size / 4e4, rel=0.05)
        np.testing.assert_array_equal(read_image("volume.mrc").data, file.data)


def test_no_view_or_field_is_overwritten(run, folder):
    for name in ("views/v3.tif", "flat.tif"):
        code, _, err = run(f"{folder} -o {name}")
        assert code == 2 and "overwrite" in err


def test_a_guess_is_never_called_found(run):
    np.save("tilts.npy", scan(np.radians(np.arange(-60, 60, 3.0)), size=150))
    _, out, err = run("ct tilts.npy --logged --angles -60:60 -o x.npy")
    assert "axis guessed at" in " ".join(out.split()) and "found" not in out and err.count("is a guess") == 1


def test_limits_allow_negative_values(run):
    np.save("negative.npy", -scan(turn()))
    code, _, err = run("ct negative.npy --angles 0:180 -o x.npy")
    assert code == 3 and "line integrals are negative" in err
    assert run("ct negative.npy --angles 0:180 --limits -1: -o x.npy -q") == (0, "", "")
    assert error(-np.load("x.npy")) < 0.07


def test_the_part_of_a_killed_run_is_removed_and_that_of_a_live_one_kept(run, tmp_path):
    killed = "import os; from feasibly.files import atomic\nwith atomic('x.npy'): os._exit(9)"
    assert subprocess.run([sys.executable, "-c", killed], cwd=tmp_path).returncode == 9
    (left,) = tmp_path.glob(".x.*.part.npy")
    (tmp_path / ".x.mine.part.npy").touch()
    np.save("sinogram.npy", scan(turn(12)))
    with atomic("x.npy") as live:
        assert run("ct sinogram.npy --angles 0:180 -o x.npy")[0] == 0
        assert live.exists() and not left.exists()
    assert [path.name for path in tmp_path.glob(".x*")] == [".x.mine.part.npy"]


def test_the_measured_folder(run, data):
    source = data / "tiff_scan"
    fields = f"--flat {source}/flat_00001.tiff --dark {source}/dark_00001.tiff"
    code, out, _ = run(f"ct {source}/tiffs {fields} --angles -88.2:93.8 --rows 120:121 -o x.npy --json")
    summary, image = json.loads(out), np.load("x.npy")
    assert (code, summary["warnings"], summary["center"]) == (0, [], pytest.approx(85.9, abs=0.5))
    # An even rod, whose shadow is 80 bins wide and rises by about 1.
    rod = image > 0.006
    assert rod.sum() == pytest.approx(np.pi * 40**2, rel=0.05) and image[~rod].mean() < 0.01 * image[rod].mean()
