"""The command, as a person at a terminal meets it."""

import json
import signal
import subprocess
import sys

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import feasibly as fs
from feasibly.backends import numpy_backend
from feasibly.imaging.phantom import draw_ellipses, scan_ellipses

DISC = ((0.02, 0.25, 0.25, 0.3, -0.2, 0),)
DEGREES = np.arange(30) * 6.0
SINOGRAM = scan_ellipses(48, np.radians(DEGREES)[:, None], np.arange(48) - 25.0, DISC)


@pytest.fixture(autouse=True)
def inputs(run):
    np.save("sinogram.npy", SINOGRAM)
    noisy = 50 + 150 * draw_ellipses(48) + 5 * np.random.default_rng(0).normal(size=(48, 48))
    Image.fromarray(noisy.astype(np.uint8)).save("photo.png")


def write_scan(path, rows):
    counts = 100 + 5000 * np.exp(-SINOGRAM[:, None, :] * np.arange(1, rows + 1)[:, None])
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts.astype("f"), DEGREES
        file["exchange/data_white"], file["exchange/data_dark"] = (np.full((2, rows, 48), v) for v in (5100.0, 100.0))


def test_the_demo_draws_a_picture(run):
    code, out, err = run("demo --plot plot.png")
    assert (code, Image.open("demo.png").size) == (0, (768, 280))
    assert "meets every constraint" in " ".join(out.split())
    assert "\r" not in err
    assert np.asarray(Image.open("plot.png")).std() > 20


def test_a_volume_with_bad_counts_and_a_dead_row(run):
    write_scan("scan.h5", 3)
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/data"][3, 0, 20:23], file["exchange/data"][:, 1] = [0, 50, np.nan], 0
    code, out, err = run("ct scan.h5 -o volume.TIF --json --quiet")
    summary, volume = json.loads(out), tifffile.imread("volume.TIF")
    assert (code, err, summary["ignored"]) == (0, "", 3 + 30 * 48)
    assert summary["center"] == pytest.approx(25, abs=0.1)
    for image, factor in zip(volume, (1, 0, 3), strict=True):
        assert abs(image - factor * draw_ellipses(48, DISC)).mean() <= 2e-4 * factor


def test_rows_every_and_center(run):
    write_scan("scan.h5", 3)
    assert run("ct scan.h5 --rows 1:2 --every 2 --center 25 -o slice.npy -q") == (0, "", "")
    expected = fs.imaging.ct(*fs.imaging.read_scan("scan.h5", rows=1, every=2), center=25).x
    np.testing.assert_array_equal(np.load("slice.npy"), expected)


def test_an_angle_list_from_a_spreadsheet_equals_a_range(run, tmp_path):
    (tmp_path / "angles.csv").write_text(
        "angle\r\n\r\n" + "".join(f"{a:.1f}\r\n".replace(".", ",") for a in DEGREES), "utf-16"
    )
    for name, angles in (("list", "angles.csv"), ("range", "0:180")):
        assert run(f"ct sinogram.npy --angles {angles} -o {name}.npy")[0] == 0
    np.testing.assert_allclose(np.load("list.npy"), np.load("range.npy"), atol=1e-5)


@pytest.mark.parametrize("command", ["denoise", "deblur --psf psf.png", "inpaint --mask mask.png"])
def test_depth_range_and_alpha_survive(run, tmp_path, command):
    pixels = np.zeros((32, 32, 4), np.uint16) + np.array([256, 257, 40000, 0], np.uint16)
    pixels[..., 3] = np.arange(32) * 2000
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(pixels))
    Image.fromarray(np.full((3, 3, 3), 200, np.uint8)).save("psf.png")
    Image.fromarray(np.eye(32, dtype=bool)).save("mask.png")
    assert run(f"{command} in.png -o out.png --plot plot.svg")[0] == 0
    np.testing.assert_array_equal(imagecodecs.imread("out.png"), pixels)


def test_mri_writes_complex_npy_and_a_modulus_picture(run):
    truth = draw_ellipses(32)
    np.save("k.npy", np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(1j * truth), norm="ortho")))
    assert run("mri k.npy -o x.npy --noise 1e-3 --plot plot.png")[0] == run("mri k.npy -o x.png")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), 1j * truth, atol=0.01)
    assert np.corrcoef(np.ravel(Image.open("x.png")), truth.ravel())[0, 1] > 0.95


