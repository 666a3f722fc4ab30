"""A run that is stopped or killed goes on to the same answer."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import feasibly as fs
from bench.problems import DISK_CENTERS, thin_slabs
from feasibly import methods as m
from feasibly.imaging.phantom import scan_ellipses

FIXTURES = Path(__file__).parents[1] / "fixtures"
ANGLES = np.arange(12) * np.pi / 12
SINOGRAM = scan_ellipses(24, ANGLES[:, None], np.arange(24) - 11.5)
METHODS = [None, m.NonMonotone(), m.CutMemory(long_step=m.NonMonotone()), m.Randomized(seed=3), m.Blocks(count=2)]


def corridor(**options):
    return fs.solve(
        [fs.sets.Slabs(*thin_slabs(1, 20, 60))], options.pop("x0", np.zeros(20)), **{"max_iter": 40} | options
    )


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_stopped_run_resumes_to_the_same_answer(tmp_path, method):
    whole, path, seen = corridor(method=method), tmp_path / "run.npz", []
    assert corridor(method=method, checkpoint=path, callback=lambda at: at.iteration == 13).status == "stopped"
    resumed = corridor(method=method, checkpoint=path, callback=lambda at: seen.append(at.iteration))
    assert seen[0] == 14
    for result in (resumed, corridor(method=method, checkpoint=path)):
        assert (result.status, result.iterations, result.passes) == (whole.status, whole.iterations, whole.passes)
        np.testing.assert_array_equal(result.x, whole.x)
        np.testing.assert_array_equal(result.history, whole.history)


def test_a_run_may_go_on_with_more_iterations_and_on_another_backend(tmp_path, everywhere):
    assert corridor(checkpoint=tmp_path / "run.npz", max_iter=5).status == "max_iter"
    slabs, x0 = fs.sets.Slabs(*map(everywhere, thin_slabs(1, 20, 60))), everywhere(np.zeros(20))
    resumed = fs.solve([slabs], x0, checkpoint=tmp_path / "run.npz", max_iter=8)
    np.testing.assert_allclose(everywhere.get(resumed.x), corridor(max_iter=8).x, rtol=1e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("moment", ["np.savez", "os.fsync", "os.replace", "feasibly.engine.driver.Driver._observe"])
def test_a_run_killed_even_while_saving_resumes_to_the_same_answer(tmp_path, moment):
    script = f"""if True:
        import os, signal, numpy as np, feasibly, feasibly.engine.archive
        from test_checkpoints import corridor
        feasibly.engine.archive.Archive.is_due = lambda self: True
        original, calls = {moment}, []
        def dying(*args, **kwargs):
            calls.append(0)
            if len(calls) == 9:
                if {moment == "np.savez"}:
                    args[0].write(b"PK half a file"), args[0].flush()
                os.kill(os.getpid(), signal.SIGKILL)
            return original(*args, **kwargs)
        {moment} = dying
        corridor(checkpoint={str(tmp_path / "run.npz")!r}, callback=id)
    """
    setup = f"import sys; sys.path[:0] = {[str(Path(__file__).parent), str(FIXTURES.parent.parent)]}\n"
    assert subprocess.run([sys.executable, "-c", setup + script]).returncode == -9
    seen = []
    resumed = corridor(checkpoint=tmp_path / "run.npz", callback=lambda at: seen.append(at.iteration))
    assert seen[0] >= 8
    np.testing.assert_array_equal(resumed.x, corridor().x)
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


def test_another_problems_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"

    def run(radius=1.0, far=9.0, x0=(3, 4), shrink=1.0, **options):
        own = fs.sets.Projection(lambda x: np.minimum(x, shrink * 0.01))
        return fs.solve(
            [fs.sets.Balls(DISK_CENTERS, radius), fs.sets.Box(-far, far), own],
            x0,
            checkpoint=path,
            max_iter=2,
            **options,
        )

    run()
    saved = path.read_bytes()
    for change in (
        {"radius": 1.01},
        {"far": 10.0},
        {"x0": (3, 5)},
        {"shrink": -5},
        {"method": m.Parallel()},
        {"weights": [1, 2, 3]},
    ):
        with pytest.raises(ValueError, match="another problem"):
            run(**change)
    assert path.read_bytes() == saved


def test_a_damaged_checkpoint_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    expected = corridor(checkpoint=path, max_iter=3).x
    whole, refused = path.read_bytes(), 0
    flips = (whole[:k] + bytes([whole[k] ^ 0x55]) + whole[k + 1 :] for k in range(0, len(whole), 331))
    for damaged in (b"", whole[: len(whole) // 2], *flips):
        path.write_bytes(damaged)
        try:
            np.testing.assert_array_equal(corridor(checkpoint=path, max_iter=3).x, expected)  # the byte was padding
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused > 0.8 * len(whole) / 331


def test_a_pickle_and_a_later_version_are_refused(tmp_path):
    path = tmp_path / "run.npz"
    for version, cause in ((np.array([print], object), "damaged"), (2, "upgrade")):
        np.savez(path, version=version, kind="solve", fingerprint="")
        with pytest.raises(ValueError, match=cause):
            corridor(checkpoint=path)


def wedge(**options):
    slabs = fs.sets.Slabs([[1, 0, 0.125], [1, 0.0625, 0], [1, 0, 0]], [1, 2, 3], [1.5, 2.5, 3.5])
    return fs.solve([slabs, fs.sets.Box(-99, 99)], [0, 0, 0], **options)


def checkerboard(**options):
    rows, columns = np.ogrid[:24, :24]
    return fs.imaging.denoise(
        8 * ((rows // 8 + columns // 8) % 2) + (rows * 7 + columns * columns * 3) % 5 / 4, **options
    )


STORED = {
    "default": wedge,
    "cut-memory": lambda **options: wedge(method=m.CutMemory(depth=3, long_step=m.NonMonotone()), **options),
    "recipe": checkerboard,
    "nearest": lambda **options: fs.project([fs.sets.Balls(DISK_CENTERS, 1), fs.sets.Box(-9, 9)], [3, 4], **options),
    "superiorized": lambda **options: wedge(method=m.Superiorized(np.sum, np.ones_like, step=0.01), **options),
    "blocks": lambda **options: wedge(method=m.Blocks(count=2, long_step=m.NonMonotone()), tol=0.01, **options),
    "semidefinite": lambda **options: fs.solve(
        [fs.sets.PositiveSemidefinite(), fs.sets.KnownValues(np.eye(3), 1)],
        3 * np.tri(3),
        method=m.Cyclic(),
        tol=1e-9,
        **options,
    ),
}


@pytest.mark.parametrize("name", STORED)
def test_version_1_files_still_resume(tmp_path, name):
    path, seen = shutil.copy(FIXTURES / f"{name}-v1.npz", tmp_path), []
    resumed = STORED[name](checkpoint=path, callback=lambda at: seen.append(at.iteration))
    assert resumed.feasible
    assert seen[0] > 2
    np.testing.assert_allclose(resumed.x, STORED[name]().x, atol=0.05)


def test_a_stack_of_unlike_slices_resumes_at_the_first_unfinished_slice(tmp_path):
    stack = np.stack([SINOGRAM, 4 * SINOGRAM, SINOGRAM / 4], axis=1)
    whole, steps = fs.imaging.ct(stack, ANGLES), []
    first = fs.imaging.ct(stack[:, 0], ANGLES, center=whole.center).iterations
    stopped = fs.imaging.ct(
        stack, ANGLES, checkpoint=tmp_path, callback=lambda at: steps.append(0) or len(steps) == first + 8
    )
    assert stopped.status == "stopped"
    steps.clear()
    resumed = fs.imaging.ct(stack, ANGLES, checkpoint=tmp_path, callback=lambda at: steps.append(0))
    assert len(steps) < whole.iterations - first
    np.testing.assert_array_equal(resumed.x, whole.x)
    with pytest.raises(ValueError, match="another problem"):
        fs.imaging.ct(stack, ANGLES, center=10, checkpoint=tmp_path)
