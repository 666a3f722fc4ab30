"""What test_mpi.py has each rank run."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py.MPI import COMM_WORLD as comm

import feasibly as fs
from feasibly import methods as m
from feasibly.backends import mpi

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(40, 12))
B = A @ RANDOM.random(12)
WEIGHTS, X0, LAST = RANDOM.uniform(1, 9, 40), np.full(12, 3.0), comm.rank == comm.size - 1
# Uneven, and with three ranks the second has nothing.
OWN = slice(*{1: [0, 40], 2: [0, 7, 40], 3: [0, 29, 29, 40]}[comm.size][comm.rank : comm.rank + 2])


def slabs(rows):
    return [fs.sets.Slabs(A[rows], B[rows] - 0.01, B[rows] + 0.01)] if len(B[rows]) else []


def own_sets():
    return slabs(OWN) + [fs.sets.Box(0, 1)] * LAST


def agree():
    for method in (None, m.LeastSquares(), m.Parallel(), m.NonMonotone(), m.CutMemory(), m.Cimmino(relaxation=1.9)):
        alone = fs.solve([*slabs(slice(None)), fs.sets.Box(0, 1)], X0, method=method, weights=[*WEIGHTS, 2], tol=1e-4)
        weights = [*WEIGHTS[OWN], *[2] * LAST]
        spread = fs.solve(own_sets(), X0, method=method, weights=weights, tol=1e-4, comm=comm)
        assert (spread.status, spread.iterations) == ("feasible", alone.iterations), method
        np.testing.assert_allclose(spread.x, alone.x, atol=1e-7)
        np.testing.assert_allclose(spread.history.proximity[:5], alone.history.proximity[:5])
        assert len(set(comm.allgather(spread.x.tobytes()))) == 1
    apart = fs.solve([fs.sets.Ball(1, center=[4 * comm.rank, 0])], [5, 7], comm=comm)
    assert apart.status == ("infeasible" if comm.size > 1 else "feasible")
    if comm.size > 1:
        assert sum(comm.allgather(apart.certificate.limits.sum())) < 0
        np.testing.assert_allclose(sum(comm.allgather(sum(apart.certificate.normals))), 0, atol=1e-12)


def scale_together():
    units = 10.0 ** np.linspace(-6, 6, 12)
    sets = [fs.sets.Hyperplanes(A[OWN] / units, B[OWN])] if len(B[OWN]) else []
    result = fs.solve(sets + [fs.sets.Box(0, None)] * LAST, 0 * X0, comm=comm, max_iter=200)
    assert result.feasible
    np.testing.assert_allclose(A @ (result.x / units), B, atol=1e-10)
    assert len(set(comm.allgather(result.x.tobytes()))) == 1


def count_collectives():
    calls = []

    class Counting:
        def __getattr__(self, name):
            return lambda *args: calls.append(name) or getattr(comm, name)(*args)

    def made(steps):
        calls.clear()
        fs.solve(own_sets(), X0, max_iter=steps, comm=Counting())
        return np.array([calls.count("Allreduce"), calls.count("Allgather"), len(calls)])

    assert list(made(5) - made(2)) == [3, 3, 6]


def collect_in_pieces():
    mpi._MOST_BYTES = 100
    work = None if comm.rank == 1 else (np.arange(90, dtype="f").reshape(9, 10).T + comm.rank, {"rank": comm.rank})
    gathered = list(mpi.Communicator(comm).collect(work))
    assert [notes["rank"] for _, notes in gathered] == ([] if comm.rank else [0, 2][: 1 + (comm.size > 2)])
    for array, notes in gathered:
        np.testing.assert_array_equal(array, np.arange(90).reshape(9, 10).T + notes["rank"])


def fail_together():
    calls = []

    def failing(argument):
        calls.append(0)
        if LAST and len(calls) == 3:
            raise KeyError("the third call")
        return argument

    failures = [
        (own_sets(), {"x0": X0 * (np.nan if LAST else 1)}, "x0 is NaN"),
        (own_sets() + [fs.sets.Box([0, 0], 1)] * LAST, {}, "lower has shape"),
        ([*own_sets(), fs.sets.Projection(failing)], {}, "the third call"),
        (own_sets(), {"callback": failing}, "the third call"),
        (own_sets(), {"callback": failing, "max_iter": 3}, "the third call"),
        (own_sets(), {"method": m.Cyclic()}, "Cyclic cannot be spread"),
        (own_sets(), {"checkpoint": Path(sys.argv[1]) / "missing" / "run.npz"}, "folder that exists"),
        ([], {}, "empty on every rank"),
        *[
            (own_sets(), options, "another x0")
            for options in ({"x0": X0 + comm.rank}, {"max_iter": 5 + comm.rank})
            if comm.size > 1
        ],
    ]
    for sets, options, message in failures:
        calls.clear()
        with pytest.raises(Exception, match=message):
            fs.solve(sets, **{"x0": X0, "comm": comm} | options)


def stop_and_resume():
    path = Path(sys.argv[1]) / "run.npz"
    stopped = fs.solve(own_sets(), X0, comm=comm, checkpoint=path, callback=lambda at: LAST and at.iteration == 3)
    assert set(comm.allgather((str(stopped.status), stopped.iterations))) == {("stopped", 4)}
    resumed = fs.solve(own_sets(), X0, comm=comm, checkpoint=path)
    # Where tiny arrays lie in memory can decide whether a loop is vectorised, and so the last bit of its sum.
    np.testing.assert_allclose(resumed.x, fs.solve(own_sets(), X0, comm=comm).x, rtol=1e-13)


if __name__ == "__main__":
    for scenario in (agree, scale_together, count_collectives, collect_in_pieces, fail_together, stop_and_resume):
        scenario()
    print("all done")
