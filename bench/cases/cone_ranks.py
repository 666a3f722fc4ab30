"""`feasibly ct --cone` on one, two and three ranks of one thread each, and in slabs that wait on disk."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench import solids
from bench.harness import Row, command, mpiexec, ms


def measure(quick: bool) -> Iterator[Row]:
    if mpiexec() is None:
        print("skipped: there is no mpiexec", file=sys.stderr)
        return
    size, views, memory = (16, 12, None) if quick else (256, 48, 800)
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder, "scan.npy"), Path(folder, "volume.npy")
        np.save(scan, solids.spheres_scan(size, views, 30)[0])

        def run(*more: str, ranks: int) -> tuple[float, float, np.ndarray]:
            line = "ct", scan, "--angles", "0:360", "--cone", f"{size},{2 * size},1", "-o", output, *more
            return *command(*line, ranks=ranks), np.load(output)

        (one, whole, volume), (two, half, halved) = run(ranks=1), run(ranks=2)
        others = [] if quick else [run(ranks=3), run(f"--memory={memory}M", ranks=0)]
    work = f"`feasibly ct --cone`, {size}³, {views} views, on two ranks"
    yield Row(work, "times faster than one rank", one / two, 1.6, None, f"{ms(two)} against {ms(one)}")
    yield Row(work, "a rank's share of the memory", half / whole, None, 0.65, f"{half:.0f} MiB against {whole:.0f}")
    found = [halved, *(own[2] for own in others)]
    apart = max(np.linalg.norm(own - volume) / np.linalg.norm(volume) for own in found)
    yield Row("The same on two ranks, on three, and on disk", "% from one rank's volume", 100 * float(apart), None, 0.1)
    for seconds, peak, _ in others[1:]:
        yield Row(f"The same under `--memory {memory}M`", "peak MiB", peak, None, memory, f"{ms(seconds)} on all cores")
