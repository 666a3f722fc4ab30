import os
import sys
import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image

from feasibly.files import Picture, atomic, check_output, read_image, write_image, write_stack

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions, links and limits")


def like(data, dtype, alpha=None):
    return Picture(np.asarray(data), np.ndim(data) == 3, alpha, np.dtype(dtype))


def shown(path):
    with Image.open(path) as image:
        return np.asarray(image)


@pytest.mark.parametrize("name", ["a.png", "a.TIF"])
def test_integers_are_rounded_and_clipped(tmp_path, name):
    data = [[-5, 255.6, 257.4, 40000, 1e6, np.nan]]
    write_image(tmp_path / name, data, like=like(data, "u2"))
    assert shown(tmp_path / name).tolist() == [[0, 256, 257, 40000, 65535, 0]]


@pytest.mark.parametrize("name", ["a.png", "a.tiff"])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("shape", [(5, 3), (5, 4), (1, 1), (5, 7, 3), (3, 1, 3)])
@pytest.mark.parametrize("with_alpha", [False, True])
def test_depth_and_alpha_survive(tmp_path, rng, name, dtype, shape, with_alpha):
    data = rng.integers(0, np.iinfo(dtype).max, shape).astype("f4")
    alpha = rng.integers(0, np.iinfo(dtype).max, shape[:2], dtype) if with_alpha else None
    write_image(tmp_path / name, data, like=like(data, dtype, alpha))
    picture = read_image(tmp_path / name)
    assert picture.dtype == dtype
    np.testing.assert_array_equal(picture.data, data, strict=True)
    np.testing.assert_array_equal(picture.alpha, alpha)


@pytest.mark.parametrize("name", ["a.JPEG", "a.bmp"])
def test_8_bit_formats_scale_16_bits_down(tmp_path, name):
    data = np.full((8, 8), 40000.0)
    write_image(tmp_path / name, data, like=like(data, "u2", np.ones((8, 8), "u2")))
    assert (shown(tmp_path / name) == 156).all()


def test_floats_are_kept_or_windowed(tmp_path):
    data = np.array([[-1, 0, 4, np.nan, np.inf]])
    for name in ("a.NPY", "a.tif", "a.png", "a.bmp"):
        write_image(tmp_path / name, data)
    np.testing.assert_array_equal(np.load(tmp_path / "a.NPY"), data, strict=True)
    np.testing.assert_array_equal(shown(tmp_path / "a.tif"), data.astype("f4"), strict=True)
    assert shown(tmp_path / "a.png").tolist() == [[0, 13107, 65535, 0, 65535]]
    assert shown(tmp_path / "a.bmp").tolist() == [[0, 51, 255, 0, 255]]
    write_image(tmp_path / "a.png", np.ones((2, 2)))
    assert not shown(tmp_path / "a.png").any()


def test_complex_data(tmp_path):
    data = np.complex64([[3 + 4j, 0], [1j, -2]]).T
    write_image(tmp_path / "a.npy", data)
    write_image(tmp_path / "a.tif", data)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), data, strict=True)
    assert shown(tmp_path / "a.tif").tolist() == [[5, 1], [0, 2]]


def test_signed_and_wide_integers(tmp_path):
    data = [[-1000, 0, 3000]]
    write_image(tmp_path / "a.tif", data, like=like(data, "i2"))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), np.int16(data), strict=True)
    write_image(tmp_path / "a.png", data, like=like(data, "i2"))
    assert shown(tmp_path / "a.png").tolist() == [[0, 16384, 65535]]
    write_image(tmp_path / "a.tif", [[1e30]], like=like([[0]], "i8"))
    assert tifffile.imread(tmp_path / "a.tif") > 2**62


@pytest.mark.parametrize("shape", [(2, 4, 5), (2, 4, 5, 3)])
def test_stacks_need_a_format_with_pages(tmp_path, rng, refused, shape):
    stack = rng.random(shape, np.float32)
    write_image(tmp_path / "a.tif", stack)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), stack)
    refused("one picture", write_image, tmp_path / "a.png", stack)


