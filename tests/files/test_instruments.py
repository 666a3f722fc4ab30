"""Hyperstacks, FITS and BART's files. What we write is read back by the format's own library, or by its definition."""

import numpy as np
import pytest
import tifffile

from feasibly import files

HYPERSTACK = np.arange(2 * 3 * 4 * 5 * 6, dtype=np.uint16).reshape(2, 3, 4, 5, 6)


def test_an_imagej_hyperstack_keeps_its_axes_and_sizes(tmp_path):
    known = {"unit": "um", "spacing": 0.75, "finterval": 2.5}
    tifffile.imwrite(
        tmp_path / "a.tif", HYPERSTACK, imagej=True, resolution=(4, 8), metadata={"axes": "TZCYX", **known}
    )
    picture = files.read_image(tmp_path / "a.tif")
    frames = [picture.data[frame] for frame in picture.frames()]
    np.testing.assert_array_equal(frames, HYPERSTACK.swapaxes(1, 2).reshape(8, 3, 5, 6))
    files.write_image(tmp_path / "b.tif", picture.data, like=picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.asarray(), HYPERSTACK, strict=True)
        assert (file.series[0].axes, file.pages[0].resolution) == ("TZCYX", (4, 8))
        assert known.items() <= file.imagej_metadata.items()


