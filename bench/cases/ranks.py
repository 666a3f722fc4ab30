"""One against two single-threaded MPI ranks on the sparse CT problem."""

import json
import os
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np

import feasibly as fs
from bench.harness import THREADS, Row, check, mpiexec, ms
from bench.problems import ct_slabs, matrix_oracle


def _on_each_rank(size: int, views: int) -> None:
    from mpi4py.MPI import COMM_WORLD as comm

    A, lower, upper = ct_slabs(size, views, 0.01, np.float32)
    x0, rows = np.zeros(size * size, np.float32), np.flatnonzero(np.arange(len(lower)) // size % comm.size == comm.rank)
    fs.solve([fs.sets.Slabs(A[:size], lower[:size], upper[:size])], x0, max_iter=2)  # loads the kernels
    tracemalloc.start()
    slabs = [fs.sets.Slabs(A[rows], lower[rows], upper[rows])]
    fs.solve(slabs, x0, max_iter=0, comm=comm)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    times = []
    for _ in range(5):
        comm.Barrier()
        began = time.perf_counter()
        result = fs.solve(slabs, x0, tol=1e-3, comm=comm)
        times.append(time.perf_counter() - began)
    if comm.rank == 0:
        check(matrix_oracle(A, lower, upper)(result.x)[2] <= 1.01e-3, "the point is not within the tolerance")
        print(json.dumps([statistics.median(times), held]))


def measure(quick: bool) -> Iterator[Row]:
    launcher = mpiexec()
    if launcher is None:
        print("skipped: there is no mpiexec", file=sys.stderr)
        return
    env = os.environ | dict.fromkeys(THREADS, "1")
    command = [sys.executable, "-m", __name__, *(("32", "12") if quick else ("256", "180"))]
    runs = [
        [json.loads(subprocess.check_output([launcher, "-n", n, *command], env=env)) for n in "12"]
        for _ in range(1 if quick else 7)
    ]
    (one, whole), (two, half) = np.median(runs, axis=0)
    work = "Sparse CT to 1e-3 on two MPI ranks"
    yield Row(work, "times faster than one rank", one / two, at_least=1.6, detail=f"{ms(two)} against {ms(one)}")
    yield Row(
        work, "a rank's share of the memory", half / whole, detail=f"{half / 2**20:.0f} MiB against {whole / 2**20:.0f}"
    )


if __name__ == "__main__":
    _on_each_rank(*map(int, sys.argv[1:]))
