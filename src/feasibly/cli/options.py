"""The options that all solving commands share."""

import dataclasses
import functools
import importlib.util
import math
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from feasibly.backends.selector import NAMES, backend_named
from feasibly.core.memory import Budget, budget
from feasibly.files import IMAGE_ENDINGS, check_output
from feasibly.imaging.job import Job
from feasibly.imaging.plan import PRIORS


@dataclasses.dataclass(frozen=True)
class Options:
    output: str
    noise: float | None
    backend: str | None
    quiet: bool
    json: bool
    plot: str | None
    checkpoint: str | None
    prior: str | None
    limits: tuple[float, float] | None = None
    memory: str | None = None
    began: float = dataclasses.field(default_factory=time.perf_counter)

    def check(
        self, *inputs: str | os.PathLike[str] | None, stack: bool = False, endings: Sequence[str] = IMAGE_ENDINGS
    ) -> None:
        """Refuse, before any work, what could not be written or run."""
        check_output(self.output, inputs=inputs, stack=stack, endings=endings)
        written = [os.path.realpath(path) for path in (self.output, self.plot, self.checkpoint) if path]
        if len(set(written)) < len(written):
            raise ValueError("the output, the plot and the checkpoint must be different files")
        if self.plot:
            check_output(self.plot, inputs=inputs, endings=(".png", ".pdf", ".svg"))
            if importlib.util.find_spec("matplotlib") is None:
                raise ValueError("--plot needs matplotlib: install feasibly with its [plot] extra")
        if self.backend:
            backend_named(self.backend)

    def budget(self) -> Budget:
        """Temporary files go beside the output, as the system's folder for them is often in memory."""
        return budget(self.memory, whole_process=True)._replace(folder=Path(self.output).resolve().parent)

    def job(self, *, shows_progress: bool = True, checkpoint: Any = None) -> Job:
        progress = shows_progress and not self.quiet
        return Job(backend=self.backend, progress=progress, checkpoint=checkpoint or self.checkpoint)

    @property
    def recipe(self) -> dict[str, Any]:
        """Keyword arguments for any recipe."""
        shared = {"noise": self.noise, "prior": self.prior, "backend": self.backend, "checkpoint": self.checkpoint}
        return shared | {"progress": not self.quiet} | ({"limits": self.limits} if self.limits else {})


def _parse_limits(context: Any, option: Any, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = text.split(":")
        return float(low or -math.inf), float(high or math.inf)
    except ValueError:
        raise click.BadParameter(f"expected LOW:HIGH, of which either may be left out, not {text!r}") from None


def solving(
    default_output: str | None = None, *, limits: bool = False, memory: bool = False
) -> Callable[[Callable[..., int]], Callable[..., int]]:
    """Give a command the shared options, gathered in its first argument."""
    output: dict[str, Any] = {"default": default_output} if default_output else {"required": True}
    decorators = [
        click.option(
            "-o", "--output", metavar="OUT", help="The result: .npy, .tif, .png, .jpg, .bmp, .mrc or .fits.", **output
        ),
        click.option(
            "--noise", type=float, metavar="SIGMA", help="The noise's standard deviation, in the data's units."
        ),
        click.option(
            "--prior", type=click.Choice(PRIORS), help="What the image is like; the best for the task by default."
        ),
        *[click.option("--limits", callback=_parse_limits, metavar="LOW:HIGH", help="The result's range.")] * limits,
        *[click.option("--memory", metavar="SIZE", help="The most memory to use, such as 2G; for each rank.")] * memory,
        click.option("--backend", type=click.Choice(NAMES), help="Where to compute; numpy by default."),
        click.option("--plot", metavar="FILE", help="Also draw before, after and convergence."),
        click.option("--checkpoint", metavar="PATH", help="Save progress there, and go on from what is there."),
        click.option("--json", is_flag=True, help="Print the summary as JSON."),
        click.option("-q", "--quiet", is_flag=True, help="Print no progress and no summary."),
    ]

    def decorate(command: Callable[..., int]) -> Callable[..., int]:
        @functools.wraps(command)
        def with_options(**values: Any) -> int:
            names = [field.name for field in dataclasses.fields(Options) if field.name in values]
            return command(Options(**{name: values.pop(name) for name in names}), **values)

        return functools.reduce(lambda function, option: option(function), reversed(decorators), with_options)

    return decorate
