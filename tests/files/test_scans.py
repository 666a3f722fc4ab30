import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from feasibly.files import open_scan

DEGREES = np.arange(30) * 6.0


def disc(radius=14, offset=8, shift=0, peak=2):
    """The chords of an off-centre disc: 30 views of 65 bins."""
    distance = np.arange(65) - 32 - shift - offset * np.cos(np.radians(DEGREES))[:, None]
    return peak * np.sqrt(np.maximum(1 - (distance / radius) ** 2, 0))


TRUTH = np.stack([disc(peak=1 + row / 4) for row in range(5)], axis=1)
GAIN = 20000 + 50.0 * np.arange(5 * 65).reshape(5, 65)
COUNTS = np.rint(100 + GAIN * np.exp(-TRUTH)).astype(np.uint16)
FLATS = np.uint16([GAIN + 90, GAIN + 110])
DARKS = np.uint16([0 * GAIN, 0 * GAIN + 200])


def exchange(path, data=COUNTS, flats=FLATS, darks=DARKS, theta=DEGREES, **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=data, **storage)
        for name, value in {"data_white": flats, "data_dark": darks, "theta": theta}.items():
            if value is not None:
                file[f"exchange/{name}"] = value
    return path


def nxtomo(path, entry="entry0000"):
    with h5py.File(path, "a") as file:
        frames = np.concatenate([DARKS, FLATS[:1], COUNTS[:9], DARKS[:1], COUNTS[9:], FLATS[1:]])
        keys = np.array([2, 2, 1, *[0] * 9, 3, *[0] * 21, 1])
        angles = np.zeros(len(keys))
        angles[keys == 0] = np.radians(DEGREES)
        file[f"{entry}/instrument/detector/data"] = frames
        file[f"{entry}/instrument/detector/image_key"] = keys
        file[f"{entry}/sample/rotation_angle"] = angles
        file[f"{entry}/sample/rotation_angle"].attrs["units"] = np.bytes_("rad")
    return path


def volume(path, **options):
    with open_scan(path, **options) as scan:
        result = np.stack([scan.sinogram(row) for row in range(scan.rows)], axis=1)
        assert result.shape == (scan.views, scan.rows, scan.bins) and result.dtype == np.float32
        return result


@pytest.mark.parametrize("write", [exchange, nxtomo])
def test_hdf5_layouts(tmp_path, refused, write):
    path = write(tmp_path / "a.H5")
    np.testing.assert_allclose(volume(path), TRUTH, atol=2e-4)
    with open_scan(path) as scan:
        np.testing.assert_allclose(scan.angles, DEGREES)
        assert scan.counts is True and scan.fan is None
        with pytest.raises(ValueError, match="no row 5"):
            scan.sinogram(5)
    with pytest.raises(ValueError, match="closed"):
        scan.sinogram(0)
    path.write_bytes(path.read_bytes()[:5000])
    refused("truncated", open_scan, path)


def test_sinogram_order_and_single_flats(tmp_path):
    path = exchange(tmp_path / "a.h5", COUNTS.swapaxes(0, 1), GAIN + 100, theta=None)
    with h5py.File(path, "a") as file:
        file["exchange/data"].attrs["axes"] = "y:theta:x"
    np.testing.assert_allclose(volume(path), TRUTH, atol=2e-4)


def test_nxtomo_alignment_views_and_entries(tmp_path, refused):
    path = nxtomo(nxtomo(tmp_path / "a.nx"), "second")
    refused("several scans", open_scan, path)
    with h5py.File(path, "a") as file:
        file.attrs["default"] = "second"
        keys = file["second/instrument/detector/image_key"][()]
        keys[-2] = -1
        file["second/instrument/detector/image_key_control"] = keys
    np.testing.assert_allclose(volume(path), TRUTH[:-1], atol=2e-4)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_bad_samples_are_left_out(tmp_path, dtype):
    counts, flats, expected = COUNTS.astype(dtype), FLATS.copy(), TRUTH.copy()
    bad = [0, 50, 100, *([65535] if dtype == "u2" else [np.nan, np.inf, -np.inf, -4])]
    counts[3, 0, : len(bad)], expected[3, 0, : len(bad)] = bad, np.nan
    flats[:, 1, :4], expected[:, 1, :4] = [0, 100, 103, 65535], np.nan
    counts[0, 2, 0], expected[0, 2, 0] = 100 + 1.1 * GAIN[2, 0], -np.log(1.1)
    np.testing.assert_allclose(volume(exchange(tmp_path / "a.h5", counts, flats)), expected, atol=2e-4)


