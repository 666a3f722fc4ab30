"""Solving a trial, and having it judged."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import feasibly as fs
from bench.verdicts.generator import Member, Trial, trial
from bench.verdicts.referee import fault

MAX_ITER = 500
# Three seeds in four get the default method.
_OTHER_WAYS = {
    "NonMonotone": fs.methods.NonMonotone(),
    "CutMemory": fs.methods.CutMemory(),
    "Cyclic": fs.methods.Cyclic(),
}
WAYS = (*["default"] * 12, *_OTHER_WAYS, "project")


class Outcome(NamedTuple):
    seed: int
    way: str
    precision: str
    empty: bool
    traits: tuple[str, ...]
    status: str
    passes: float
    fault: str | None


def build(member: Member) -> Any:
    kind, data = member[0], dict(member[1])
    if data.pop("sparse", False):
        data["A"] = scipy.sparse.csr_array(data["A"])
    if kind == "Preimage":
        return fs.sets.Preimage(data.pop("A"), fs.sets.Ball(**data))
    if kind == "Projection":
        return fs.sets.Projection(lambda x: np.clip(x, data["lower"], data["upper"]))
    if kind == "LevelSet":
        center, units = data["center"], data["units"]
        return fs.sets.LevelSet(
            lambda x: np.sum(((x - center) / units) ** 2),
            lambda x: 2 * (x - center) / units / units,
            level=data["level"],
        )
    return getattr(fs.sets, kind)(**data)


def solve(problem: Trial, way: str) -> fs.Result:
    sets = list(map(build, problem.members))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "x is so large")
        if way == "project" and "DoseVolume" not in problem.traits:
            return fs.project(sets, problem.x0, max_iter=MAX_ITER // 20)
        return fs.solve(sets, problem.x0, method=_OTHER_WAYS.get(way), max_iter=MAX_ITER)


def attempt(seed: int) -> Outcome:
    problem, way = trial(seed), WAYS[seed // 2 % len(WAYS)]
    facts = seed, way, problem.x0.dtype.name, problem.empty, problem.traits
    try:
        result = solve(problem, way)
    except ValueError as error:
        if "overflow" not in str(error) and "too small" not in str(error):
            return Outcome(*facts, "refused", 1, f"refused: {error}")
        return Outcome(*facts, "refused", 1, None)  # as documented, for squares beyond the range of the precision
    status = str(result.status)
    return Outcome(*facts, status, result.passes, fault(problem, status, result.x, result.certificate))
