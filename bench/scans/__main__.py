"""The report: how often the axis is within half a bin, and how often a warning comes with it."""

import multiprocessing
import sys
from typing import NamedTuple

from bench.scans.generator import simulate
from feasibly.imaging.ct.geometry import Orbit
from feasibly.imaging.ct.preprocessing.cleaning import clean
from feasibly.imaging.ct.preprocessing.findings import doubts
from feasibly.imaging.ct.survey import survey


class Outcome(NamedTuple):
    seed: int
    kind: str
    is_clean: bool
    miss: float
    is_guess: bool
    is_doubted: bool  # for any reason that is known before the fit


def attempt(seed: int) -> Outcome:
    scan = simulate(seed)
    orbit, bins = Orbit(scan.angles, scan.fan), scan.sinogram.shape[1]
    axis, _, guessed = survey(lambda row: scan.sinogram, range(1), orbit, bins, (None, None), signed=False)
    doubted = guessed + doubts(clean(scan.sinogram, orbit, axis.center, signed=False), signed=False)
    kind = scan.kind + ", truncated" * (scan.truncated and scan.kind in ("whole turn", "tilt series", "fan"))
    return Outcome(seed, kind, not scan.faults, abs(axis.center - scan.center), bool(guessed), bool(doubted))


def is_silent(outcome: Outcome) -> bool:
    return outcome.miss > 0.5 and not outcome.is_guess


def row(name: str, outcomes: list[Outcome]) -> str:
    near = sum(outcome.miss <= 0.5 for outcome in outcomes) / len(outcomes)
    warned = [outcome.is_doubted for outcome in outcomes if outcome.is_clean]
    return (
        f"| {name} | {len(outcomes)} | {near:.1%} | {sum(map(is_silent, outcomes))} | {sum(warned)} of {len(warned)} |"
    )


def main(count: int = 500, first: int = 200_000) -> int:
    with multiprocessing.Pool() as pool:
        outcomes = pool.map(attempt, range(first, first + count), chunksize=4)
    print("| Scans | Count | Within half a bin | Missed with no warning | Clean, with a warning |\n" + "|---" * 5 + "|")
    for kind in sorted({outcome.kind for outcome in outcomes}):
        print(row(kind.capitalize(), [outcome for outcome in outcomes if outcome.kind == kind]))
    print(row("All", outcomes))
    for outcome in filter(is_silent, outcomes):
        print(outcome, file=sys.stderr)
    return sum(map(is_silent, outcomes))


if __name__ == "__main__":
    sys.exit(1 if main(*map(int, sys.argv[1:])) else 0)