@pytest.mark.parametrize(("cached_rows", "reads"), [(5, 1), (2, 3), (0, 5)])
def test_compressed_frames_are_decoded_once_per_band(tmp_path, monkeypatch, cached_rows, reads):
    path = exchange(tmp_path / "a.h5", chunks=(1, 5, 65), compression="gzip")
    names, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda d, i: names.append(d.name) or read(d, i))
    monkeypatch.setattr("feasibly.files.scans.recording.CACHE_BYTES", cached_rows * 30 * 65 * 2)
    np.testing.assert_allclose(volume(path), TRUTH, atol=2e-4)
    assert names.count("/exchange/data") == reads


def test_hdf5_without_its_samples(tmp_path, refused):
    path = tmp_path / "a.h5"
    h5py.File(path, "w").close()
    refused("neither", open_scan, path)
    for shape, cause in [((10**5, 1, 10**5), "over the limit"), ((900, 900, 900), "header claims")]:
        refused(cause, open_scan, exchange(path, None, shape=shape, dtype="u2", chunks=True))
    refused("crop or bin", open_scan, exchange(path, flats=FLATS[..., 1:]))
    with h5py.File(path, "w") as file:
        options = {"chunks": (1, 2, 2), "compression": 499, "allow_unknown_filter": True}
        file.create_dataset("exchange/data", (1, 2, 2), "u1", **options).id.write_direct_chunk((0, 0, 0), b"1")
    refused("hdf5plugin", open_scan, path)


@pytest.mark.parametrize("virtual", [False, True])
def test_frames_in_another_file(tmp_path, refused, virtual):
    source, path = exchange(tmp_path / "frames.h5"), exchange(tmp_path / "a.h5")
    with h5py.File(path, "a") as file:
        del file["exchange/data"]
        if virtual:
            layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
            layout[:] = h5py.VirtualSource(source.name, "exchange/data", COUNTS.shape)
            file.create_virtual_dataset("exchange/data", layout)
        else:
            file["exchange/data"] = h5py.ExternalLink(source.name, "exchange/data")
    np.testing.assert_allclose(volume(path), TRUTH, atol=2e-4)
    source.unlink()
    refused("frames.h5, which is missing", open_scan, path)


@pytest.mark.parametrize("options", [None, {}, {"byteorder": ">"}, {"compression": "lzw"}, {"truncate": True}])
@pytest.mark.parametrize("truth", [TRUTH, TRUTH[:, 0]], ids=["stack", "sinogram"])
@pytest.mark.parametrize("counts", [False, True])
def test_plain_files(tmp_path, options, truth, counts):
    data = np.rint(30000 * np.exp(-truth)).astype("u2") if counts else truth
    path = tmp_path / ("a.npy" if options is None else "a.tif")
    np.save(path, data) if options is None else tifffile.imwrite(path, data, **options)
    np.testing.assert_allclose(volume(path).squeeze(), truth, atol=2e-4)
    with open_scan(path) as scan:
        assert scan.counts is counts and scan.angles is None


