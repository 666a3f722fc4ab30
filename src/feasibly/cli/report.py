"""The summary of a run, and its exit code."""

import json
import textwrap
import time
from collections.abc import Sequence
from typing import Any

import click
import numpy as np

from feasibly.backends.selector import to_host
from feasibly.cli.options import Options
from feasibly.imaging import Recovery
from feasibly.imaging.recovery import by_kind

BAD_INPUT, NOT_MET, NO_BACKEND, INTERRUPTED = 2, 3, 4, 130


def _check_finished(result: Recovery) -> None:
    """The image of an interrupted run is not to replace an earlier output."""
    if result.status == "stopped":
        raise KeyboardInterrupt


def image_of(result: Recovery) -> np.ndarray:
    _check_finished(result)
    return to_host(result.x)


def figures_of(result: Recovery) -> dict[str, Any]:
    _check_finished(result)
    names = ("status", "iterations", "passes", "distance", "noise", "bound", "ignored", "warnings", "corrections")
    return {name: getattr(result, name) for name in names} | {"misfit": float(result.stages[-1, 1])}


def report(
    options: Options,
    parts: Sequence[dict[str, Any]],
    shape: Sequence[int],
    remark: str = "",
    doubts: Sequence[str] = (),
    **more: Any,
) -> int:
    """Print the summary of an image, or of the slices of a volume, and return the exit code.

    `doubts` are about the whole, and are not repeated for its parts.
    """
    missed = [part["status"] for part in parts if part["status"] != "feasible"]
    each = {name: [part[name] for part in parts] for name in parts[0]}
    doubts = [*doubts, *_doubts([[warning for warning in part if warning not in doubts] for part in each["warnings"]])]
    summary = {
        "status": missed[0] if missed else "feasible",
        "output": options.output,
        "shape": list(shape),
        **{name: each[name] if len(parts) > 1 else each[name][0] for name in ("noise", "misfit", "bound")},
        **{name: sum(each[name]) for name in ("iterations", "passes", "ignored")},
        "distance": max(each["distance"]),
        "warnings": doubts,
        "seconds": round(time.perf_counter() - options.began, 3),
        **more,
    }
    noise, misfit, bound = (_span(each[name]) for name in ("noise", "misfit", "bound"))
    sentences = [
        f"Wrote {options.output} ({' x '.join(map(str, shape))}) after {summary['passes']:.0f} passes in "
        f"{summary['seconds']:.1f} s.",
        remark,
        f"The noise level was {'given' if options.noise else 'taken'} as {noise}." if max(each["noise"]) else "",
        f"The image has a misfit of {misfit} and a total variation of {bound}.",
        f"{summary['ignored']} missing, saturated or outlying samples were left out." if summary["ignored"] else "",
        "" if missed or doubts else "It meets every constraint.",
    ]
    if options.json:
        click.echo(json.dumps(summary))
    elif not options.quiet:
        click.echo(
            textwrap.fill(" ".join(filter(None, sentences)), 100, break_long_words=False, break_on_hyphens=False)
        )
    for doubt in doubts:
        click.echo(f"feasibly: warning: {doubt}", err=True)
    if missed:
        advice = "; raise --noise or leave it out" if options.noise else ""
        click.echo(
            f"feasibly: {options.output} is a compromise: no image was found that fits the data to {noise}{advice}",
            err=True,
        )
    return NOT_MET if missed else 0


def _doubts(each: Sequence[Sequence[str]]) -> list[str]:
    """The parts' warnings. Of those that differ only in their figures, the first stands for all."""
    return [
        doubt + (f" (Image {index} and {len(rest)} more of {len(each)}, counted from 0.)" if len(each) > 1 else "")
        for (index, doubt), *rest in by_kind(each)
    ]


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (min(values), max(values))))
