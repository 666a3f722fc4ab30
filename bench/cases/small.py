"""Where overhead is all: Table 1, importing, and the demo."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from suppy.projections import BallProjection, SequentialProjection

import feasibly as fs
from bench.harness import Race, Row, check, ms
from bench.problems import DISK_CENTERS, TABLE_1_STARTS, disk_distances

TOL = 1e-6


def _suppy(start: Any) -> np.ndarray:
    sweep = SequentialProjection([BallProjection(center, 1.0) for center in DISK_CENTERS])
    x = np.array(start, float)
    while disk_distances(x).max() > TOL:  # cheaper than its own stopping test
        x = sweep.project(x)
    return x


def _ours(start: Any) -> np.ndarray:
    return fs.solve([fs.sets.Balls(DISK_CENTERS, 1)], start, tol=TOL).x


def measure(quick: bool) -> Iterator[Row]:
    rounds = 1 if quick else 9
    for work, starts, target in (
        ("all eight starts", TABLE_1_STARTS, 3),
        ("a start that one sweep solves", TABLE_1_STARTS[:1], 1),
    ):
        race = Race(
            {"ours": lambda s=starts: list(map(_ours, s)), "suppy": lambda s=starts: list(map(_suppy, s))}, rounds
        )
        check(all(disk_distances(x).max() <= TOL for x in race.answers["ours"]), "a point is outside the disks")
        detail = f"{ms(race['ours'] / len(starts))} a solve against {ms(race['suppy'] / len(starts))}"
        yield Row(
            f"Table 1 to 1e-6, {work}", "times faster than SupPy", race["suppy"] / race["ours"], target, None, detail
        )

    def python(*arguments: str) -> Any:
        return lambda: subprocess.run([sys.executable, *arguments], check=True)

    race = Race({name: python("-c", f"import {name}") for name in ("feasibly", "scipy.sparse")}, rounds)
    detail = f"{ms(race['feasibly'])} against {ms(race['scipy.sparse'])}"
    yield Row(
        "`import feasibly`", "time over `import scipy.sparse`", race["feasibly"] / race["scipy.sparse"], None, 2, detail
    )
    with tempfile.TemporaryDirectory() as folder:
        race = Race({"demo": python("-m", "feasibly", "demo", "-q", "-o", f"{folder}/demo.png")}, 1 if quick else 3)
    yield Row("`feasibly demo`, warm cache", "seconds", race["demo"], at_most=60, first_calls=race.first_calls)
