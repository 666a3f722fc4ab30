"""Passes to tolerance for each method over the suite: python -m bench.passes [SEED]."""

import math
import sys
from typing import Any

import numpy as np
import scipy.optimize

import feasibly as fs
from bench.problems import Example, suite
from feasibly import methods

LIMIT = 4000
METHODS = {
    "`QuasiNewton()`, the default": None,
    "`CutMemory()`": methods.CutMemory(),
    "`LeastSquares()`": methods.LeastSquares(),
    "`CutMemory(long_step=NonMonotone())`": methods.CutMemory(long_step=methods.NonMonotone()),
    "`NonMonotone(period=(5, 100))`": methods.NonMonotone(period=(5, 100)),
    "`NonMonotone()`": methods.NonMonotone(),
    "`Blocks(long_step=NonMonotone())`": methods.Blocks(long_step=methods.NonMonotone()),
    "`Parallel()`": methods.Parallel(),
}


class _Reached(Exception):
    pass


def count_ours(example: Example, method: Any, limit: int) -> float:
    """Passes to a point that the example's own oracle accepts, or infinity."""
    result = fs.solve(
        example.sets,
        example.x0,
        method=method,
        tol=example.tol,
        max_iter=limit,
        callback=lambda at: at.passes >= limit,
    )
    if result.feasible and example.oracle(result.x)[2] > example.tol * (1 + 1e-5):
        raise AssertionError(f"a false verdict on a problem of kind {example.kind}")
    return result.passes if result.feasible else math.inf


def run_lbfgsb(oracle: Any, x0: np.ndarray, tol: float, limit: int) -> tuple[float, np.ndarray]:
    """SciPy's L-BFGS-B on s / 2, stopped at the first point evaluated within the tolerance."""
    calls, point = 0, x0

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal calls, point
        point = x.reshape(x0.shape).astype(x0.dtype)
        d, s, distance = oracle(point)
        calls += 1
        if distance <= tol:
            raise _Reached
        return s / 2, -d.ravel().astype(float)

    options = {"ftol": 0, "gtol": 0, "maxfun": limit, "maxiter": limit}
    try:
        scipy.optimize.minimize(objective, x0.ravel().astype(float), jac=True, method="L-BFGS-B", options=options)
    except _Reached:
        return calls, point
    return math.inf, point


def count_lbfgsb(example: Example, limit: int) -> float:
    return run_lbfgsb(example.oracle, example.x0, example.tol, limit)[0]


def main(seed: int) -> None:
    examples = list(suite(seed))
    kinds = np.array([example.kind for example in examples])
    names = list(dict.fromkeys(kinds))
    print(f"| Method | All | Solved | {' | '.join(name[0].upper() + name[1:] for name in names)} |")
    print("|---" * (3 + len(names)) + "|")
    rows = {name: [count_ours(example, method, LIMIT) for example in examples] for name, method in METHODS.items()}
    rows["SciPy's L-BFGS-B on s/2"] = [count_lbfgsb(example, LIMIT) for example in examples]
    for name, counts in sorted(rows.items(), key=lambda row: np.log(np.minimum(row[1], LIMIT)).sum()):
        logs = np.log(np.minimum(counts, LIMIT))
        means = " | ".join(f"{np.exp(logs[kinds == kind].mean()):.0f}" for kind in names)
        print(f"| {name} | {np.exp(logs.mean()):.0f} | {np.isfinite(counts).sum()} | {means} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1)
