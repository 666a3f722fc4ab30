"""Time to a largest distance of 1e-3 on noisy CT slabs. Only our side's set-up counts against it."""

import functools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from suppy import feasibility

import feasibly as fs
from bench.harness import Race, Row, check, ms
from bench.passes import run_lbfgsb
from bench.problems import ct_slabs, matrix_oracle

TOL = 1e-3


def _suppy_methods(A: Any, lower: Any, upper: Any, views: int) -> dict[str, Any]:
    from suppy.feasibility._bands._ams_extrapolations import BlockIterativeExtrapolatedLandweberHyperslab as Blocks

    bins, methods = A.shape[0] // views, {}
    for count in (views // 6, views):
        order = np.concatenate([np.arange(k, views, count) for k in np.random.default_rng(0).permutation(count)])
        rows = (order[:, None] * bins + np.arange(bins)).ravel()
        lengths = [A.shape[0] // count] * count
        methods[f"{count} extrapolated blocks"] = Blocks(A[rows], lower[rows], upper[rows], lengths)
    return methods | {
        "extrapolated Landweber": feasibility.ExtrapolatedLandweberHyperslab(A, lower, upper),
        "sequential AMS": feasibility.SequentialAMSHyperslab(A, lower, upper),
    }


def _steps_needed(method: Any, x0: np.ndarray, oracle: Any, patience: float) -> tuple[float, int]:
    """Seconds and steps to the tolerance, not counting the checks; infinity after `patience` seconds."""
    x, spent, steps = x0.copy(), 0.0, 0
    while oracle(x)[2] > TOL:
        if spent > patience:
            return math.inf, steps
        began = time.perf_counter()
        x = method.project(x)
        spent, steps = spent + time.perf_counter() - began, steps + 1
    return spent, steps


def measure(quick: bool) -> Iterator[Row]:
    size, views = (32, 12) if quick else (256, 180)
    A, lower, upper = ct_slabs(size, views, 0.01, np.float32)
    x0, oracle = np.zeros(size * size, np.float32), matrix_oracle(A, lower, upper)
    methods, trials = _suppy_methods(A, lower, upper, views), {}
    for name, method in methods.items():
        trials[name] = _steps_needed(method, x0, oracle, min([30, *(seconds for seconds, _ in trials.values())]))
    best = min(trials, key=trials.__getitem__)
    check(trials[best][0] < math.inf, "no method of SupPy's reached the tolerance")
    ours = {
        "the default": None,
        "`ART3Plus()`": fs.methods.ART3Plus(),
        "`Blocks(count=30, relaxation=1.5)`": fs.methods.Blocks(count=30, relaxation=1.5),
    }
    race = Race(
        {
            **{
                name: lambda m=method: fs.solve([fs.sets.Slabs(A, lower, upper)], x0, tol=0.999 * TOL, method=m).x
                for name, method in ours.items()
            },
            "suppy": lambda: functools.reduce(lambda x, _: methods[best].project(x), range(trials[best][1]), x0.copy()),
            "lbfgsb": lambda: run_lbfgsb(oracle, x0, TOL, 1000)[1],
        },
        1 if quick else 5,
    )
    for name, x in race.answers.items():
        check(oracle(x)[2] <= 1.01 * TOL, f"{name} is not within the tolerance")
    for name in ("the default", min(list(ours)[1:], key=race.__getitem__)):
        work = f"The same to 1e-3, {'the default' if name == 'the default' else 'our fastest named method'}"
        detail = f"{name}: {ms(race[name])} against {ms(race['suppy'])} by {best}"
        yield Row(
            work, "times faster than SupPy's fastest", race["suppy"] / race[name], 40, None, detail, race.first_calls
        )
        yield Row(
            work, "times faster than L-BFGS-B", race["lbfgsb"] / race[name], at_least=8, detail=ms(race["lbfgsb"])
        )