@pytest.mark.parametrize(("name", "load"), [("a.npy", np.load), ("a.TIFF", tifffile.imread)])
@pytest.mark.parametrize("shape", [(3, 4, 5), (1, 4, 5), (5, 4, 3), (2, 4, 1)])
def test_streamed_stack(tmp_path, rng, refused, name, load, shape):
    stack, path = rng.random(shape), tmp_path / name
    write_stack(path, iter(stack), shape)
    refused("only", write_stack, path, stack[1:], shape)
    refused("does not fit", write_stack, path, [*stack, stack[0]], shape)
    refused("does not fit", write_stack, path, stack[:, 1:], shape)
    np.testing.assert_array_equal(load(path).squeeze(), stack.astype("f4").squeeze(), strict=True)
    assert os.listdir(tmp_path) == [name]
    if name == "a.TIFF":
        with Image.open(path) as image:
            assert (image.n_frames, image.height, image.width) == shape


@pytest.mark.parametrize("name", ["a.npy", "a.tif"])
def test_streaming_holds_few_slices(tmp_path, name):
    tracemalloc.start()
    write_stack(tmp_path / name, (np.ones((128, 128), "f4") for _ in range(100)), (100, 128, 128))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / name).stat().st_size / 5


def test_large_stacks_are_bigtiff(tmp_path, monkeypatch):
    monkeypatch.setattr("feasibly.files.stack._CLASSIC_TIFF_BYTES", 100)
    write_stack(tmp_path / "a.tif", np.ones((2, 8, 8)), (2, 8, 8))
    assert (tmp_path / "a.tif").read_bytes()[2:4] in (b"+\0", b"\0+")
    assert read_image(tmp_path / "a.tif").data.shape == (2, 8, 8)


@pytest.mark.parametrize("name", ["a.npy", "a.tif"])
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), FileNotFoundError(2, "gone", "input.h5")])
def test_an_interruption_keeps_the_earlier_output(tmp_path, name, fault):
    def slices():
        yield np.ones((2, 2))
        raise fault

    (tmp_path / name).write_text("earlier")
    with pytest.raises(type(fault)) as caught:
        write_stack(tmp_path / name, slices(), (2, 2, 2))
    assert caught.value is fault
    assert os.listdir(tmp_path) == [name] and (tmp_path / name).read_text() == "earlier"


@posix
@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.png", "a.jpg", "a.bmp"])
def test_a_full_disk_keeps_the_earlier_output(tmp_path, rng, refused, name):
    import resource

    data, path = rng.random((20, 20)), tmp_path / name
    write_image(path, data)
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) - 1, limits[1]))
    try:
        refused("free some space", write_image, path, data, error=OSError)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir(tmp_path) == [name] and path.read_bytes() == earlier


@posix
def test_atomic_follows_links_and_the_umask(tmp_path):
    (tmp_path / "link.txt").symlink_to("a.txt")
    umask = os.umask(0o027)
    try:
        with atomic(tmp_path / "link.txt") as temporary:
            assert temporary.parent == tmp_path and temporary.suffix == ".txt"
            temporary.write_text("new")
    finally:
        os.umask(umask)
    assert (tmp_path / "link.txt").is_symlink() and (tmp_path / "a.txt").stat().st_mode & 0o777 == 0o640


def test_outputs_are_checked(tmp_path, refused):
    check_output(tmp_path / "a.PNG", inputs=[None, "gaussian:2"])
    check_output(tmp_path / "a.svg", endings=[".svg"])
    check_output(tmp_path / "a.tif", stack=True)
    assert os.listdir(tmp_path) == []
    refused("create its folder", check_output, tmp_path / "no" / "a.png", error=FileNotFoundError)
    refused("inside that folder", check_output, tmp_path, error=IsADirectoryError)
    refused("ending .xyz", check_output, tmp_path / "a.xyz")
    refused("no ending", check_output, tmp_path / "a")
    refused("one picture", check_output, tmp_path / "a.jpg", stack=True)


@posix
def test_inputs_and_read_only_folders_are_protected(tmp_path, refused):
    source = tmp_path / "in.png"
    source.touch()
    (tmp_path / "soft.png").symlink_to(source)
    (tmp_path / "hard.png").hardlink_to(source)
    for name in ("in.png", "soft.png", "hard.png"):
        refused("overwrite the input", check_output, tmp_path / name, inputs=[source])
    refused("shorter name", check_output, tmp_path / ("a" * 300 + ".png"), error=OSError)
    (tmp_path / "locked").mkdir(0o555)
    refused("read-only", check_output, tmp_path / "locked" / "a.png", error=PermissionError)