@pytest.mark.parametrize("axes", ["TCZYX", "ZTCYX", "CZTYX"])
def test_an_ome_hyperstack_keeps_its_axes_sizes_and_names(tmp_path, axes):
    names = [f"dye {k}" for k in range(HYPERSTACK.shape[axes.index("C")])]
    known = {"PhysicalSizeX": 0.11, "PhysicalSizeZ": 400.0, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", HYPERSTACK, metadata={"axes": axes, "Channel": {"Name": names}, **known})
    picture = files.read_image(tmp_path / "a.ome.tif")
    frames = [picture.data[frame] for frame in picture.frames()]
    np.testing.assert_array_equal(np.ravel(frames), np.moveaxis(HYPERSTACK, axes.index("Z"), 2).ravel())
    files.write_image(tmp_path / "b.tif", picture.data, like=picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.asarray(), HYPERSTACK, strict=True)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (file.series[0].axes, [channel["Name"] for channel in pixels["Channel"]]) == (axes, names)
        assert known.items() <= pixels.items()


def test_a_plain_tiff_keeps_its_resolution(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", HYPERSTACK[0, 0, 0], resolution=(300, 150), resolutionunit="centimeter")
    picture = files.read_image(tmp_path / "a.tif")
    files.write_image(tmp_path / "b.tif", picture.data, like=picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.pages[0].resolution, file.pages[0].resolutionunit) == ((300, 150), 3)


def test_files_that_are_not_one_stack_are_refused(tmp_path, refused):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for series in HYPERSTACK[0, :2]:
            file.write(series, photometric="minisblack", metadata={"axes": "ZYX"})
    refused("several series", files.read_image, tmp_path / "a.ome.tif")
    tifffile.imwrite(tmp_path / "b.tif", HYPERSTACK[0], imagej=True)
    refused("save one channel", files.read_psf, tmp_path / "b.tif")
    refused("hyperstack", lambda path: files.open_scan(path).__enter__(), tmp_path / "b.tif")


@pytest.fixture
def fits():
    return pytest.importorskip("astropy.io.fits")


@pytest.mark.parametrize("place", ["primary", "extension", "compressed"])
def test_fits_keeps_its_values_and_headers(tmp_path, fits, place):
    counts, header = HYPERSTACK[1, 2, 3] + np.uint16(40000), fits.Header({"CRVAL1": 83.82, "CTYPE1": "RA---TAN"})
    first = fits.PrimaryHDU(*([counts, header] if place == "primary" else []))
    first.header["TELESCOP"] = "a small one"
    kinds = {"primary": [], "extension": [fits.ImageHDU], "compressed": [fits.CompImageHDU]}[place]
    fits.HDUList([first, *(kind(counts, header, "SCI") for kind in kinds)]).writeto(tmp_path / "a.fits", checksum=True)
    picture = files.read_image(tmp_path / "a.fits")
    files.write_image(tmp_path / "b.FIT", 2.5 * picture.data, like=picture)
    with fits.open(tmp_path / "b.FIT", checksum=True) as units:
        units.verify("exception")
        np.testing.assert_array_equal(units[-1].data, 2.5 * counts)
        assert (units[0].header["TELESCOP"], units[-1].header["CRVAL1"]) == ("a small one", 83.82)


@pytest.mark.parametrize("scaling", [{}, {"BZERO": 32768}, {"BZERO": 10.5, "BSCALE": 0.5}], ids=str)
def test_blank_fits_pixels_are_nan(tmp_path, fits, scaling):
    stored = np.array([[1, -32768], [3, 4]], np.int16)
    unit = fits.PrimaryHDU(stored)
    unit.header.update({"BLANK": -32768, **scaling})
    unit.writeto(tmp_path / "a.fits")
    expected = scaling.get("BZERO", 0) + scaling.get("BSCALE", 1) * np.array([[1, np.nan], [3, 4]])
    np.testing.assert_array_equal(files.read_image(tmp_path / "a.fits").data, expected)


def test_a_volume_streams_to_fits(tmp_path, fits):
    files.write_stack(tmp_path / "a.fits", iter(HYPERSTACK[0, 0]), (4, 5, 6))
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits"), HYPERSTACK[0, 0])
    assert len(list(files.read_image(tmp_path / "a.fits").frames())) == 4


def test_bad_fits_files(tmp_path, fits, refused):
    path = tmp_path / "a.fits"
    fits.writeto(path, np.zeros((90, 90)))
    whole = path.read_bytes()
    path.write_bytes(whole[:9000])
    refused("truncated", files.read_image, path)
    path.write_bytes(whole.replace(b"                  90", b"              900000"))
    refused("limit|truncated", files.read_image, path)
    fits.writeto(path, np.zeros(9), overwrite=True)
    refused("holds no image", files.read_image, path)


def save_as_bart(base, array, header="# Dimensions\n{} \n# Command\nphantom -k 12\n"):
    base.with_suffix(".hdr").write_text(header.format(" ".join(map(str, array.shape + (1,) * (16 - array.ndim)))))
    base.with_suffix(".cfl").write_bytes(array.astype("<c8").tobytes("F"))


@pytest.mark.parametrize("space", [(5, 6, 1), (1, 5, 6), (5, 1, 6)])
@pytest.mark.parametrize("name", ["k", "k.cfl", "k.hdr"])
def test_bart_has_its_coils_on_the_fourth_axis(tmp_path, space, name):
    coils = HYPERSTACK[0, 0] * (1 - 2j)
    save_as_bart(tmp_path / "k", np.moveaxis(coils, 0, -1).reshape(*space, 4))
    found = files.read_cfl(tmp_path / name)
    np.testing.assert_array_equal(found.data, coils)
    files.write_cfl(tmp_path / "x.cfl", coils[1], found.space)
    sizes = tuple(map(int, (tmp_path / "x.hdr").read_text().splitlines()[1].split()))
    np.testing.assert_array_equal(
        np.fromfile(tmp_path / "x.cfl", "<c8").reshape(sizes, order="F"), coils[1].reshape(space)
    )


def test_bad_bart_files(tmp_path, refused):
    path = tmp_path / "k.cfl"
    save_as_bart(path, np.ones((4, 5, 6, 2)))
    refused("bart slice", files.read_cfl, path)
    save_as_bart(path, np.ones((4, 5)))
    for samples, cause in ((19, "truncated"), (21, "larger than")):
        path.write_bytes(bytes(8 * samples))
        refused(cause, files.read_cfl, path)
    save_as_bart(path, np.ones((4, 5)), "# Dimensions\nfour five\n")
    refused("no line of sizes", files.read_cfl, path.with_suffix(".hdr"))
    path.with_suffix(".hdr").unlink()
    refused("no such file", files.read_cfl, path.with_suffix(".hdr"), error=FileNotFoundError)
