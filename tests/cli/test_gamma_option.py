import json

import numpy as np
import pytest
import scipy.ndimage as ndi
from PIL import Image
from skimage import data

import feasibly as fs

LINE = "deblur in.jpg --psf gaussian:1.5 -o out.npy"


def photograph(make):
    exif = Image.Exif()
    exif.update({271: make} if make else {})
    light = ndi.gaussian_filter((data.camera()[100:164, 200:264] / 255) ** 2.2, 1.5)
    Image.fromarray(np.rint(255 * light ** (1 / 2.2)).astype(np.uint8)).save("in.jpg", quality=98, exif=exif)
    return np.asarray(Image.open("in.jpg"))


@pytest.mark.parametrize(
    ("make", "option", "gamma"),
    [
        ("Maker", "", "srgb"),
        ("Maker", "--gamma 1", None),
        ("Maker", "--gamma 1.8", 1.8),
        (None, "", None),
        (None, "--gamma sRGB", "srgb"),
    ],
)
def test_gamma_comes_from_the_option_or_the_camera(run, make, option, gamma):
    pixels = photograph(make)
    code, out, _ = run(f"{LINE} --json {option}")
    assert code == 0 and json.loads(out)["gamma"] == gamma
    assert np.array_equal(np.load("out.npy"), fs.imaging.deblur(pixels, "gaussian:1.5", gamma=gamma).x)
    summary = " ".join(run(f"{LINE} {option}")[1].split())
    assert ("linear light" in summary) == (gamma is not None)
    assert ("camera's file" in summary) == bool(make and not option)


def test_denoise_has_no_gamma(run):
    photograph("Maker")
    assert "gamma" not in json.loads(run("denoise in.jpg -o out.npy --json")[1])


@pytest.mark.parametrize("text", ["0", "-1", "nan", "2,2", "adobe"])
def test_a_bad_gamma_is_refused(run, text):
    code, _, errors = run(f"{LINE} --gamma {text}")
    assert code == 2 and "'srgb' or a power" in errors
