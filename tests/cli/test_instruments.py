"""The commands on the files of microscopes, telescopes and scanners, and how they report doubts."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from PIL import Image

import feasibly as fs
from feasibly.imaging.phantom import draw_ellipses

CELLS = 50 + 900 * np.stack([np.roll(draw_ellipses(40), 7 * k, k % 2) for k in range(6)])


def counts(image, sigmas):
    return np.random.default_rng(0).poisson(scipy.ndimage.gaussian_filter(image, sigmas)).astype(np.uint16)


def test_channels_and_times_are_apart_and_depth_is_space(run):
    y = counts(np.repeat(CELLS[:4].reshape(2, 1, 2, 40, 40), 5, axis=1), (0, 1, 0, 0.8, 0.8))
    tifffile.imwrite("in.tif", y, imagej=True, metadata={"axes": "TZCYX"})
    line = (
        "deblur in.tif --psf gaussian:1,0.8,0.8 --prior patches -o out.npy --checkpoint saved --plot plot.png --json -q"
    )
    code, out, err = run(line)
    assert (code, err, len(json.loads(out)["noise"]), len(list(Path("saved").iterdir()))) == (0, "", 4, 4)
    expected = fs.imaging.deblur(y[1, :, 0], "gaussian:1,0.8,0.8", prior="patches").x
    np.testing.assert_array_equal(np.load("out.npy")[1, :, 0], expected)


def test_planes_that_are_called_channels_are_depth_under_a_3d_psf(run):
    y = counts(np.repeat(CELLS[:1], 6, axis=0), 0.8)
    tifffile.imwrite("in.tif", y, imagej=True)
    code, _, err = run("deblur in.tif --psf gaussian:0.8,0.8,0.8 -o out.npy -q")
    assert (code, "taken as depth" in err) == (0, True)
    np.testing.assert_array_equal(np.load("out.npy"), fs.imaging.deblur(y, "gaussian:0.8").x)


def test_one_mask_serves_every_channel(run):
    hole = np.eye(40, dtype=bool)
    tifffile.imwrite("in.tif", np.where(hole, 0, CELLS[:2]).astype("f"), imagej=True, metadata={"axes": "CYX"})
    Image.fromarray(hole).save("mask.png")
    assert run("inpaint in.tif --mask mask.png -o out.tif --plot plot.png")[0] == 0
    assert abs(tifffile.imread("out.tif") - CELLS[:2])[:, hole].mean() < 0.5 * CELLS[:2, hole].mean()


def test_a_fits_frame_with_a_blank_pixel(run):
    fits = pytest.importorskip("astropy.io.fits")
    y = counts(CELLS[0], 1).astype("f")
    y[9, 9] = np.nan
    fits.writeto("in.fits", y, fits.Header({"EXPTIME": 30}))
    assert json.loads(run("deblur in.fits --psf gaussian:1 -o out.fits --json")[1])["ignored"] == 1
    assert fits.getheader("out.fits")["EXPTIME"] == 30
    np.testing.assert_array_equal(fits.getdata("out.fits"), fs.imaging.deblur(y, "gaussian:1").x)


def test_mri_from_bart_and_back(run):
    truth = draw_ellipses(40)[:, 4:36]
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(truth), norm="ortho"))
    Path("k.hdr").write_text("# Dimensions\n1 40 32 1 1\n")
    Path("k.cfl").write_bytes(kspace.astype("<c8").tobytes("F"))
    assert run("mri k --noise 1e-3 -o x.cfl")[0] == 0
    assert Path("x.hdr").read_text().splitlines()[1].split() == ["1", "40", "32"]
    np.testing.assert_allclose(np.fromfile("x.cfl", "<c8").reshape(truth.shape, order="F"), truth, atol=0.01)
    for line in ("mri k -o k.cfl", "mri k.hdr -o k.cfl"):
        code, _, err = run(line)
        assert (code, "overwrite" in err) == (2, True)


def test_beads_past_their_type_are_kept_whole_or_said_to_be_cut(run):
    scene = np.full((64, 64), 6.0)
    scene[16::16, 16::16] = 4000
    Image.fromarray(counts(scene, 2).astype(np.uint8)).save("in.png")
    code, out, err = run("deblur in.png --psf gaussian:2 -o out.tif --quiet --json")
    (doubt,) = json.loads(out)["warnings"]
    assert (code, err) == (0, f"feasibly: warning: {doubt}\n")
    assert tifffile.imread("out.tif").max() > 400
    code, out, err = run("deblur in.png --psf gaussian:2 -o out.png")
    assert ("cut off at 0 and 255" in err, "meets every" in out) == (True, False)
    run("deblur in.png --psf gaussian:2 --limits 7:250 -o out.tif")
    image = tifffile.imread("out.tif")
    assert (image.dtype, image.min(), image.max()) == (np.uint8, 7, 250)


def test_an_image_that_fails_its_data_has_exit_code_3(run):
    np.save("in.npy", counts(5 * CELLS[:2], (0, 1.5, 1.5)))
    code, out, err = run("deblur in.npy --psf gaussian:1.5 -o out.npy")
    assert (code, "meets every" in out, "channels or times" in err) == (3, False, True)


def test_memory_limits_a_command_and_its_channels_stream(run, monkeypatch):
    stack = np.random.default_rng(0).poisson(300, (3, 2, 40, 48)).astype(np.uint16)
    tifffile.imwrite("cells.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    code, _, err = run("denoise cells.tif -o whole.tif --memory 100M")
    assert code == 2 and "of memory, and only 100M is allowed" in err
    assert run("denoise cells.tif -o whole.tif --memory 20G -q")[0] == 0
    monkeypatch.setattr("feasibly.cli.pictures._READ_SHARE", 0)
    monkeypatch.setattr("feasibly.imaging.partition.results._MOST_SHARE", 0)
    assert run("denoise cells.tif -o streamed.tif --plot plot.png -q")[0] == 0
    np.testing.assert_array_equal(tifffile.imread("streamed.tif"), tifffile.imread("whole.tif"))
