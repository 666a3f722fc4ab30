"""Small inputs for every recipe, for comparing backends."""

import numpy as np
import scipy.ndimage

import feasibly as fs
from feasibly.imaging.phantom import draw_ellipses, scan_ellipses

#: Rounding steers each backend's iterations a little differently. This is the L2 difference allowed.
TOLERANCE = 0.01
NAMES = ("ct", "fan", "deblur", "denoise", "inpaint", "mri")


def recover(name, put):
    random, truth, angles = np.random.default_rng(0), draw_ellipses(32), np.arange(24) * np.pi / 12
    noise = 0.02 * random.normal(size=truth.shape)
    sinogram = scan_ellipses(32, angles[:, None], np.arange(32) - 15.5)
    faults = np.random.default_rng(1).normal(0, 0.5, (24, 1)) + np.random.default_rng(2).normal(0, 0.5, 32)
    mask = np.pad(np.ones((8, 8), bool), 12) | (random.random(truth.shape) < 0.6)
    kspace = mask * np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(truth + noise), norm="ortho"))
    recipe, data, args, options = {
        "ct": (fs.imaging.ct, sinogram, [angles], {}),
        "fan": (fs.imaging.ct, sinogram + faults, [angles], {"fan": (900, 1000), "center": 15.5}),
        "deblur": (fs.imaging.deblur, scipy.ndimage.uniform_filter(truth, 3) + noise, [np.ones((3, 3))], {}),
        "denoise": (fs.imaging.denoise, truth + noise, [], {}),
        "inpaint": (fs.imaging.inpaint, truth[11:21, 3:13], [~mask[:10, :10]], {}),
        "mri": (fs.imaging.mri, kspace, [], {}),
    }[name]
    return recipe(put(data.astype("F" if name == "mri" else "f")), *args, **options)


def check_against(name, image, status):
    expected = recover(name, np.asarray)
    assert (status, image.dtype) == (expected.status, expected.x.dtype)
    assert np.linalg.norm(image - expected.x) <= TOLERANCE * np.linalg.norm(expected.x)
