"""Images that are mapped, against the same files read whole."""

import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from feasibly.files import image_out, maps, read_image, write_image
from feasibly.files.mapped_in import open_image

STACK = np.random.default_rng(0).integers(0, 60000, (2, 5, 9, 11, 4), np.uint16)
GREY = STACK[0, ..., 0]
WRITERS = {
    "a.npy": lambda path: np.save(path, np.asfortranarray(GREY.astype(">i2"))),
    "a.mrc": lambda path: mrcfile.write(path, GREY.astype("f"), voxel_size=3),
    "a.fits": lambda path: fits.writeto(path, GREY),
    "hyper.tif": lambda path: tifffile.imwrite(
        path, STACK[..., 0], imagej=True, metadata={"axes": "TZYX"}, byteorder=">"
    ),
    "packed.tif": lambda path: tifffile.imwrite(path, GREY, compression="zlib", photometric="miniswhite"),
    "planar.tif": lambda path: tifffile.imwrite(path, STACK[0, :3, ..., 0], photometric="rgb", planarconfig="separate"),
    "alpha.tif": lambda path: tifffile.imwrite(path, STACK[0], photometric="rgb", extrasamples=["unassalpha"]),
    "turned.tif": lambda path: tifffile.imwrite(path, GREY[0], extratags=[(274, "H", 1, 6)]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_mapped_picture_is_read_and_written_as_a_whole_one(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    whole = read_image(tmp_path / name)
    write_image(tmp_path / f"whole-{name}", whole.data, like=whole)
    monkeypatch.setattr(maps, "_SPAN", 100)
    monkeypatch.setattr(image_out, "_PIXELS_A_WRITE", 30)
    with open_image(tmp_path / name, 0, lambda count: None, tmp_path) as mapped:
        assert maps.is_mapped(mapped.data)
        assert (mapped.colour, mapped.dtype, mapped.axes) == (whole.colour, whole.dtype, whole.axes)
        result = maps.temporary_array(mapped.data.shape, np.float32, tmp_path)
        maps.copy_into(result, mapped.data)
        write_image(tmp_path / f"mapped-{name}", result, like=mapped)
    found, expected = (read_image(tmp_path / f"{kind}-{name}") for kind in ("mapped", "whole"))
    np.testing.assert_array_equal(found.data, whole.data)
    np.testing.assert_array_equal(found.alpha, whole.alpha)
    assert (found.dtype, found.axes) == (expected.dtype, expected.axes)
    assert len(list(tmp_path.iterdir())) == 3


def test_what_must_be_decoded_in_one_piece_is_claimed_first(tmp_path):
    def refuse(count):
        raise ValueError(f"needs {count}")

    Image.new("RGB", (30, 20)).save(tmp_path / "a.png")
    with pytest.raises(ValueError, match=r"a\.png: needs 21600"), open_image(tmp_path / "a.png", 0, refuse, None):
        pass


def test_a_private_map_keeps_its_changes(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros(5000))
    private = np.load(tmp_path / "a.npy", mmap_mode="c")
    private[:] = 1
    maps.release(private[1:])
    assert maps.copied(private[::2]).all()
