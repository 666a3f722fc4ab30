"""Volumes in slabs, against their true phantoms and against slices that are solved alone."""

import re
import tracemalloc

import h5py
import numpy as np
import pytest

import feasibly as fs
from bench import solids
from feasibly.engine.archive import Archive
from feasibly.imaging.ct import slabs

SIZE, CENTER = 40, 19.5


def volume(slices, views=10, *, seed=1, photons=3e3, lean=0.0, size=SIZE):
    specimen, angles = solids.specimen(seed, slices / size), np.arange(views) * np.pi / views
    y, scale = solids.noisy(solids.scan(specimen, size, slices, angles, lean=lean), photons)
    return y, angles, scale * solids.draw(specimen, size, slices)


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def alone(y, angles, **options):
    return np.stack([fs.imaging.ct(own, angles, **options).x for own in y.swapaxes(0, 1)])


def test_neighbours_lower_the_error_and_each_slices_figures_hold(on):
    y, angles, truth = volume(12, photons=1e3)
    result = fs.imaging.ct(on(y), angles, center=CENTER)
    x = on.get(result.x)
    assert (result.status, result.warnings, x.dtype) == ("feasible", (), np.float32)
    assert error(x, truth) < 0.88 * error(alone(y, angles, center=CENTER), truth)
    assert np.all(
        np.sqrt(np.mean((fs.operators.XRay(x.shape, angles) @ x - y) ** 2, axis=(0, 2))) < 1.001 * result.noise
    )


def test_slabs_leave_no_seam(monkeypatch):
    y, angles, truth = volume(26)
    whole = fs.imaging.ct(y, angles, center=CENTER).x
    monkeypatch.setattr(slabs, "_DEEPEST", 13)
    result = fs.imaging.ct(y, angles, center=CENTER)
    assert 0 < max(map(error, result.x, whole)) < 0.2 * error(whole, truth)
    steps, usual = (np.linalg.norm(np.diff(x, axis=0), axis=(1, 2)) for x in (result.x, whole))
    np.testing.assert_allclose(steps, usual, rtol=0.08)
    misfits = np.sqrt(np.mean((fs.operators.XRay(whole.shape, angles) @ result.x - y) ** 2, axis=(0, 2)))
    slopes = np.hypot(np.diff(result.x, axis=1, append=result.x[:, -1:]), np.diff(result.x, append=result.x[..., -1:]))
    assert np.all(misfits < 1.001 * result.noise)
    np.testing.assert_allclose(slopes.sum(axis=(1, 2)), result.bound, rtol=1e-4)


def test_unrelated_slices_are_not_blended():
    y = np.concatenate([volume(1, seed=seed)[0] * (1 + seed % 2) for seed in range(4)], axis=1)
    angles = np.arange(10) * np.pi / 10
    np.testing.assert_array_equal(fs.imaging.ct(y, angles, center=CENTER).x, alone(y, angles, center=CENTER))


def test_sets_and_the_callback_see_one_slice():
    (y, angles, _), shapes = volume(3), set()
    assert fs.imaging.ct(y, angles, center=CENTER, callback=lambda at: shapes.add(at.x.shape)).feasible
    assert shapes == {(SIZE, SIZE)}
    mask = np.hypot(*np.indices((SIZE, SIZE)) - CENTER) < 19
    assert not fs.imaging.ct(y, angles, center=CENTER, sets=[fs.sets.Box(0, 1.0 * mask)]).x[:, ~mask].any()


def test_each_slice_keeps_its_own_faults(on):
    y, angles, truth = volume(7, 36, photons=3e4, size=48)
    clean, random = fs.imaging.ct(y, angles, center=23.5).x, np.random.default_rng(0)
    y[:, 1] += random.normal(0, 0.03, 48)
    y[:, 2] += random.normal(0, 0.05, (36, 1))
    y[:, 4], y[5, 5] = np.nan, 0
    result = fs.imaging.ct(on(y), angles, center=23.5)
    assert result.ignored >= 37 * 48 and len(result.warnings) == 1 and "filled in" in result.corrections[-1]
    errors, usual = (np.array([*map(error, x, truth)]) for x in (on.get(result.x), clean))
    assert np.all(errors < usual * [1.1, 1.3, 1.1, 1.1, 2, 1.1, 1.1])


