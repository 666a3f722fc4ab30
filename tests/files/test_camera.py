"""The gamma of a camera's files. Pillow and tifffile write them, and Little CMS makes the sRGB profile."""

import struct

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from feasibly.files import camera_gamma, read_image

PIXELS = np.random.default_rng(0).integers(0, 256, (8, 8, 3), dtype=np.uint8)
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
MAKE = [(271, "s", 0, "Maker", True)]


def exif(tags=None, make="Maker"):
    block = Image.Exif()
    block.update({271: make} | ({0x8769: tags} if tags else {}))
    return block.tobytes()


def profile(curve, name=b"gTRC"):
    return bytes(128) + struct.pack(">I4sII", 1, name, 144, len(curve)) + curve


def table(*entries):
    return b"curv" + struct.pack(f">4xI{len(entries)}H", len(entries), *entries)


def formula(kind, *parameters):
    return b"para" + struct.pack(f">4xH2x{len(parameters)}i", kind, *(round(65536 * one) for one in parameters))


def gamma_of(path):
    return camera_gamma(path, read_image(path))


def saved(path, **options):
    Image.fromarray(PIXELS).save(path, **options)
    return gamma_of(path)


@pytest.mark.parametrize("ending", ["jpg", "png", "tif"])
@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({0xA001: 1}, "srgb"),
        ({0xA001: 65535, 0xA005: {1: "R03"}}, 2.2),
        ({0xA001: 65535, 0xA500: 1.8}, 1.8),
        ({0xA001: 1, 0xA500: 0.0}, "srgb"),
    ],
)
def test_exif_tags(tmp_path, ending, tags, expected):
    path = tmp_path / f"a.{ending}"
    Image.fromarray(PIXELS).save(path, exif=exif(tags))
    picture = read_image(path)
    if ending == "tif":  # Pillow's writer drops the interoperability tags, but EXIF data has a TIFF file's form
        path.write_bytes(exif(tags).removeprefix(b"Exif\0\0"))
    assert camera_gamma(path, picture) == expected


@pytest.mark.parametrize(("ending", "expected"), [("jpg", "srgb"), ("png", None), ("tif", None)])
def test_a_make_alone_is_enough_only_for_jpeg(tmp_path, ending, expected):
    assert saved(tmp_path / f"a.{ending}", exif=exif()) == expected


@pytest.mark.parametrize("ending", ["jpg", "png", "tif", "bmp"])
def test_no_camera_means_no_gamma(tmp_path, ending):
    assert saved(tmp_path / f"a.{ending}", icc_profile=SRGB) is None
    assert saved(tmp_path / f"b.{ending}", exif=exif({0xA001: 1}, make=" ")) is None


@pytest.mark.parametrize(
    ("icc", "expected"),
    [
        (SRGB, "srgb"),
        (profile(table(563)), 2.2),
        (profile(table(461), b"kTRC"), 1.8),
        (profile(table()), 1),
        (profile(table(*(round(65535 * (k / 255) ** 2.6) for k in range(256)))), 2.6),
        (profile(formula(0, 2.2)), 2.2),
        (profile(formula(3, 1.8, 1, 0, 1 / 16, 1 / 32)), 1.8),
        (profile(formula(9, 2.2)), 1.5),
        (profile(table(0, 0)), 1.5),
        (SRGB[:150], 1.5),
    ],
    ids=range(10),
)
def test_a_profile_comes_before_exif_unless_it_is_damaged(tmp_path, icc, expected):
    assert saved(tmp_path / "a.jpg", exif=exif({0xA500: 1.5}), icc_profile=icc) == expected


def test_png_chunks(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 45455))
    assert saved(tmp_path / "a.png", pnginfo=chunks) is None
    assert saved(tmp_path / "a.png", pnginfo=chunks, exif=exif()) == 2.2
    chunks.add(b"sRGB", b"\0")
    assert saved(tmp_path / "a.png", pnginfo=chunks, exif=exif()) == "srgb"


@pytest.mark.parametrize(
    ("shape", "dtype", "expected"),
    [((8, 8, 3), "u2", "srgb"), ((8, 8), "u2", None), ((8, 8, 3), "f4", None), ((5, 8, 8), "u1", None)],
)
def test_an_instruments_tiff_does_not_count(tmp_path, shape, dtype, expected):
    photometric = "rgb" if shape[-1] == 3 else "minisblack"
    tifffile.imwrite(
        tmp_path / "a.tif", np.ones(shape, dtype), photometric=photometric, iccprofile=SRGB, extratags=MAKE
    )
    assert gamma_of(tmp_path / "a.tif") == expected


def test_broken_exif_is_skipped(tmp_path):
    assert saved(tmp_path / "a.jpg", exif=b"Exif\0\0not a TIFF header") is None
