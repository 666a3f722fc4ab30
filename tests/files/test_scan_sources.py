"""Scans as folders, tilt series and other people's HDF5 files. Each must give the line integrals that made it."""

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from PIL import Image
from scan_cases import scan, turn

import feasibly as fs
from feasibly.files import open_scan, read_angles

ANGLES = turn(12)
TRUTH = np.stack([scan(ANGLES, noise=0) * (1 + row / 4) for row in range(4)], axis=1)
FLAT = np.uint16(30000 + 40 * np.arange(4 * 64).reshape(4, 64))
DARK = np.full_like(FLAT, 500)


def counts(beam=FLAT):
    return np.rint(DARK + (beam - DARK) * np.exp(-TRUTH)).astype(np.uint16)


def check(source, expected=TRUTH, **options):
    sinogram, angles = fs.imaging.read_scan(source, **options)
    np.testing.assert_allclose(sinogram, expected, atol=3e-4)
    return angles


def write(path, frame):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(frame).save(path)
    return path


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            file[name.replace("__", "/")] = value
    return path


@pytest.mark.parametrize(
    "name",
    [
        lambda k: f"view{k}.tif",
        lambda k: f"run-7-{k + 5}.PNG",
        lambda k: f"scan2.{k}.tiff",
        lambda k: f"tilt_{(k - 6) * 7.25:g}deg.tif",
    ],
    ids=["unpadded", "dashes", "points", "signed angles"],
)
def test_views_are_taken_in_natural_order(tmp_path, name):
    paths = [write(tmp_path / "views" / name(k), frame) for k, frame in enumerate(counts())]
    (tmp_path / "views" / "notes.txt").write_text("not a view")
    (tmp_path / "views" / f"._{name(0)}").write_text("nor this")
    fields = {"flat": write(tmp_path / "flat.tif", FLAT), "dark": write(tmp_path / "dark.tif", DARK)}
    for source in (tmp_path / "views", sorted(paths), str(tmp_path / "views" / f"*{paths[0].suffix}")):
        assert check(source, **fields) is None


def test_fields_as_folders_stacks_and_neighbours(tmp_path, refused):
    for k, frame in enumerate(counts()):
        write(tmp_path / f"view_{k}.tif", frame)
    for k, change in enumerate((-30, 30)):
        write(tmp_path / "flats" / f"{k}.tif", np.uint16(FLAT + np.int32(change)))
    tifffile.imwrite(tmp_path / "dark.tif", np.stack([DARK - 9, DARK + 9]))
    check(tmp_path, flat=tmp_path / "flats", dark=tmp_path / "dark.tif")
    refused(r"dark.tif \(1\)", open_scan, tmp_path, flat=tmp_path / "flats")


def test_faults_of_a_folder_are_named(tmp_path):
    paths = [write(tmp_path / "views" / f"{k}.tif", frame) for k, frame in enumerate(counts())]
    with pytest.raises(ValueError, match=r"small\.tif: it has frames of 4 x 60"):
        open_scan(tmp_path / "views", flat=write(tmp_path / "small.tif", FLAT[:, :60]))
    with pytest.raises(FileNotFoundError, match="nothing"):
        open_scan(tmp_path / "views", flat=tmp_path / "nothing")
    with pytest.raises(ValueError, match="nowhere above its dark"):
        open_scan(tmp_path / "views", flat=write(tmp_path / "a.tif", DARK), dark=write(tmp_path / "b.tif", FLAT))
    with pytest.raises(ValueError, match="take no flat"):
        open_scan(tmp_path / "views", flat=tmp_path / "b.tif", counts=False)
    paths[5].unlink()
    with pytest.warns(UserWarning, match=r"jump from 4\.tif to 6\.tif"):
        fs.imaging.read_scan(tmp_path / "views")
    write(paths[7], FLAT[:3])
    with pytest.raises(ValueError, match=r"7\.tif: it is 1 x 3 x 64"):
        open_scan(tmp_path / "views")
    paths[7].write_bytes(paths[8].read_bytes()[:300])
    with pytest.raises(ValueError, match=r"7\.tif: .*truncated"):
        open_scan(tmp_path / "views")


def test_a_sinogram_with_lines_of_flats(tmp_path):
    np.save(tmp_path / "sinogram.npy", counts()[:, 0])
    np.save(tmp_path / "flat.npy", FLAT[[0, 0, 0]])
    np.save(tmp_path / "dark.npy", DARK[0])
    check(tmp_path / "sinogram.npy", TRUTH[:, :1], flat=tmp_path / "flat.npy", dark=tmp_path / "dark.npy")


