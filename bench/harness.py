"""Timing contenders side by side."""

import dataclasses
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import feasibly as fs

THREADS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@dataclasses.dataclass
class Row:
    """One measured figure, and the target that it is held to."""

    work: str
    figure: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""
    first_calls: dict[str, float] = dataclasses.field(default_factory=dict)  # with compiling, in seconds

    def verdict(self) -> str:
        if self.at_least is None and self.at_most is None:
            return ""
        met = self.value >= self.at_least if self.at_least is not None else self.value <= self.at_most
        return f"{'≥' if self.at_most is None else '≤'} {self.at_least or self.at_most:g}: {'met' if met else 'missed'}"


class Race:
    """The median seconds of each contender, taken in turns after a first call that is timed apart."""

    def __init__(self, contenders: dict[str, Callable[[], Any]], rounds: int) -> None:
        self.answers, self.first_calls = {}, {}
        for name, contender in contenders.items():
            self.answers[name], self.first_calls[name] = timed(contender)
        times = [[timed(contender)[1] for contender in contenders.values()] for _ in range(rounds)]
        self.seconds = dict(zip(contenders, map(statistics.median, zip(*times, strict=True)), strict=True))

    def __getitem__(self, name: str) -> float:
        return self.seconds[name]

    def each_step(self, name: str, steps: int) -> float:
        """The time of one step of a contender made by `stepping`."""
        return max(self[name] - self[name + ", start"], 1e-9) / steps


def stepping(name: str, steps: int, sets: Any, x0: Any, **options: Any) -> dict[str, Callable[[], Any]]:
    """Two contenders whose difference is `steps` iterations, free of the cost of starting a solve."""

    def run(count: int) -> fs.Result:
        result = fs.solve(sets, x0, max_iter=count, tol=0, **options)
        check(result.iterations == count, f"{name} ended early")
        return result

    return {name: lambda: run(steps + 1), name + ", start": lambda: run(1)}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    answer = work()
    array = getattr(answer, "x", answer)
    if hasattr(array, "block_until_ready"):
        array.block_until_ready()
    elif hasattr(getattr(array, "device", None), "synchronize"):
        array.device.synchronize()
    return answer, time.perf_counter() - began


def mpiexec() -> str | None:
    return shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def command(*arguments: Any, ranks: int = 0) -> tuple[float, float]:
    """Run `feasibly`, alone or as so many ranks of one thread. Returns its seconds, and a process's peak MiB."""
    began = time.perf_counter()
    # A child inherits its parent's peak, so a small process stands between. It hands on the launcher's descriptors.
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, close_fds=False); "
        "sys.stdout.write(f'{resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss} ')"
    )
    line = [sys.executable, "-c", script, sys.executable, "-m", "feasibly", *map(str, arguments), "--quiet"]
    launch, env = ([mpiexec(), "-n", str(ranks)], os.environ | dict.fromkeys(THREADS, "1")) if ranks else ([], None)
    peak = max(map(int, subprocess.check_output([*launch, *line], env=env).split()))
    return time.perf_counter() - began, peak / (2**20 if sys.platform == "darwin" else 2**10)


def on_host(array: Any) -> np.ndarray:
    return array.get() if hasattr(array, "get") else np.asarray(array)


def check(ok: Any, problem: str) -> None:
    if not ok:
        raise AssertionError(problem)


def check_close(found: Any, expected: Any, share: float, what: str) -> None:
    difference = np.linalg.norm(on_host(found).ravel() - np.ravel(expected)) / np.linalg.norm(expected)
    check(difference <= share, f"{what}: the answers differ by {difference:.2g}")


def backends() -> dict[str, str | None]:
    """Each backend, with the reason if it does not work."""
    found: dict[str, str | None] = {}
    for name in ("numpy", "jax", "cupy"):
        try:
            fs.solve([fs.sets.Box(0, 1)], [0], backend=name)
            found[name] = None
        except fs.BackendError as error:
            found[name] = str(error)
    return found


def ms(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"
