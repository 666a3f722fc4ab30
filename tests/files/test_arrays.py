import pickle
import subprocess
import sys

import numpy as np
import pytest

from feasibly.files import MAX_SAMPLES, open_scan, read_array, read_image


def claim(path, shape, size):
    """Write a header for bytes of this shape, followed by a hole of `size` bytes."""
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
        file.truncate(file.tell() + size)
    return path


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", ">f4", "f8", "c8", ">c16"])
@pytest.mark.parametrize("order", "CF")
def test_arrays_come_back_in_native_byte_order(tmp_path, dtype, order):
    array = np.arange(12).reshape(3, 4).astype(dtype, order=order)
    np.save(tmp_path / "a.npy", array)
    result = read_array(tmp_path / "a.npy")
    assert result.dtype == np.dtype(dtype).newbyteorder("=") and result.flags.writeable
    np.testing.assert_array_equal(result, array)


@pytest.mark.parametrize("read", [read_array, read_image, open_scan])
def test_bad_arrays_are_refused(tmp_path, refused, read):
    path = tmp_path / "a.npy"
    refused("no such file", read, path, error=FileNotFoundError)
    refused("directory", read, tmp_path, error=IsADirectoryError)
    path.touch()
    refused("empty", read, path)
    np.save(path, np.array([{}]))
    refused("pickled", read, path)
    path.write_bytes(pickle.dumps([1]))
    refused("it is not", read, path)
    np.save(path, np.array(["a"]))
    refused("text or records", read, path)
    np.save(path, np.zeros((0, 4)))
    refused("no samples", read, path)
    refused("claims 1000000 x 1000000", read, claim(path, (10**6, 10**6), 8))
    refused("truncated", read, claim(path, (4, 4), 15))
    path.write_bytes(path.read_bytes()[:20])
    refused("truncated", read, path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs sparse files")
def test_the_limit_is_on_what_is_held_at_once(tmp_path, refused):
    assert MAX_SAMPLES == 2**31 - 1
    flat = claim(tmp_path / "flat.npy", (2**16, 2**15), 2**31)
    refused("over the limit", read_array, flat)
    refused("over the limit", open_scan, flat)
    with open_scan(claim(tmp_path / "scan.npy", (16, 2**22, 64), 2**32), counts=False) as scan:
        assert scan.sinogram(2**22 - 1).shape == (16, 64)


def test_measured_kspace(measured):
    path = measured("brain_kspace.npy")
    np.testing.assert_array_equal(read_array(path), np.load(path), strict=True)


def test_importing_loads_no_format_library():
    code = "import sys, feasibly.files;print({'h5py', 'PIL', 'tifffile', 'imagecodecs', 'scipy.io'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
