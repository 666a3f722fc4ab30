"""Time and memory as problems grow."""

import itertools
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

import feasibly as fs
from bench.cases.deblur_step import deblurring
from bench.harness import Race, Row, check_close, ms, stepping
from bench.problems import matrix_oracle

STEPS = 6


def _peak(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _images(quick: bool) -> Iterator[Row]:
    sides = (64, 208) if quick else (256, 512, 816, 1296, 2048, 4096)
    for psf in ("disk:4", "disk:12"):
        problems = {side: deblurring(side, psf) for side in sides}
        contenders = {
            name: run for side in sides for name, run in stepping(str(side), STEPS, *problems[side][:2]).items()
        }
        race = Race(contenders, 1 if quick else 3)
        problems[sides[-1]][2](race.answers[str(sides[-1])])
        times = {side: race.each_step(str(side), STEPS) for side in sides}
        small, large = next(
            (a, b) for a, b in itertools.product(sides, sides[::-1]) if b == sides[-1] and 9 < (b / a) ** 2 < 11
        )
        detail = "ns a pixel: " + ", ".join(
            f"{1e9 * seconds / side**2:.0f} at {side}²" for side, seconds in times.items()
        )
        yield Row(
            f"Deblurring {large}² and {small}², `{psf}`",
            "time of an iteration, for ten times the pixels",
            times[large] / times[small],
            None,
            13,
            detail,
        )
        peaks = {
            side: _peak(
                lambda y=problems[side][1], psf=psf: fs.imaging.deblur(y, psf, callback=lambda at: at.iteration >= 25)
            )
            / (4 * side**2)
            for side in (sides[1], sides[-1])
        }
        detail = f"{peaks[sides[1]]:.0f} at {sides[1]}²"
        yield Row(
            f"`deblur` of {sides[-1]}², `{psf}`",
            "peak allocation over the image's bytes",
            peaks[sides[-1]],
            None,
            30,
            detail,
        )


def _slabs(quick: bool) -> Iterator[Row]:
    random, figures = np.random.default_rng(0), {}
    for count in 10 ** np.arange(3, 5 if quick else 8):
        columns = np.sort(random.integers(0, 1250, (count, 8), np.int32) + 1250 * np.arange(8, dtype=np.int32))
        entries = (
            random.standard_normal(8 * count, np.float32),
            columns.ravel(),
            8 * np.arange(count + 1, dtype=np.int32),
        )
        A, x0 = scipy.sparse.csr_array(entries, shape=(count, 10_000)), random.standard_normal(10_000, np.float32)
        slabs, method = [fs.sets.Slabs(A, 0, 0.01)], fs.methods.Parallel()
        memory = _peak(lambda s=slabs, x=x0, m=method: fs.solve(s, x, method=m, max_iter=2)) if figures else 0
        race = Race(stepping("ours", STEPS, slabs, x0, method=method), 1 if quick else 3)
        d, s, _ = matrix_oracle(A.astype(float), 0, 0.01)(x0.astype(float))
        check_close(race.answers["ours, start"].x, x0 + s / (d @ d) * d, 1e-3, f"{count} slabs")
        figures[count] = race.each_step("ours", STEPS), memory / count
    *_, before, last = figures
    detail = ", ".join(f"{ms(seconds)} for {count:,}" for count, (seconds, _) in figures.items())
    work = f"{last:,} sparse slabs of 8 entries"
    yield Row(work, "time of a pass, for ten times the sets", figures[last][0] / figures[before][0], None, 13, detail)
    yield Row(
        work, "bytes a set, beyond the matrix", figures[last][1], detail=f"{figures[before][1]:.0f} for {before:,}"
    )


def measure(quick: bool) -> Iterator[Row]:
    yield from _images(quick)
    yield from _slabs(quick)