def test_a_leaning_axis_is_followed_within_a_slab():
    y, angles, truth = volume(12, 40, photons=1e5, lean=0.2)
    result = fs.imaging.ct(y, angles)
    assert "leans by 0.2" in result.corrections[0]
    assert max(map(error, result.x, truth)) < 0.09


def test_a_whole_turn_with_the_axis_near_one_end_sees_twice_as_wide():
    specimen, angles = solids.specimen(2, 0.1), np.arange(60) * np.pi / 30
    y, scale = solids.noisy(solids.scan(specimen, 48, 3, angles)[..., 20:], 1e5)
    truth = scale * solids.draw(specimen, 48, 3)
    for given, expected in ((y, truth), (y[:, 1], truth[1])):
        assert error(fs.imaging.ct(given, angles, center=3.5, size=48).x, expected) < 0.09


def test_a_given_noise_level_is_met_by_every_slice():
    y, angles, _ = volume(4, photons=1e8)
    y += np.random.default_rng(0).normal(0, 0.02, y.shape).astype("f")
    result = fs.imaging.ct(y, angles, center=CENTER, noise=0.02)
    misses = fs.operators.XRay(result.x.shape, angles) @ result.x - y
    assert result.feasible and np.sqrt(np.mean(misses**2, axis=(0, 2))).max() < 0.02001


def test_a_volume_resumes_within_a_slab_and_keeps_its_slabs(tmp_path, monkeypatch):
    y, angles, _ = volume(16)
    monkeypatch.setattr(Archive, "is_due", lambda self: True)
    steps = []

    def run(stop=None, **options):
        steps.clear()
        return fs.imaging.ct(y, angles, callback=lambda at: steps.append(0) or len(steps) == stop, **options)

    with monkeypatch.context() as patch:
        patch.setattr(slabs, "_DEEPEST", 12)
        whole, needed = run(center=CENTER), len(steps)
        assert run(needed - 7, center=CENTER, checkpoint=tmp_path).status == "stopped"
    np.testing.assert_array_equal(run(center=CENTER, checkpoint=tmp_path).x, whole.x)
    assert len(steps) == 9
    with pytest.raises(ValueError, match="another problem"):
        run(center=18, checkpoint=tmp_path)


def test_a_folder_of_slices_goes_on_slice_by_slice(tmp_path):
    y, angles, _ = volume(3)
    fs.imaging.ct(y[:, 0], angles, center=CENTER, checkpoint=tmp_path / "slice-00000.npz")
    resumed = fs.imaging.ct(y, angles, center=CENTER, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.x, alone(y, angles, center=CENTER))


def test_memory_is_kept_to_or_the_need_is_named(tmp_path):
    y, angles, truth = volume(20, 12, size=80)
    with pytest.raises(ValueError, match=r"needs \S+ of memory, and only 100K is allowed"):
        fs.imaging.ct(y, angles, memory="100K")
    scant = fs.imaging.ct(y[:, :12], angles, center=39.5, memory="2M")
    assert isinstance(scant.x, np.ndarray) and error(scant.x, truth[:12]) < 0.15
    needed = re.search(r"give it ([\d.]+)M", scant.warnings[0])[1]
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["y"] = y
        tracemalloc.start()
        result = fs.imaging.ct(file["y"], angles, center=39.5, memory=f"{needed}M")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert result.warnings == () and peak < float(needed) * 2**20
    assert error(result.x[:12], truth[:12]) < error(scant.x, truth[:12])
