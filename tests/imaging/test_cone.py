"""Cone-beam volumes from exact integrals, against their true phantoms."""

import functools
import re
import tracemalloc

import numpy as np
import pytest
from cone_cases import BODY, CENTER, CONE, SIZE, SOURCE, TALL, cone_case, error

import feasibly as fs
from feasibly.imaging.partition.distributed import checkpoint as job


@functools.cache
def usual():
    y, angles, _ = cone_case()
    return fs.imaging.ct(y, angles, cone=CONE, center=CENTER)


def test_the_volume_is_right_and_its_figures_hold():
    (y, angles, truth), result = cone_case(), usual()
    assert (result.status, result.warnings, result.ignored, result.x.dtype) == ("feasible", (), 0, np.float32)
    assert error(result.x, truth) < 0.055
    A = fs.operators.ConeBeam(result.x.shape, angles, cone=(SOURCE, SOURCE))
    assert np.sqrt(np.mean((A @ result.x - y) ** 2)) <= 1.001 * result.noise and result.x.min() >= 0
    slopes = np.linalg.norm(fs.operators.Gradient(result.x.shape) @ result.x, axis=0)
    assert slopes.sum() == pytest.approx(result.bound, rel=1e-4)


def test_a_backend_gives_the_same_volume(on):
    y, angles, _ = cone_case(views=8, detector=(10, SIZE))
    given = {"cone": CONE, "center": CENTER, "roll": 0.02}
    assert error(on.get(fs.imaging.ct(on(y), angles, **given).x), fs.imaging.ct(y, angles, **given).x) < 2e-3


@pytest.mark.parametrize(
    ("scan", "options", "most"),
    [
        ({}, {}, 0.2),
        ({"arc": -215, "views": 36}, {}, 0.25),
        ({"shapes": TALL}, {}, 0.2),
        ({"offsets": (0, -9)}, {"center": CENTER - 9, "size": SIZE}, 0.3),
    ],
    ids=["whole turn", "short scan", "tall", "offset detector"],
)
def test_the_start_is_fdks_volume_and_the_end_is_better(scan, options, most):
    (y, angles, truth), options = cone_case(**scan), {"cone": CONE, "center": CENTER} | options
    first = fs.imaging.ct(y, angles, callback=lambda at: True, **options)
    result = fs.imaging.ct(y, angles, **options)
    assert (first.status, first.iterations, result.status, result.warnings) == ("stopped", 1, "feasible", ())
    assert error(first.x, truth) < most and error(result.x, truth) < 0.085
    if "shapes" in scan:
        assert max(error(result.x[end], truth[end]) for end in (0, -1)) < 0.2


def test_the_axis_and_the_roll_are_found_and_the_level_is_followed():
    y, angles, _ = cone_case(views=30, offsets=(3, 1.7), roll=0.05)
    result = fs.imaging.ct(y, angles, cone=CONE, level=CENTER + 3)
    assert result.center == pytest.approx(CENTER + 1.7 - 3 * 0.05, abs=0.06) and result.warnings == ()
    assert float(re.search(r"rolled by (\S+) degrees", result.corrections[0])[1]) == pytest.approx(2.86, abs=0.25)
    assert error(result.x[3:], cone_case()[2][:-3]) < 0.09


def test_an_axis_near_one_end_is_not_led_astray():
    y, angles, _ = cone_case(views=48, offsets=(0, -9))
    assert fs.imaging.ct(y, angles, cone=CONE, callback=lambda at: True).center == pytest.approx(CENTER - 9, abs=0.2)


def test_bad_views_and_samples_are_left_out(rng):
    y, angles, truth = cone_case(views=36)
    y[7], y[20], y[:, 11], y[:, 20, 9] = 0, np.roll(y[20], 5, axis=0), np.nan, np.nan
    y.flat[rng.choice(y.size, 30)] += 3
    result = fs.imaging.ct(y, angles, cone=CONE)
    assert [re.search(r"left out: (\d+),", doubt)[1] for doubt in result.warnings] == ["7", "20"]
    assert result.feasible and result.ignored > 2 * SIZE**2 + 34 * SIZE and error(result.x, truth) < 0.085