def test_a_missed_constraint_has_its_own_exit_code(run):
    code, out, err = run("ct sinogram.npy --angles 0:180 --noise 1e-9 -o x.npy -q --json")
    assert (code, json.loads(out)["status"], np.load("x.npy").shape) == (3, "stalled", (48, 48))
    assert "--noise" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("ct nothing.h5 -o x.npy", "nothing.h5"),
        ("ct sinogram.npy -o x.npy", "--angles"),
        ("ct sinogram.npy --angles 0:3.14 -o x.npy", "radians"),
        ("ct sinogram.npy --angles 0:180 --rows 4:5 -o x.npy", "rows 0:1"),
        ("ct sinogram.npy --angles 0:180 --rows a -o x.npy", "--rows"),
        ("ct sinogram.npy --angles 0:180 --every 0 -o x.npy", "--every"),
        ("ct sinogram.npy --angles 0:180 --center 99 -o x.npy", "center"),
        ("ct sinogram.npy --angles 0:180 --fan 1,2 -o x.npy", "--fan"),
        ("ct sinogram.npy --angles 0:180 --size 99999 -o x.npy", "too large"),
        ("ct sinogram.npy --angles 0:180 -o sinogram.npy", "overwrite"),
        ("denoise photo.png -o missing/x.png", "folder"),
        ("denoise photo.png -o x.xyz", ".xyz"),
        ("denoise photo.png -o x.png --plot x.png", "different files"),
        ("denoise photo.png -o x.png --noise -1", "noise"),
        ("denoise photo.png -o x.png --checkpoint photo.png", "not a checkpoint"),
        ("denoise photo.png", "--output"),
        ("denoise photo.png -o x.png --limits 3", "LOW:HIGH"),
        ("denoise photo.png -o x.png --limits 3:1", "limits"),
        ("ct sinogram.npy --angles 0:180 --limits 3:1 -o x.npy", "limits"),
        ("denoise photo.png -o x.png --prior none", "--prior"),
        ("deblur photo.png --psf gaussian:1,1,1 -o x.png", "2 axes"),
        ("deblur photo.png --psf gaussian:x -o x.png", "gaussian"),
        ("inpaint photo.png --mask sinogram.npy -o x.png", "mask has shape"),
        ("mri photo.png -o x.png", "photo.png"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, tmp_path, line, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, out, err = run(line + " -q")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_backend_that_cannot_run_gets_one_line(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    code, _, err = run("denoise photo.png -o x.png --backend jax")
    assert (code, err.count("\n")) == (4, 1)
    assert "[jax]" in err


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_leaves_an_earlier_output_intact(tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).random((1500, 1500), "f"))
    (tmp_path / "out.npy").write_bytes(b"earlier")
    # A runner in the background has Ctrl-C ignored, and its children inherit that.
    program = "import signal, feasibly.cli as cli; signal.signal(signal.SIGINT, signal.default_int_handler); cli.main()"
    program = "import feasibly.core.meter as meter; meter._SECONDS_A_LINE = 0; " + program
    command = [sys.executable, "-c", program, "deblur", "in.npy", "--psf", "disk:9", "-o", "out.npy"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        shown = b""
        while b"misfit" not in shown:  # the log says that the solve is under way
            shown += process.stderr.read(10)
            assert process.poll() is None, shown
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "out.npy", "photo.png", "sinogram.npy"]
    assert (tmp_path / "out.npy").read_bytes() == b"earlier"


def test_the_backend_check_reaches_every_kernel_and_catches_a_wrong_one(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    asked, load = set(), numpy_backend._load
    monkeypatch.setattr(numpy_backend, "_load", lambda name: asked.add(name) or load(name))
    code, out, _ = run("backends --check")
    assert (code, "FAILED" in out) == (0, False)
    assert asked >= set(numpy_backend._MODULE_OF) - {"sums_directly"}  # which only says how convolve will work
    monkeypatch.setattr(
        numpy_backend,
        "_load",
        lambda name: (lambda *a: 1.01 * load(name)(*a)) if name == "back_project_rays" else load(name),
    )
    code, out, _ = run("backends --check --json")
    assert code == 3
    assert {row["case"] for row in json.loads(out)["numpy"]["checks"] if not row["ok"]} == {
        "parallel-beam slabs, pass",
        "fan-beam slabs, pass",
    }