@pytest.mark.parametrize("each", [1, 3])
def test_flats_before_and_after(tmp_path, each):
    after = np.uint16(FLAT * np.linspace(0.9, 0.7, 64))
    beam = FLAT + np.linspace(0, 1, 12)[:, None, None] * (after - FLAT.astype(float))
    flats = np.stack([FLAT] * each + [after] * each)
    check(hdf5(tmp_path / "a.h5", exchange__data=counts(beam), exchange__data_white=flats, exchange__data_dark=DARK))


def test_a_flat_without_beam_is_not_averaged_in(tmp_path):
    flats = np.stack([DARK + 2, FLAT, FLAT])
    check(hdf5(tmp_path / "a.h5", exchange__data=counts(), exchange__data_white=flats, exchange__data_dark=DARK))


def test_data_exchange_constants(tmp_path):
    zeros, data = np.zeros((1, 4, 64), "u2"), counts(np.full_like(FLAT, 30000))
    process = {
        "process__acquisition__flat_fields__flat_field_value": [30000],
        "process__acquisition__dark_fields__dark_field_value": [500],
        "process__acquisition__rotation__rotation_start": [0],
        "process__acquisition__rotation__rotation_step": [15],
        "measurement__instrument__detection_system__objective__resolution": [0.69],
    }
    path = hdf5(
        tmp_path / "a.h5", exchange__data=data, exchange__data_white=zeros, exchange__data_dark=zeros, **process
    )
    np.testing.assert_allclose(check(path), ANGLES)
    with open_scan(path) as opened:
        assert opened.pixel_size == pytest.approx(0.69e-6)
    # With no constant, the air stands in for the flat field.
    check(hdf5(path, exchange__data=data - DARK, exchange__data_white=zeros))


def test_any_dataset(tmp_path, refused):
    path = hdf5(tmp_path / "a.h5", raw__frames=counts(), raw__angles=ANGLES, ref__bright=FLAT, ref__off=DARK, title=1)
    refused(r"--dataset among /raw/frames \(12 x 4 x 64\), /ref/bright", open_scan, path)
    refused("no scan at raw/frame; choose with --dataset among /raw/frames", open_scan, path, dataset="raw/frame")
    np.testing.assert_allclose(check(path, dataset="raw/frames", flat="ref/bright", dark="/ref/off"), ANGLES)
    hdf5(path, frames=TRUTH, motors__omega=np.degrees(ANGLES))
    for angles in ("motors/omega", "0:180"):
        np.testing.assert_allclose(check(path, dataset="frames", angles=angles), ANGLES)
    np.save(tmp_path / "a.npy", TRUTH)
    refused("no datasets", open_scan, tmp_path / "a.npy", dataset="x")


def write_nxtomo(path, entry, flips=(), scale=1.0):
    """Flats before, in the middle and after, of a beam that dips."""
    nxtomo, units = pytest.importorskip("nxtomo"), pytest.importorskip("pint").get_application_registry()
    from nxtomo.utils import transformation

    levels = np.interp(np.arange(12), [0, 5.5, 11], [1, 0.8, 0.95])[:, None, None] * scale
    views, flats = counts(FLAT * levels), [np.uint16(FLAT * level * scale) for level in (1, 0.8, 0.95)]
    frames = np.concatenate([[DARK, flats[0]], views[:6], flats[1:2], views[6:], flats[2:]])
    keys, degrees = np.array([2, 1, *[0] * 6, 1, *[0] * 6, 1]), np.zeros(16)
    degrees[keys == 0] = np.degrees(ANGLES)
    tomo = nxtomo.NXtomo()
    detector = tomo.instrument.detector
    for axis in flips:
        detector.transformations.add_transformation(getattr(transformation, f"Det{axis}FlipTransformation")(flip=True))
        frames = np.flip(frames, {"X": 1, "Y": 2, "Z": (1, 2)}[axis])
    detector.data, detector.image_key_control = frames, keys
    detector.x_pixel_size, tomo.sample.x_pixel_size = 6.5 * units.micrometer, 1.3 * units.micrometer
    tomo.sample.rotation_angle = degrees * units.degree
    tomo.save(str(path), entry)
    return path


