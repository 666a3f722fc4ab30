"""The report: false verdicts, and the share of problems that got none."""

import multiprocessing
import sys
from collections import Counter

from bench.verdicts.run import Outcome, attempt

STATUSES = ("feasible", "infeasible", "stalled", "max_iter", "refused")


def row(name: str, outcomes: list[Outcome]) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    shares = " | ".join(f"{counts[status] / len(outcomes):.1%}" for status in STATUSES)
    return f"| {name} | {len(outcomes)} | {shares} | {sum(outcome.fault is not None for outcome in outcomes)} |"


def main(count: int = 20_000, first: int = 0) -> int:
    outcomes = []
    with multiprocessing.Pool() as pool:
        for outcome in pool.imap(attempt, range(first, first + count), chunksize=16):
            outcomes.append(outcome)
            if outcome.fault or len(outcomes) % 1000 == 0:
                print(f"{len(outcomes)} of {count}", outcome if outcome.fault else "", file=sys.stderr, flush=True)
    print(f"| Problems | Count | {' | '.join(STATUSES)} | False |\n" + "|---" * 8 + "|")
    groups: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        truth = "empty" if outcome.empty else "solvable"
        names = [f"Other methods, {truth}"]
        if outcome.way == "default":
            names = [f"Default, {truth}, {outcome.precision}", *(f"~ {trait}, {truth}" for trait in outcome.traits)]
        for name in ("All", *names):
            groups.setdefault(name, []).append(outcome)
    print(*(row(name.lstrip("~ "), groups[name]) for name in sorted(groups)), sep="\n")
    return sum(outcome.fault is not None for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(1 if main(*map(int, sys.argv[1:])) else 0)