def test_data_that_no_volume_explains_is_not_passed_in_silence():
    y, angles, _ = cone_case()
    assert "turned the other way" in fs.imaging.ct(y, -angles, cone=CONE, callback=lambda at: True).message
    y, negative = y[:, 12:20], fs.imaging.ct(-y[:, 12:20], angles, cone=CONE, center=CENTER)
    assert negative.status == "stalled" and "are negative" in negative.message
    assert "above the limit" in fs.imaging.ct(y, angles, cone=CONE, center=CENTER, limits=(0, 0.03)).message
    assert fs.imaging.ct(y[:8, 3:5], angles[:8], cone=CONE, center=CENTER - 5, noise=1e-3).status == "stalled"


def test_a_given_noise_level_and_further_sets_are_met():
    (y, angles, _), seen = cone_case(), set()
    mask, noise = np.linalg.norm(np.indices((SIZE,) * 3) - CENTER, axis=0) < 14, 0.8 * usual().noise
    options = {"noise": noise, "sets": [fs.sets.Box(0, 1.0 * mask)], "callback": lambda at: seen.add(at.x.shape)}
    result = fs.imaging.ct(y, angles, cone=CONE, center=CENTER, **options)
    misses = fs.operators.ConeBeam(mask.shape, angles, cone=(SOURCE, SOURCE)) @ result.x - y
    assert result.feasible and np.sqrt(np.mean(misses**2)) <= 1.001 * noise and not result.x[~mask].any()
    assert (seen, len(result.distances)) == ({(SIZE, SIZE)}, 4)


def test_slabs_on_disk_keep_to_the_memory_and_give_the_same_volume():
    y, angles, _ = cone_case(TALL, 12, detector=(64, SIZE))
    options = {"cone": CONE, "center": CENTER, "roll": 0.01}
    with pytest.raises(ValueError, match=r"needs \S+ of memory"):
        fs.imaging.ct(y, angles, memory="1M", **options)
    whole = fs.imaging.ct(y, angles, **options)
    tracemalloc.start()
    result = fs.imaging.ct(y, angles, memory="4M", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 2**20 and error(result.x, whole.x) < 1e-3 and result.passes == whole.passes


def test_a_run_resumes_with_other_slabs_and_refuses_other_data(tmp_path, monkeypatch):
    (y, angles, _), steps = cone_case(), []
    monkeypatch.setattr(job, "pause_after", lambda seconds: 0)
    run = functools.partial(fs.imaging.ct, angles=angles, cone=CONE, center=CENTER, checkpoint=tmp_path)
    assert run(y, callback=lambda at: at.iteration == 8, memory="2M").status == "stopped"
    result = run(y, callback=steps.append)
    assert error(result.x, usual().x) < 1e-3 and (len(steps), result.passes) == (usual().iterations - 6, usual().passes)
    np.testing.assert_array_equal(run(y, callback=lambda at: True).x, result.x)
    for data, options in ((2 * y, {}), (y, {"center": 14}), (y, {"level": 3}), (y, {"roll": 0.01})):
        with pytest.raises(ValueError, match="another problem"):
            run(data, **options)
    assert error(run(y, center=CENTER + 0.005).x, result.x) == 0
    next(tmp_path.glob("volume-*.npz")).unlink()
    with pytest.raises(ValueError, match="has lost"):
        run(y)


@pytest.mark.parametrize("shape", [(1, 6), (2, 7), (9, 1)])
def test_a_detector_of_few_rows_or_bins_serves(shape):
    y, angles, _ = cone_case(BODY, 6, detector=shape)
    result = fs.imaging.ct(y.astype(float), angles, cone=CONE)
    assert result.x.shape == (shape[0], shape[1], shape[1]) and result.x.dtype == float and np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cone": CONE, "fan": CONE}, "only one"),
        ({"cone": CONE[::-1]}, r"cone\[1\]"),
        ({"cone": 50}, "two distances"),
        ({"cone": (5, 10)}, "bin widths"),
        ({"cone": CONE, "prior": "patches"}, "only the prior"),
        ({"cone": CONE, "roll": 2}, "roll"),
        ({"level": 3}, "belong to a cone"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        fs.imaging.ct(*cone_case()[:2], **options)
