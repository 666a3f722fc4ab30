"""A scan with the faults of an instrument gives nearly the image of a clean one, and says what was done."""

import itertools

import numpy as np
import pytest
from scan_cases import BODY, CENTER, error, says, scan, turn

import feasibly as fs
from bench import scoring
from feasibly.backends.selector import backend_named
from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.preprocessing.cleaning import clean
from feasibly.imaging.noise.rays import ray_noise
from feasibly.imaging.offsets import Offsets, elimination
from feasibly.imaging.phantom import draw_ellipses

ANGLES = turn()
CLEAN = 0.055  # the error of the clean scan is below this
TUBE = ((0.04, 0.45, 0.45, 0, 0, 0), (-0.04, 0.41, 0.41, 0, 0, 0))
RNG = np.random.default_rng(7)
RINGS, FLICKER = RNG.normal(0, 0.03, 64), RNG.normal(0, 0.05, (108, 1))
TIMES, PLACES = np.linspace(0, 1, 54)[:, None], np.linspace(-1, 1, 64)


def test_a_clean_scan_is_left_alone():
    result = fs.imaging.ct(scan(ANGLES), ANGLES)
    assert (result.ignored, result.warnings, result.corrections) == (0, (), ())
    assert error(result.x) < CLEAN


@pytest.mark.parametrize(
    ("views", "spoil"),
    [
        ([0], lambda y, rng: rng.normal(0, 0.01, y.shape)),
        ([30, 53], lambda y, rng: rng.normal(8, 0.6, y.shape)),
        ([20, 21, 22, 23], lambda y, rng: 0 * y + 9),
        ([9], lambda y, rng: y + 5 * (PLACES > 0)),
        ([9], lambda y, rng: np.roll(y, 5)),
    ],
    ids=["a flat", "beam off", "a run", "half a shutter", "a jolt"],
)
def test_bad_views_are_left_out_and_named(views, spoil, rng):
    y = scan(ANGLES)
    y[views] = spoil(y[views], rng)
    result = fs.imaging.ct(y, ANGLES)
    assert (result.status, result.ignored) == ("feasible", 64 * len(views))
    assert says(result.warnings, f"left out: {', '.join(map(str, views))}, counted")
    assert error(result.x) < 1.25 * CLEAN


