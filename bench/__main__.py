"""python -m bench [--quick] [--cores N] [CASE ...]: run each case in a process of its own, and write the results."""

import argparse
import dataclasses
import importlib
import json
import os
import platform
import resource
import subprocess
import sys
from importlib import metadata
from pathlib import Path

CASES = (
    "sparse_pass",
    "sparse_solve",
    "xray",
    "tooth",
    "volumes",
    "streaming",
    "cone",
    "cone_ranks",
    "deblur_step",
    "deblur_solve",
    "denoise",
    "backends",
    "small",
    "polyhedra",
    "launches",
    "growth",
    "ranks",
)
PACKAGES = (
    "feasibly",
    "numpy",
    "scipy",
    "numba",
    "jax",
    "suppy",
    "pyproximal",
    "pylops",
    "bm3d",
    "astra-toolbox",
    "svmbir",
    "itk-rtk",
    "mbirjax",
    "mpi4py",
)


def run_case(name: str, quick: bool, cores: int) -> None:
    if hasattr(os, "sched_setaffinity"):  # XLA has no setting for its threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    rows = [dataclasses.asdict(row) for row in importlib.import_module(f"bench.cases.{name}").measure(quick)]
    print(json.dumps({"rows": rows, "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))


def describe_machine() -> dict[str, object]:
    from bench.harness import backends

    info = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    return {
        "cpu": next((line.split(": ")[1] for line in info if line.startswith("model name")), platform.processor()),
        "python": platform.python_version(),
        "versions": {d.name.lower(): d.version for d in metadata.distributions() if d.name.lower() in PACKAGES},
        "backends": {name: problem or "works" for name, problem in backends().items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--quick", action="store_true", help="tiny sizes: check the answers, not the speed")
    parser.add_argument("--cores", type=int, action="append", help="may be repeated; all, then 1, by default")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        run_case(options.cases[0], options.quick, options.cores[0])
        return

    from bench.harness import THREADS
    from bench.report import write

    every = os.cpu_count() or 1
    results = {"machine": describe_machine(), "quick": options.quick, "runs": []}
    for cores in options.cores or dict.fromkeys([every] if options.quick else [every, 1]):
        for name in options.cases:
            if cores == 1 < every and name in ("growth", "ranks", "volumes", "streaming", "cone", "cone_ranks"):
                continue
            print(f"{name} on {cores} cores", file=sys.stderr)
            command = [
                sys.executable,
                "-m",
                "bench",
                name,
                "--inside",
                f"--cores={cores}",
                *["--quick"] * options.quick,
            ]
            env = {"CUPY_PYLOPS": "0", **os.environ, **dict.fromkeys(THREADS, str(cores))}
            output = subprocess.check_output(command, env=env, text=True)
            results["runs"].append({"case": name, "cores": cores, **json.loads(output.splitlines()[-1])})
    print(write(results, options.output))


if __name__ == "__main__":
    main()
