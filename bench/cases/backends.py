"""A pass on each backend that works, against the NumPy path."""

from collections.abc import Iterator

import numpy as np

import feasibly as fs
from bench.cases.deblur_step import deblurring
from bench.harness import Race, Row, backends, check_close, ms, stepping
from bench.problems import ct_slabs

STEPS = 9


def measure(quick: bool) -> Iterator[Row]:
    size, views, side = (32, 12, 64) if quick else (256, 180, 1024)
    A, lower, upper = ct_slabs(size, views, 0.01, np.float32)
    rays, x0 = fs.operators.XRay((size, size), np.arange(views) * np.pi / views), np.zeros(size * size, np.float32)
    problems = {
        f"deblurring {side}², `disk:12`": (*deblurring(side, "disk:12")[:2], 1.5),
        f"deblurring {side}², `disk:4`": (*deblurring(side, "disk:4")[:2], 1.5),
        f"sparse CT {size}²": ([fs.sets.Slabs(A, lower, upper)], x0, 4),
        f"`XRay` CT {size}²": ([fs.sets.Slabs(rays, lower, upper)], x0, 4),
    }
    names = [name for name, problem in backends().items() if problem is None]
    for work, (sets, start, target) in problems.items():
        contenders = {}
        for name in names:
            contenders |= stepping(name, STEPS, sets, start, backend=name, method=fs.methods.Parallel())
        race = Race(contenders, 1 if quick else 5)
        for name in names[1:]:
            check_close(race.answers[f"{name}, start"].x, race.answers["numpy, start"].x, 1e-3, name)
            theirs, ours = race.each_step(name, STEPS), race.each_step("numpy", STEPS)
            detail = f"{ms(theirs)} against {ms(ours)}; compiling {ms(race.first_calls[name] - race[name])}"
            yield Row(
                f"A pass of {work}",
                f"{name}'s time over NumPy's",
                theirs / ours,
                None,
                target,
                detail,
                race.first_calls,
            )
