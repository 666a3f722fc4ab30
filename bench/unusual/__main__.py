"""The report: how often a result is worse than doing nothing, and how often a warning comes with it."""

import multiprocessing
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench.unusual.generator import Trial, ordinary, unusual

_WORSE = 1.1  # times the error of the input, or of back-projection


class Outcome(NamedTuple):
    seed: int
    kind: str
    ratio: float  # of our error to the rival's
    is_doubted: bool

    @property
    def is_silent(self) -> bool:
        return self.ratio > _WORSE and not self.is_doubted

    @property
    def is_misled(self) -> bool:
        return self.kind.endswith(("too wide", "given as half"))


def attempt(generator: Callable[[int], Trial], seed: int) -> Outcome:
    kind, recipe, truth, rival = generator(seed)
    result = recipe()
    ratio = np.nan if truth is None else np.linalg.norm(result.x - truth) / np.linalg.norm(rival - truth)
    return Outcome(seed, kind, float(ratio), bool(result.warnings) or not result.feasible)


def row(name: str, outcomes: list[Outcome]) -> str:
    worse, silent = sum(one.ratio > _WORSE for one in outcomes), sum(one.is_silent for one in outcomes)
    figures = len(outcomes), f"{np.median([one.ratio for one in outcomes]):.2f}", silent, worse - silent
    return f"| {name} | {' | '.join(map(str, figures))} | {sum(one.is_doubted for one in outcomes)} |"


def main(count: int = 400, first: int = 300_000) -> int:
    with multiprocessing.Pool() as pool:
        odd, usual = (
            pool.starmap(attempt, [(generator, seed) for seed in range(first, first + count)], chunksize=4)
            for generator in (unusual, ordinary)
        )
    print("| Inputs | Count | Median error ratio | Worse, silently | Worse, with a warning | All warnings |")
    print("|---" * 6 + "|")
    for recipe in ("denoise", "deblur", "ct"):
        print(row(f"Unusual, `{recipe}`", [one for one in odd if one.kind.startswith(recipe)]))
    print(row("Unusual, all", odd))
    print(row("Unusual, with the right PSF and angles", [one for one in odd if not one.is_misled]))
    print(f"\nOf {len(usual)} ordinary inputs, {sum(one.is_doubted for one in usual)} have a warning.")
    silent = [one for one in odd if one.is_silent]
    print(*silent, sep="\n", file=sys.stderr)
    return len(silent)


if __name__ == "__main__":
    sys.exit(1 if main(*map(int, sys.argv[1:])) else 0)