@pytest.mark.parametrize("flips", ["", "X", "Y", "Z", "XY"])
def test_files_of_the_nxtomo_package(tmp_path, flips):
    path = write_nxtomo(tmp_path / "a.nx", "entry0000", flips)
    np.testing.assert_allclose(check(path), ANGLES)
    with open_scan(path, bin=2) as opened:
        assert opened.pixel_size == pytest.approx(2.6e-6)


def test_older_ways_to_record_a_flip(tmp_path, refused):
    path = write_nxtomo(tmp_path / "a.nx", "entry", "Y")
    with h5py.File(path, "a") as file:
        del file["entry"].attrs["NeXus_Coordinate_System"]
        file["entry"].attrs["version"] = 1.3
        file["entry/instrument/detector/transformations/ry"].attrs["vector"] = 0, 0, 1
    check(path)
    with h5py.File(path, "a") as file:
        file["entry/instrument/detector/transformations/ry"][()] = 90
    refused("turned by other than a flip", open_scan, path)
    with h5py.File(path, "a") as file:
        del file["entry/instrument/detector/transformations"]
        file["entry/instrument/detector/x_flipped"] = True
    check(path)


def test_an_nxtomo_version_that_is_no_number(tmp_path):
    path = write_nxtomo(tmp_path / "a.nx", "entry", "Y")
    with h5py.File(path, "a") as file:
        del file["entry"].attrs["NeXus_Coordinate_System"]
        file["entry"].attrs["version"] = "NeXus 4.3.0"
    check(path)


def test_nxtomo_entries_with_no_default(tmp_path, refused):
    path = write_nxtomo(write_nxtomo(tmp_path / "a.nx", "first"), "second", "Y", 0.5)
    refused("--dataset among /first, /second", open_scan, path)
    for dataset in ("first", "/second", "second/instrument/detector/data"):
        check(path, dataset=dataset)


@pytest.mark.parametrize(("name", "listed"), [("a.mrc", "a.tlt"), ("a.st", "a.rawtlt"), ("a_ali.mrc", "a.tlt")])
def test_a_tilt_series(tmp_path, refused, name, listed):
    mrcfile.write(tmp_path / name, np.float32(900 * np.exp(-TRUTH)), voxel_size=2.7)
    assert check(tmp_path / name) is None
    (tmp_path / listed).write_text("".join(f"{tilt:8.2f}\n" for tilt in range(-55, 60, 10)))
    np.testing.assert_allclose(np.degrees(check(tmp_path / name)), range(-55, 60, 10))
    with open_scan(tmp_path / name) as opened:
        assert opened.pixel_size == pytest.approx(2.7e-10)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:5000])
    refused("truncated", open_scan, tmp_path / name)


def test_binning_adds_counts_and_skips_dead_pixels(tmp_path):
    data = counts()
    data[:, 0, 30] = 0
    path = hdf5(tmp_path / "a.h5", exchange__data=data, exchange__data_white=FLAT, exchange__data_dark=DARK)
    passed = np.where(data > 0, np.exp(-TRUTH), np.nan)[:, :3, :63].reshape(12, 1, 3, 21, 3)
    check(path, -np.log(np.nanmean(passed, axis=(2, 4))), bin=3)
    np.save(tmp_path / "a.npy", TRUTH[:, 0])
    check(tmp_path / "a.npy", TRUTH[:, :1].reshape(12, 1, 32, 2).mean(axis=3), bin=2)


@pytest.mark.parametrize(
    ("degrees", "as_radians"),
    [
        (np.arange(12) * 15.0, True),
        (np.linspace(-60, 60, 12), True),
        (np.arange(12) * 90.0 + 10, True),
        (np.arange(12) * 111.2461, True),
        (np.arange(12) * 111.2461, False),
        (np.arange(12) * 2.0, False),
    ],
)
def test_radians_and_many_turns(tmp_path, degrees, as_radians):
    stored = np.radians(degrees).round(5) if as_radians else degrees
    np.savetxt(tmp_path / "angles.txt", stored)
    in_file = check(hdf5(tmp_path / "a.h5", exchange__data=TRUTH, exchange__theta=stored))
    for angles in (in_file, np.radians(read_angles(tmp_path / "angles.txt", 12))):
        np.testing.assert_allclose(np.exp(1j * angles), np.exp(1j * np.radians(degrees)), atol=1e-4)
        assert np.ptp(angles) < 4 * np.pi