def test_a_view_that_only_the_fit_can_expose():
    fine = (*BODY, *((0.15, 0.04, 0.04, 0.5 * np.cos(k), 0.5 * np.sin(k), 0) for k in range(6)))
    y = scan(ANGLES, fine)
    y[9] += 0.25 * (-1) ** (np.arange(64) // 2)
    result = fs.imaging.ct(y, ANGLES, center=CENTER)
    assert result.ignored == 64 and says(result.warnings, "do not fit the image from the others were left out: 9,")


def test_views_along_thin_plates_and_views_with_gaps_are_kept():
    plates, angles = np.zeros((48, 48)), turn(36)
    plates[8:40:6, 8:40] = 0.05
    y = fs.operators.XRay((48, 48), angles) @ plates + scan(angles, (), bins=48, noise=0.005)
    y[7, :26] = np.nan
    result = fs.imaging.ct(y, angles)
    assert (result.ignored, result.warnings) == (26, ())


def test_zingers_and_a_stuck_bin(rng):
    y, hit = scan(ANGLES), rng.random((54, 64)) < 0.004
    y[hit], y[:, 27] = -np.log(np.exp(-y[hit]) + 2), 0.4
    result = fs.imaging.ct(y, ANGLES)
    assert result.ignored == np.count_nonzero(hit | (np.arange(64) == 27))
    assert error(result.x) < CLEAN and not result.warnings


@pytest.mark.parametrize(
    "background",
    [FLICKER[:54], 0.3 * TIMES, 0.3, -0.2, 0.3 + 0.08 * PLACES**2 + 0.05 * PLACES * TIMES],
    ids=["flicker", "fading", "dim", "bright", "curved and drifting"],
)
def test_air_that_is_not_at_0(background):
    result = fs.imaging.ct(scan(ANGLES) + background, ANGLES)
    assert (result.status, result.ignored, result.warnings) == ("feasible", 0, ())
    assert says(result.corrections, "The air read") and error(result.x) < CLEAN


def test_the_air_is_found_in_every_row_of_a_measured_scan(data):
    source = data / "tiff_scan"
    fields = {"flat": source / "flat_00001.tiff", "dark": source / "dark_00001.tiff"}
    y, angles = fs.imaging.read_scan(source / "tiffs", angles="-88.2:93.8", **fields)
    for row in range(y.shape[1]):
        cleaned = clean(y[:, row], Orbit(angles, None), 85.9, signed=False)
        assert abs(np.nanmean(cleaned.y[:, -20:])) < 0.03 < 0.3 < np.nanmean(y[:, row, -20:]), row


def test_air_that_might_be_a_medium_is_doubted():
    assert says(fs.imaging.ct(scan(ANGLES) + 3, ANGLES).warnings, "taken for air")


@pytest.mark.parametrize("degrees", [180, 360])
@pytest.mark.parametrize("fault", ["flicker", "fading", "slope"])
def test_an_interior_scan_has_no_air_to_go_by(degrees, fault):
    angles, thinner = turn(54 * degrees // 180, degrees), tuple((value / 2, *shape) for value, *shape in BODY)
    background = {
        "flicker": FLICKER[: len(angles)],
        "fading": 0.2 * (angles / angles[-1] - 0.5)[:, None],
        "slope": 0.15 * PLACES,
    }
    result = fs.imaging.ct(scan(angles, thinner, size=130) + background[fault], angles, center=CENTER)
    assert (result.status, result.warnings) == ("feasible", ()) and result.corrections
    assert error(result.x, thinner, size=130, radius=26) < 0.1


def test_the_ends_of_an_interior_scan_behind_slits_are_not_taken_for_air():
    solid = ((0.01, 0.9, 0.9, 0, 0, 0), (0.02, 0.08, 0.05, 0.1, 0.1, 0), (0.02, 0.04, 0.04, -0.15, 0, 0))
    y = scan(ANGLES, solid, size=110)
    y[:, :7] = y[:, -6:] = np.nan
    result = fs.imaging.ct(y, ANGLES)
    assert result.center == pytest.approx(CENTER, abs=0.3) and not says(result.corrections, "air")
    assert error(result.x, solid, size=110, radius=20) < 0.2


def test_rings_on_every_backend(on):
    y = (scan(ANGLES) + RINGS + FLICKER[:54]).astype("f")
    result = fs.imaging.ct(on(y), ANGLES, center=CENTER)
    assert result.feasible and says(result.corrections, "gains scatter")
    assert error(on.get(result.x)) < 1.25 * CLEAN


def test_the_rim_of_a_round_object_near_the_detectors_end_is_no_stripe():
    y, x = np.ogrid[-31.5:32, -31.5:32]
    for radius, center in itertools.product((25.5, 26.9, 28.2), (30.4, 33, 34.3)):
        sinogram = fs.operators.XRay((64, 64), ANGLES, center=center) @ (0.02 * (np.hypot(x, y / 0.9) < radius))
        cleaned = clean(sinogram + scan(ANGLES, ()), Orbit(ANGLES, None), center, signed=False)
        assert not np.isnan(cleaned.y).any() and not cleaned.stripes.strong.any(), (radius, center)


def test_single_stripes():
    y = scan(ANGLES)
    y[:, 25] += 0.3
    y[:, 46:48] -= 0.2
    assert error(fs.imaging.ct(y, ANGLES).x) < CLEAN


@pytest.mark.parametrize("ellipses", [TUBE, BODY + TUBE], ids=["alone", "in a body"])
@pytest.mark.parametrize("rings", [0, 0.6], ids=["clean", "with rings"])
def test_a_thin_tube_around_the_axis_survives(ellipses, rings):
    result = fs.imaging.ct(scan(ANGLES, ellipses) + rings * RINGS, ANGLES)
    wall = abs(np.hypot(*np.ogrid[-31.5:32, -31.5:32]) - 0.43 * 32) < 1.5
    mass = (result.x - draw_ellipses(64, ellipses[:-2]))[wall].sum()
    assert mass == pytest.approx(0.04 * np.pi * 32**2 * (0.45**2 - 0.41**2), rel=0.15)


def test_the_offsets_are_those_of_least_squares(rng):
    """With even weights and no stripes the elimination is exact; with any, it is symmetric and positive."""
    backend, shape = backend_named("numpy"), (7, 20)
    views, bins = np.indices(shape)
    table = np.column_stack([np.eye(7)[views.ravel()], (views - 3).ravel(), (bins - 9.5).ravel()])
    price = np.diag([1 / 0.3] * 7 + [0, 0])

    def matrix(offsets, weights):
        found = elimination(backend, offsets, weights, np.float64)
        return np.array([found.offsets_in(backend, unit.reshape(shape), weights).ravel() for unit in np.eye(140)]).T

    weights = rng.uniform(0.2, 3, shape) * (rng.random(shape) > 0.1)
    pulls = table.T * weights.ravel()
    expected = table @ np.linalg.solve(pulls @ table + price, pulls)
    np.testing.assert_allclose(matrix(Offsets(0.3, True, True, None), weights), expected, atol=1e-10)
    metric = weights.reshape(-1, 1) * (np.eye(140) - matrix(Offsets(0.3, True, True, rng.random(20)), weights))
    np.testing.assert_allclose(metric, metric.T, atol=1e-10)
    assert np.linalg.eigvalsh(metric).min() > -1e-10


@pytest.mark.parametrize("falloff", [0, 4])
def test_rays_are_weighted_by_their_counts(falloff, rng):
    exact = scan(turn(90), size=128 - 16 * falloff, bins=128, center=63.5, noise=0)
    counts = 3000 * np.exp(-exact - falloff * np.linspace(-1, 1, 128) ** 2)
    y = exact - np.log(rng.poisson(counts) / counts)
    relative_variance = ray_noise(y, y, striped=False).relative_variance
    assert np.corrcoef(relative_variance.ravel(), counts.ravel() ** -0.5)[0, 1] > 0.95
    even = exact + rng.normal(0, 0.03, exact.shape)
    assert ray_noise(even, even, striped=False).relative_variance is None


def test_the_wrong_sign_is_named_and_the_limits_allow_it():
    y = -scan(ANGLES)
    refused, allowed = fs.imaging.ct(y, ANGLES), fs.imaging.ct(y, ANGLES, limits=(-np.inf, np.inf))
    assert not refused.feasible and says(refused.warnings, "line integrals are negative")
    assert (allowed.status, allowed.warnings) == ("feasible", ()) and error(-allowed.x) < 1.25 * CLEAN


def test_counts_that_were_not_logged_are_named():
    assert says(fs.imaging.ct(1000 * np.exp(-scan(ANGLES)), ANGLES).warnings, "holds counts")


def test_the_tooth_with_faults(data):
    pytest.importorskip("astra")
    y, angles = fs.imaging.read_scan(data / "tooth.h5", rows=0, every=6)
    result = fs.imaging.ct(scoring.with_faults(y, 0)[0], angles)
    assert scoring.tooth_scorer(data)(result.x) < 0.095 and result.ignored > 2 * 640
