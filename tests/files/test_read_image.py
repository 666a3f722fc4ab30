import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from feasibly.files import read_image, read_mask


def png(samples, claimed=None, extra=()):
    """Encode 16-bit (H, W, channels) samples straight from the PNG specification."""
    height, width = claimed or samples.shape[:2]
    header = struct.pack(">IIBBBBB", width, height, 16, [0, 4, 2, 6][samples.shape[2] - 1], 0, 0, 0)
    pixels = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples))
    chunks = [(b"IHDR", header), *extra, (b"IDAT", pixels), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body)) for name, body in chunks
    )


def deep(rng, channels):
    samples = rng.integers(0, 40000, (17, 19, channels), dtype=np.uint16)
    samples[0, :3] = np.array([256, 257, 40000])[:, None]
    return samples


def assert_shows(picture, samples):
    channels = samples.shape[-1]
    assert (picture.dtype, picture.data.dtype, picture.colour) == (samples.dtype, np.float32, channels > 2)
    np.testing.assert_array_equal(picture.data, samples[..., :3] if channels > 2 else samples[..., 0])
    np.testing.assert_array_equal(picture.alpha, None if channels % 2 else samples[..., -1])


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png(tmp_path, rng, channels):
    samples = deep(rng, channels)
    (tmp_path / "a.PNG").write_bytes(png(samples, extra=[(b"iCCP", b"bad\0\0profile")]))
    assert_shows(read_image(tmp_path / "a.PNG"), samples)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"byteorder": ">"}, {"compression": "lzw", "byteorder": ">"}, {"tile": (16, 16)}]
)
def test_16_bit_tiff(tmp_path, rng, channels, planar, options):
    samples = deep(rng, channels)
    tifffile.imwrite(
        tmp_path / "a.TIF",
        (np.moveaxis(samples, -1, 0) if planar else samples).squeeze(),
        photometric="rgb" if channels > 2 else "minisblack",
        planarconfig=None if channels == 1 else "separate" if planar else "contig",
        extrasamples=None if channels % 2 else ["unassalpha"],
        **options,
    )
    assert_shows(read_image(tmp_path / "a.TIF"), samples)


@pytest.mark.parametrize(
    ("name", "mode", "shown", "options"),
    [
        *[(name, "1", "L", {}) for name in ("a.png", "a.tif", "a.bmp")],
        *[(name, "P", "RGB", {}) for name in ("a.png", "a.tif", "a.bmp")],
        *[(name, "CMYK", "RGB", {}) for name in ("a.tif", "a.JPEG")],
        *[(name, mode, mode, {}) for name in ("a.jpg", "a.bmp", "a.png") for mode in ("L", "RGB")],
        ("a.png", "P", "RGBA", {"transparency": 0}),
        ("a.tif", "1", "L", {"compression": "group4"}),
        ("a.tif", "RGB", "RGB", {"compression": "jpeg"}),
        ("a.tif", "YCbCr", "RGB", {"compression": "jpeg"}),
    ],
)
def test_modes_look_as_in_pillow(tmp_path, rng, name, mode, shown, options):
    if mode == "CMYK":
        image = Image.frombytes(mode, (19, 17), rng.bytes(17 * 19 * 4))
    else:
        image = Image.fromarray(rng.integers(0, 256, (17, 19, 3), dtype=np.uint8)).convert(mode)
    image.save(tmp_path / name, **options)
    with Image.open(tmp_path / name) as saved:
        assert_shows(read_image(tmp_path / name), np.atleast_3d(saved.convert(shown)))


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(tmp_path, name, orientation):
    blocks = np.kron(np.arange(6, dtype=np.uint8).reshape(2, 3) * 40, np.ones((8, 8), np.uint8))
    image = Image.fromarray(blocks)
    image.getexif()[274] = orientation
    image.save(tmp_path / name, exif=image.getexif())
    np.testing.assert_allclose(read_image(tmp_path / name).data, ImageOps.exif_transpose(image), atol=2)


@pytest.mark.parametrize(
    ("stored", "options", "shown"),
    [
        (np.uint16([[0, 257]]), {"photometric": "miniswhite"}, [[65535, 65278]]),
        (np.array([[True, False]]), {"photometric": "miniswhite"}, [[0, 255]]),
        (np.uint8([[0, 5, 15, 15]]), {"bitspersample": 4}, [[0, 85, 255, 255]]),
        (np.uint8([[[20, 10, 0, 51]]]), {"photometric": "rgb", "extrasamples": [1]}, [[[100, 50, 0]]]),
        (
            np.uint8([[0, 9]]),
            {"colormap": np.tile(np.arange(256, dtype="u2")[::-1] * 257, (3, 1))},
            [[255, 246]],
        ),
        (np.int32([[-1, 2**24 + 1]]), {}, [[-1, 2**24 + 1]]),
        (np.float64([[0.1, np.nan]]), {}, [[0.1, np.nan]]),
    ],
)
def test_tiff_samples(tmp_path, stored, options, shown):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, shown)


