"""Cone-beam scans from files, through the command."""

import json

import h5py
import numpy as np
import pytest
import tifffile
from cone_cases import BODY, CENTER, SIZE, SOURCE, cone_case, error

from bench import solids
from feasibly.files import open_scan

FIELDS = {
    "Name": "part 7",
    "SrcToObject": 3.2,
    "SrcToDetector": 12.8,
    "DetectorPixelsX": SIZE,
    "DetectorPixelsY": SIZE,
    "DetectorPixelSizeX": 0.2,
    "DetectorPixelSizeY": 0.2,
    "WhiteLevel": 60000,
    "Projections": 24,
    "InitialAngle": 180,
    "AngularStep": 15,
}


def write_nikon(folder, y, encoding="cp1252", **changes):
    """As seen from behind the detector, with the first view again at the end."""
    for number, view in enumerate([*y, y[0]], 1):
        tifffile.imwrite(folder / f"part 7_{number:04}.tif", np.uint16(60000 * np.exp(-view[:, ::-1])))
    tifffile.imwrite(folder / "preview.tif", np.zeros((3, 3), "u2"))
    lines = [f"{name}={value}" for name, value in (FIELDS | changes).items() if value is not None]
    text = "\r\n".join(["[XTekCT]", *lines, "[Xrays]", "XrayuA=90 \u00b5A", "Projections=3"])
    (folder / "part 7.xtekct").write_bytes(text.encode(encoding))
    return folder / "part 7.xtekct"


def test_a_nikon_folder_gives_its_volume_unmirrored_and_to_scale(run, tmp_path):
    y, _, truth = cone_case(offsets=(2, -1))
    (folder := tmp_path / "scan").mkdir()
    write_nikon(folder, y, DetectorOffsetY=0.4)
    code, out, _ = run("ct scan -o volume.tif --json")
    summary = json.loads(out)
    assert (code, summary["warnings"], summary["views"]) == (0, [], 24)
    assert summary["center"] == pytest.approx(CENTER - 1, abs=0.1)
    with tifffile.TiffFile(tmp_path / "volume.tif") as file:
        assert error(file.asarray()[2:], truth[:-2]) < 0.085
        assert file.pages[0].get_resolution()[0] == pytest.approx(1 / file.imagej_metadata["spacing"])
    with open_scan(folder, bin=2) as scan:
        assert (*scan.cone, scan.level, scan.pixel_size) == pytest.approx((8, 32, 8.5, 4e-4))


@pytest.mark.parametrize(
    "fields",
    [
        {"CentreOfRotationTop": 0.1, "CentreOfRotationBottom": "0,7", "DetectorOffsetX": 0.1},
        {"ObjectOffsetX": 0.075, "ObjectRoll": 5.356, "CentreOfRotationTop": 9},
    ],
)
def test_both_of_nikons_ways_to_record_the_axis_are_read(tmp_path, fields):
    """The axis lies 0.3 mm toward the stored views' higher bins, and 0.6 mm further so at the bottom of 6.4 mm."""
    with open_scan(write_nikon(tmp_path, cone_case()[0], "utf-16", **fields)) as scan:
        assert scan._axis == pytest.approx((CENTER - 1.5, -0.6 / 6.4), abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"SrcToObject": None}, "SrcToObject is missing"),
        ({"AngularStep": "x"}, "AngularStep is 'x'"),
        ({"Projections": 30}, "lists 30 views, but there are 25"),
        ({"DetectorPixelSizeY": 0.3}, "not square"),
        ({"DetectorPixelsX": 64}, "32 x 64 pixels"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(run, tmp_path, changes, cause):
    write_nikon(tmp_path, cone_case()[0], **changes)
    code, _, err = run("ct . -o volume.npy")
    assert code == 2 and cause in err


@pytest.mark.parametrize(("source", "cone"), [(-3.2, (16, 64)), (-145e3, None)], ids=["laboratory", "synchrotron"])
def test_nxtomo_has_a_cone_where_its_rays_spread(tmp_path, source, cone):
    nxtomo, units = pytest.importorskip("nxtomo"), pytest.importorskip("pint").get_application_registry()
    (y, angles, _), entry = cone_case(), nxtomo.NXtomo()
    detector = entry.instrument.detector
    detector.data, detector.image_key_control = y, [0] * len(y)
    entry.sample.rotation_angle, entry.instrument.source.distance = np.degrees(angles) * units.degree, source * units.mm
    detector.distance, detector.x_pixel_size, detector.y_pixel_size = 0.96 * units.cm, 200 * units.um, 200 * units.um
    entry.save(str(tmp_path / "scan.nx"), "entry")
    with open_scan(tmp_path / "scan.nx") as scan:
        assert scan.cone == (cone and pytest.approx(cone)) and scan.pixel_size == pytest.approx(2e-4)
    with h5py.File(tmp_path / "scan.nx", "r+") as file:
        del file["entry/instrument/source/distance"]
    with open_scan(tmp_path / "scan.nx") as scan:
        assert scan.cone is None


def test_one_slice_is_made_from_all_rows_that_see_it(run, tmp_path):
    exact = solids.cone_scan(BODY, SIZE, np.arange(24) * np.pi / 12, SOURCE, roll=-0.04, rays=2)
    np.save(tmp_path / "scan.npy", 0.02 * exact)
    geometry = f"--angles 0:360 --cone 3.2,12.8,0.2 --center {CENTER} --roll -2.29"
    code, out, _ = run(f"ct scan.npy {geometry} --rows 21 -o slice.npy --plot plot.png")
    assert code == 0 and "rolled by -2.29" in " ".join(out.split())
    assert error(np.load(tmp_path / "slice.npy"), 0.02 * solids.draw_finely(BODY, SIZE, SIZE)[21]) < 0.1
