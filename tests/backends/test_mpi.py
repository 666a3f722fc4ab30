"""Ranks agree with one process, and end together."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cone_cases import CONE, TALL, cone_case, error

import feasibly as fs
from feasibly.backends import launcher
from feasibly.backends.mpi import launched_communicator
from feasibly.imaging.phantom import scan_ellipses

ANGLES = np.arange(12) * np.pi / 12
STACK = scan_ellipses(24, ANGLES[:, None], np.arange(24) - 12.0)[:, None] * np.linspace(0.05, 0.1, 40)[:, None]


def launch(ranks, folder, *arguments):
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if mpiexec is None:
        pytest.skip("there is no mpiexec")
    command = [mpiexec, "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=400)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_solves(tmp_path, ranks):
    done = launch(ranks, tmp_path, "-m", "mpi4py", Path(__file__).with_name("mpi_scenarios.py"), tmp_path)
    assert (done.returncode, done.stdout.count("all done")) == (0, ranks), done.stderr


def test_ranks_share_a_volumes_slabs(tmp_path, ranks=3):
    np.save(tmp_path / "scan.npy", STACK)
    line = ["-m", "feasibly", "ct", "scan.npy", "--angles", "0:180", "-o", "volume.npy", "--checkpoint", "saved"]
    done = launch(ranks, tmp_path, *line)
    assert (done.returncode, done.stdout.count("Wrote")) == (0, 1), done.stderr
    volume = np.load(tmp_path / "volume.npy")
    np.testing.assert_allclose(volume, fs.imaging.ct(STACK.astype("f"), ANGLES).x, atol=2e-3)

    (tmp_path / "saved" / "slab-00017-23.npz").write_bytes(b"damaged")  # only rank 1 reads it
    done = launch(ranks, tmp_path, *line)
    assert (done.returncode, done.stderr.count("damaged"), "Traceback" in done.stderr) == (2, ranks, False)
    np.testing.assert_array_equal(np.load(tmp_path / "volume.npy"), volume)


def test_ranks_split_a_cone_beams_volume_and_resume_after_a_kill(tmp_path):
    y, angles, _ = cone_case(TALL, detector=(31, 32), roll=0.02, offsets=(4, 0))
    np.save(tmp_path / "scan.npy", y)
    options = f"scan.npy --angles 0:360 --cone 32,64,1 --level 19 --center 15.4 --roll {np.degrees(0.02)} -o volume.npy"
    line, whole = ["ct", *options.split()], fs.imaging.ct(y, angles, cone=CONE, level=19, center=15.4, roll=0.02)
    # The last rank dies in its third save, when the others have written their files of that turn.
    script = """if True:
        import os, feasibly.cli, feasibly.imaging.partition.distributed.checkpoint as job
        job.pause_after, write = lambda seconds: 0, job.CheckpointOfPieces._write
        job.CheckpointOfPieces._write = lambda self, turn, large: (
            os.kill(os.getpid(), 9) if (turn, self.slicing.rank) == (3, 2) else write(self, turn, large)
        )
        feasibly.cli.main()
    """
    assert launch(3, tmp_path, "-c", script, *line, "--checkpoint", "saved").returncode
    assert np.load(tmp_path / "saved/volume.npz")["turn"] == 2 and not (tmp_path / "volume.npy").exists()
    done = launch(2, tmp_path, "-m", "feasibly", *line, "--checkpoint", "saved", "--json")
    assert (done.returncode, json.loads(done.stdout)["passes"]) == (0, whole.passes), done.stderr
    assert error(np.load(tmp_path / "volume.npy"), whole.x) < 1e-3


@pytest.mark.thorough
def test_ranks_share_a_pictures_tiles(tmp_path):
    stack = np.random.default_rng(0).normal(1, 0.1, (40, 128, 128)).astype("f")
    np.save(tmp_path / "stack.npy", stack)
    # The checkpoint's tiles are those that a smaller memory would have cut.
    tiled = fs.imaging.denoise(stack, memory="34M", checkpoint=tmp_path / "saved")
    first, *others = sorted((tmp_path / "saved").iterdir())
    for path in others:
        path.unlink()
    line = ["denoise", "stack.npy", "-o", "out.npy", "--checkpoint", "saved", "--memory", "1G"]
    done = launch(2, tmp_path, "-m", "feasibly", *line)
    assert (done.returncode, done.stdout.count("Wrote")) == (0, 1), done.stderr
    assert sorted((tmp_path / "saved").iterdir()) == [first, *others] and len(others) > 1
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), tiled.x, atol=0.02)


def test_slurms_tasks_are_one_communicator_only_under_pmix(monkeypatch):
    for name, value in {"NTASKS": 11, "STEP_TASKS_PER_NODE": "4(x2),3", "NODEID": 2, "LOCALID": 1}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert (launcher.ranks(), launcher.ranks_on_node(), launcher.rank_on_node()) == (1, 1, 0)
    monkeypatch.setenv("PMIX_RANK", "9")
    assert (launcher.ranks(), launcher.ranks_on_node(), launcher.rank_on_node()) == (11, 3, 1)


@pytest.mark.parametrize("joined", [1, 4])
def test_tasks_that_mpi_does_not_join_are_refused(monkeypatch, joined):
    world = SimpleNamespace(Get_size=lambda: joined, Get_rank=lambda: 0, Allreduce=None, allgather=None)
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=SimpleNamespace(COMM_WORLD=world)))
    monkeypatch.setenv("PMIX_RANK", "0")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    if joined == 4:
        assert launched_communicator().size == 4
    else:
        with pytest.raises(fs.BackendError, match="4 processes were launched, but MPI joins 1"):
            launched_communicator()
