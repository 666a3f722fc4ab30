"""What a whole call asks of a GPU, counted on the tests' stand-in for CuPy. These are counts, not times."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import feasibly as fs
from bench.harness import Row, check
from bench.problems import ct_slabs
from feasibly.imaging.phantom import draw_ellipses


def measure(quick: bool) -> Iterator[Row]:
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    from cuda_checks.standin import install, ledger

    install()
    size = 16 if quick else 32
    sets, x0 = [fs.sets.Slabs(*ct_slabs(size, 20, 0.005, np.float32)), fs.sets.Box(0, 1)], np.zeros(size * size, "f")
    blur = fs.operators.Convolution(np.ones((5, 5)) / 25, (size, size))
    photo = (blur @ draw_ellipses(size) + 0.01 * np.random.default_rng(0).normal(size=(size, size))).astype("f")
    calls = {
        "The default on slabs and a box": (30, lambda: fs.solve(sets, x0, backend="cupy")),
        "`NonMonotone()` on the same": (
            30,
            lambda: fs.solve(sets, x0, method=fs.methods.NonMonotone(), tol=1e-3, backend="cupy"),
        ),
        "`Parallel()` on the same": (
            30,
            lambda: fs.solve(sets, x0, method=fs.methods.Parallel(), tol=1e-3, backend="cupy"),
        ),
        "`deblur` with total variation": (
            60,
            lambda: fs.imaging.deblur(photo, np.ones((5, 5)), prior="variation", backend="cupy"),
        ),
        "`deblur`": (60, lambda: fs.imaging.deblur(photo, np.ones((5, 5)), backend="cupy")),
    }
    for work, (target, call) in calls.items():
        with ledger.counting() as counts:
            result = call()
        check(result.feasible, f"{work} did not end feasible")
        detail = f"{counts.waits / result.iterations:.2f} waits an iteration, with those between solves and at the ends"
        yield Row(work, "operations an iteration on CuPy", counts.operations / result.iterations, None, target, detail)