def test_stacks_however_they_were_written(tmp_path, rng, refused):
    stack, path = rng.random((5, 6, 3), np.float32), tmp_path / "a.tif"
    for options in ({}, {"truncate": True}, {"compression": "zlib"}):
        tifffile.imwrite(path, stack, photometric="minisblack", **options)
        np.testing.assert_array_equal(read_image(path).data, stack)
        assert not read_image(path).colour
    with tifffile.TiffWriter(path) as tiff:
        for page in stack:
            tiff.write(page)
        tiff.write(stack[0, ::2], subfiletype=1)
    np.testing.assert_array_equal(read_image(path).data, stack)
    tifffile.imwrite(path, stack[0, ::2], append=True)
    refused("pages differ", read_image, path)
    tifffile.imwrite(path, np.zeros((2, 5, 6, 7), "u1"))
    refused("unnamed axes", read_image, path)
    tifffile.imwrite(path, np.ones((5, 6, 7), "u1"), imagej=True, truncate=True)
    assert read_image(path).data.shape == (5, 6, 7)
    path.write_bytes(path.read_bytes()[:-50])
    refused("truncated", read_image, path)


def test_arrays_as_images(tmp_path, refused):
    path = tmp_path / "a.npy"
    for shape, colour in [((4, 3), False), ((4, 5, 3), True), ((3, 4, 5), False), ((2, 4, 5, 3), True)]:
        np.save(path, np.ones(shape, "u2"))
        picture = read_image(path)
        assert (picture.data.shape, picture.colour, picture.dtype) == (shape, colour, np.uint16)
    np.save(path, np.ones(4))
    refused("not an image", read_image, path)
    np.save(path, np.ones((4, 4), complex))
    refused("complex", read_image, path)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp", "a.tif", "pages.tif"])
def test_truncated_files(tmp_path, rng, refused, name):
    image, path = Image.fromarray(rng.integers(0, 256, (40, 40), dtype=np.uint8)), tmp_path / name
    image.save(path, **({"save_all": True, "append_images": [image] * 3} if name == "pages.tif" else {}))
    whole = path.read_bytes()
    for size in (9, 30, len(whole) // 4, len(whole) // 2, len(whole) - 60):
        path.write_bytes(whole[:size])
        refused("truncated", read_image, path)


@pytest.mark.parametrize(("side", "cause"), [(60000, "over the limit"), (20000, "header claims")])
def test_headers_that_claim_too_much(tmp_path, rng, refused, side, cause):
    path = tmp_path / "a"
    path.write_bytes(png(deep(rng, 1), claimed=(side, side)))
    refused(cause, read_image, path)

    Image.new("L", (8, 8)).save(path, "JPEG")
    path.write_bytes(path.read_bytes().replace(b"\x08\0\x08\0\x08", struct.pack(">BHH", 8, side, side)))
    refused(cause, read_image, path)

    Image.new("L", (8, 8)).save(path, "BMP")
    path.write_bytes(path.read_bytes().replace(struct.pack("<II", 8, 8), struct.pack("<II", side, side), 1))
    refused(cause, read_image, path)

    tifffile.imwrite(path, np.zeros((8, 8), "u1"), compression="zlib", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(side)
    refused(cause, read_image, path)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp"])
def test_pillows_pixel_limit_does_not_apply(tmp_path, monkeypatch, name):
    Image.new("RGB", (64, 64)).save(tmp_path / name)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(tmp_path / name).data.shape == (64, 64, 3)


def test_content_decides_the_format(tmp_path, refused):
    Image.new("L", (4, 4), 7).save(tmp_path / "a.jpg", "PNG")
    assert (read_image(tmp_path / "a.jpg").data == 7).all()
    (tmp_path / "a.jpg").write_text("<html>")
    refused("not a PNG", read_image, tmp_path / "a.jpg")


def test_masks(tmp_path, refused):
    mask = np.hypot(*np.ogrid[-9:9, -11:11]) < 5
    on, off = mask.astype(np.uint8) * 255, np.zeros(mask.shape, np.uint8)
    pictures = {
        "bits.png": mask,
        "ones.png": on // 255,
        "lossy.jpg": on,
        "red.png": np.dstack([on, off, off]),
        "layer.png": np.dstack([off, off, off, on]),
        "opaque.png": np.dstack([on, on, on, ~off]),
    }
    for name, samples in pictures.items():
        Image.fromarray(samples).save(tmp_path / name)
        np.testing.assert_array_equal(read_mask(tmp_path / name), mask, strict=True)
    np.save(tmp_path / "a.npy", [0, 0.1, -3])
    assert read_mask(tmp_path / "a.npy").tolist() == [False, True, True]
    np.save(tmp_path / "a.npy", [0, np.nan])
    refused("NaN", read_mask, tmp_path / "a.npy")