@pytest.mark.parametrize(
    "truth",
    [
        disc(),
        disc(peak=0.05),
        disc(peak=9),
        disc(31, 0),
        disc(45, 3),
        disc(40, 2, shift=25),
        disc(3),
        0 * disc(),
    ],
    ids=["plain", "faint", "dense", "filling", "too wide", "half", "small", "air"],
)
@pytest.mark.parametrize("form", ["counts", "transmission", "logged"])
def test_counts_are_told_from_line_integrals(tmp_path, rng, truth, form):
    counts = rng.poisson(1e4 * np.exp(-truth)).clip(1)
    data = {"counts": counts, "transmission": counts / 1e4, "logged": -np.log(counts / 1e4)}[form]
    np.save(tmp_path / "a.npy", data)
    if form == "transmission" and truth.min() > 0:
        pytest.skip("with no air in view, transmission and line integrals can look alike")
    with open_scan(tmp_path / "a.npy") as scan:
        assert scan.counts is (form != "logged")


def test_the_open_beam_ignores_noise_and_hot_pixels(tmp_path, rng):
    counts = rng.poisson(400 * np.exp(-disc())).astype("f4")
    counts[:, 40], counts[:, 0] = 60000, np.nan
    np.save(tmp_path / "a.npy", counts)
    assert abs(volume(tmp_path / "a.npy")[:, 0, 1:8].mean()) < 0.015


def test_the_caller_settles_what_the_samples_are(tmp_path, refused):
    path = tmp_path / "a.npy"
    np.save(path, 100 * disc())
    np.testing.assert_allclose(volume(path)[:, 0], 100 * disc(), rtol=1e-6)
    np.save(path, np.pad(1e4 * np.exp(-disc()), ((0, 0), (9, 9))))
    refused("--counts or --logged", open_scan, path)
    np.testing.assert_allclose(volume(path, counts=True)[:, 0, 9:-9], disc(), atol=1e-6)
    assert volume(path, counts=False).max() == 1e4
    np.save(path, -disc())
    refused("no positive counts", open_scan, path, counts=True)


def test_matlab(tmp_path, refused):
    path = tmp_path / "a.MAT"
    parameters = {"angles": DEGREES, "distanceSourceOrigin": 400, "distanceSourceDetector": 500.0}
    scipy.io.savemat(path, {"Ct": {"sinogram": disc(), "parameters": parameters}})
    refused("pixelSizePost", open_scan, path)
    scipy.io.savemat(path, {"Ct": {"sinogram": disc(), "parameters": {**parameters, "pixelSizePost": 0.5}}})
    with open_scan(path) as scan:
        assert scan.fan == (800, 1000) and scan.angles.tolist() == DEGREES.tolist()
        np.testing.assert_allclose(scan.sinogram(0), disc(), rtol=1e-6)
    path.write_bytes(path.read_bytes()[:900])
    refused("truncated", open_scan, path)
    scipy.io.savemat(path, {"x": disc()})
    refused("no struct", open_scan, path)


def test_tooth(tmp_path, measured):
    path = measured("tooth.h5")
    with h5py.File(path) as file:
        data, flat, dark = (file[f"exchange/{name}"][()] for name in ("data", "data_white", "data_dark"))
    expected = -np.log((data - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    np.testing.assert_allclose(volume(path), expected, atol=1e-5)
    np.save(tmp_path / "raw.npy", data)
    np.save(tmp_path / "logged.npy", expected)
    assert np.abs(volume(tmp_path / "raw.npy") - expected).mean() < 0.05
    np.testing.assert_array_equal(volume(tmp_path / "logged.npy"), expected)


def test_helsinki(tmp_path, measured):
    with open_scan(measured("htc2022_ta_sparse_example.mat")) as scan:
        assert (scan.views, scan.rows, scan.bins, scan.counts) == (121, 1, 560, False)
        assert scan.fan == pytest.approx((410.66 / 0.2, 553.74 / 0.2))
        np.testing.assert_allclose(scan.angles, np.arange(121) / 2)
        logged = scan.sinogram(0)
    for data in (logged, np.exp(-logged)):
        np.save(tmp_path / "a.npy", data)
        np.testing.assert_allclose(volume(tmp_path / "a.npy")[:, 0], logged, atol=0.03)
