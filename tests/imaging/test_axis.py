"""The rotation axis is found, or else called a guess."""

import numpy as np
import pytest
from scan_cases import BODY, CENTER, error, says, scan, turn

import feasibly as fs
from bench.scans.__main__ import attempt
from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.survey import survey

TILTS = np.radians(np.arange(-60, 61, 3.0))
GOLDEN = np.arange(50) * np.pi * (np.sqrt(5) - 1) / 2 % np.pi
SLOPE = np.linspace(-0.2, 0.2, 64)


def surveyed(y, angles, fan=None):
    stack = y.reshape(len(y), -1, y.shape[-1])
    rows = range(stack.shape[1])
    return survey(lambda row: stack[:, row], rows, Orbit(angles, fan), y.shape[-1], (None, None), signed=False)


@pytest.mark.parametrize(
    ("angles", "geometry"),
    [
        (turn(), {}),
        (turn(9), {}),
        (turn(11, 360), {}),
        (GOLDEN, {}),
        (TILTS, {}),
        (TILTS, {"source": 250}),
        (turn(60, 200), {"source": 200}),
        (turn(), {"size": 130}),
        (turn(61, 360), {"size": 130}),
        (turn(70, 210), {"size": 110, "source": 200}),
        (turn(70, 360), {"size": 130, "source": 200}),
        (turn(90, 360), {"size": 130, "center": 4.6}),
        (turn(91, 360), {"size": 110, "center": 54.2, "source": 300}),
    ],
    ids=[
        "half",
        "few",
        "odd",
        "golden",
        "tilts",
        "fan-tilts",
        "fan",
        "interior",
        "whole-interior",
        "short-fan",
        "whole-fan",
        "edge",
        "fan-edge",
    ],
)
@pytest.mark.parametrize("background", [0, 0.15 + SLOPE / 2], ids=["clean", "sloping"])
def test_the_axis_of_each_geometry(angles, geometry, background):
    fan = (100, geometry["source"]) if "source" in geometry else None
    found = surveyed(scan(angles, **geometry) + background, angles, fan)
    assert found.axis.center == pytest.approx(geometry.get("center", CENTER), abs=0.3)
    assert not found.warnings


@pytest.mark.parametrize("seed", range(7))
def test_a_simulated_axis_is_right_or_comes_with_a_warning(seed):
    outcome = attempt(seed)
    assert outcome.miss <= 0.5 or outcome.is_guess
    assert not outcome.is_guess or outcome.kind in ("interior", "tilt series, truncated")


@pytest.mark.parametrize("every", [1, 2, 3, 6])
def test_the_inside_of_the_tooth_on_a_sloping_background(data, every):
    y, angles = fs.imaging.read_scan(data / "tooth.h5", rows=0, every=every)
    found = surveyed(y[:, 225:385] + np.linspace(0, 0.2, 160), angles)
    assert found.axis.center == pytest.approx(296.2 - 225, abs=0.5)
    assert not found.warnings


@pytest.mark.parametrize(
    ("y", "angles"),
    [
        (scan(TILTS, size=150), TILTS),
        (scan(turn(), ()), turn()),
        (np.zeros((54, 64)), turn()),
        (scan(turn(3)), turn(3)),
        (np.random.default_rng(0).permutation(scan(turn(), ((0.05, 0.2, 0.2, 0.5, 0, 0),))), turn()),
    ],
    ids=["interior tilts", "air", "zeros", "three views", "shuffled"],
)
def test_a_guess_is_a_warning(y, angles):
    assert says(surveyed(y, angles).warnings, "is a guess")


def test_the_warning_reaches_the_result_unless_the_axis_is_given():
    y = scan(TILTS, size=150)
    assert says(fs.imaging.ct(y, TILTS).warnings, "is a guess")
    assert not says(fs.imaging.ct(y, TILTS, center=CENTER).warnings, "guess")


@pytest.mark.parametrize("center", [6.3, 55.1])
def test_the_image_widens_to_hold_what_a_whole_turn_has_seen(center):
    angles, thinner = turn(100, 360), tuple((value / 2, *shape) for value, *shape in BODY)
    result = fs.imaging.ct(scan(angles, thinner, size=120, center=center), angles)
    assert (result.status, result.warnings) == ("feasible", ())
    assert len(result.x) >= 110
    assert error(result.x, thinner, size=120) < 0.06


def test_the_axis_is_not_put_at_the_end_that_sees_the_objects_rim():
    outcome = attempt(100_263)
    assert outcome.miss <= 0.5 or outcome.is_guess


def test_a_slightly_shifted_axis_leaves_the_size_alone():
    assert surveyed(scan(turn(60, 360), size=130), turn(60, 360)).side == 64


def test_a_leaning_axis_is_followed_into_rows_that_do_not_show_it():
    centers = 31 + 0.6 * np.arange(7)
    y = np.stack([scan(turn(), BODY if row > 1 else (), center=c, seed=row) for row, c in enumerate(centers)], axis=1)
    result = fs.imaging.ct(y, turn())
    assert result.center == pytest.approx(centers[3], abs=0.1)
    assert max(map(error, result.x[2:])) < 0.06
    assert says(result.corrections, "leans by 0.6") and not result.warnings


def test_noise_makes_no_lean_and_one_odd_row_does_not_move_the_axis():
    centers = [CENTER] * 4 + [CENTER - 6] + [CENTER] * 2
    axis = surveyed(np.stack([scan(turn(), center=c, seed=row) for row, c in enumerate(centers)], axis=1), turn()).axis
    assert (axis.center, axis.tilt) == (pytest.approx(CENTER, abs=0.1), 0)


def test_an_object_in_few_of_many_rows():
    y = np.random.default_rng(0).normal(0, 0.01, (54, 60, 64))
    y[:, 25:27] += scan(turn(), noise=0)[:, None]
    found = surveyed(y, turn())
    assert (found.axis.center, found.warnings) == (pytest.approx(CENTER, abs=0.1), ())
