"""The paper's Table 1, a stand-in for its Table 2, and the paths through the disks: python -m bench.paper [PICTURE]."""

import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import feasibly as fs
from bench.problems import DISK_CENTERS, TABLE_1_STARTS, TABLE_2_STARTS, disk_distances, thin_slabs
from feasibly.methods import Cyclic, NonMonotone, Parallel, Randomized

DISKS = [fs.sets.Balls(DISK_CENTERS, 1)]


def print_table(header: list[Any], rows: list[list[Any]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print()


def table_1() -> None:
    def entry(start: Any, method: Any) -> str:
        results = [fs.solve(DISKS, start, method=method, tol=1e-8, max_iter=count) for count in (25, 50)]
        sums = ", ".join(f"{disk_distances(result.x).sum():.6e}" for result in results)
        return str(results[1].iterations) if results[1].feasible else sums

    methods = {
        "PP": Cyclic(),
        "PAR": Parallel(),
        "NMPAR, J = 10": NonMonotone(),
        "J = 9": NonMonotone(start=9),
        "Default": None,
    }
    print_table(
        ["Start", *methods], [[start, *(entry(start, m) for m in methods.values())] for start in TABLE_1_STARTS]
    )


def table_2() -> None:
    slabs = [fs.sets.Slabs(*thin_slabs())]
    runs = {
        "PP1RO": [Randomized(seed=seed) for seed in range(30)],
        "PP1λRO": [Randomized(relaxation=1.5, seed=seed) for seed in range(30)],
        "PAR": [Parallel()],
        "NMPAR(0.9, 5, 10)": [NonMonotone()],
        "NMPAR(0.9, 20, 25)": [NonMonotone(period=20, start=25)],
        "Default": [None],
    }

    def mean(start: Any, methods: list[Any]) -> int:
        return round(np.mean([fs.solve(slabs, start, method=m, tol=1e-6, max_iter=10**5).iterations for m in methods]))

    rows = [[name, *(mean(start, methods) for start in TABLE_2_STARTS)] for name, methods in runs.items()]
    print_table(["Start", *TABLE_2_STARTS], rows)


def draw_paths(path: str) -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    whole, close, distances = figure.subplots(1, 3)
    for label, method in (("PAR", Parallel()), ("NMPAR(0.9, 5, 10)", NonMonotone())):
        points = [np.array([-3.0, 0])]
        result = fs.solve(
            DISKS, points[0], method=method, tol=1e-8, max_iter=50, callback=lambda at, p=points: p.append(at.x)
        )
        for axes in (whole, close):
            axes.plot(*np.transpose(points), ".-", linewidth=0.8)
        distances.semilogy(np.maximum(result.history.distance, 1e-9), ".-", label=label)
    for axes in (whole, close):
        for center in DISK_CENTERS:
            axes.add_patch(Circle(center, 1, fill=False, color="grey", linewidth=0.4))
    whole.set(aspect="equal", xlim=(-3.2, 2.1), ylim=(-1.6, 2.6), title="twelve disks")
    close.set(xlim=(-0.13, 0.1), ylim=(0.18, 0.55), title="close up")
    distances.set(xlabel="iteration", title="largest distance")
    distances.legend()
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    table_1()
    print("A seeded stand-in for Table 2, whose slabs the paper does not give:\n")
    table_2()
    draw_paths(sys.argv[1] if len(sys.argv) > 1 else "docs/images/paths.png")
