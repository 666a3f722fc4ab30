"""Results as JSON, a table and plots."""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.harness import Row


def write(results: dict[str, Any], folder: Path) -> str:
    """Write all three, and return the table."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "results.json").write_text(json.dumps(results, indent=1))
    rows: dict[tuple[str, str], dict[int, Row]] = {}
    for run in results["runs"]:
        for row in (Row(**fields) for fields in run["rows"]):
            rows.setdefault((row.work, row.figure), {})[run["cores"]] = row
    counts = list(dict.fromkeys(run["cores"] for run in results["runs"]))
    lines = [
        f"| Work | Figure | {' | '.join(f'{n} core' + 's' * (n > 1) for n in counts)} | Target | Detail |",
        "|---" * (4 + len(counts)) + "|",
    ]
    firsts = [next(iter(by_cores.values())) for by_cores in rows.values()]
    for row, by_cores in zip(firsts, rows.values(), strict=True):
        values = " | ".join(f"{by_cores[n].value:.3g}" if n in by_cores else "" for n in counts)
        lines.append(f"| {row.work} | {row.figure} | {values} | {row.verdict()} | {row.detail} |")
    lines += ["", *(f"- {name}: {value}" for name, value in results["machine"].items())]
    (folder / "results.md").write_text("\n".join(lines) + "\n")
    _draw([row for row in firsts if row.verdict()], folder / "targets.png")
    return "\n".join(lines)


def _draw(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(11, 1 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    margins = [row.value / row.at_least if row.at_least else row.at_most / row.value for row in rows]
    colours = ["tab:blue" if margin >= 1 else "tab:red" for margin in margins]
    axes.barh([f"{row.work}: {row.figure}" for row in rows], [m - 1 for m in margins], left=1, color=colours)
    axes.axvline(1, color="black")
    axes.set(xscale="log", xlabel="times better than the target")
    axes.invert_yaxis()
    figure.savefig(path)
