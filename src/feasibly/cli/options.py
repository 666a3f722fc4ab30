"""The options that all solving commands share."""

import dataclasses
import functools
import importlib.util
import os
import time
from collections.abc import Callable
from typing import Any

import click

from feasibly.backends.selector import NAMES, backend_named
from feasibly.files import check_output


@dataclasses.dataclass(frozen=True)
class Options:
    output: str
    noise: float | None
    backend: str | None
    quiet: bool
    json: bool
    plot: str | None
    checkpoint: str | None
    began: float = dataclasses.field(default_factory=time.perf_counter)

    def check(self, *inputs: str | None, stack: bool = False) -> None:
        """Refuse, before any work, what could not be written or run."""
        check_output(self.output, inputs=inputs, stack=stack)
        written = [os.path.realpath(path) for path in (self.output, self.plot, self.checkpoint) if path]
        if len(set(written)) < len(written):
            raise ValueError("the output, the plot and the checkpoint must be different files")
        if self.plot:
            check_output(self.plot, inputs=inputs, endings=(".png", ".pdf", ".svg"))
            if importlib.util.find_spec("matplotlib") is None:
                raise ValueError("--plot needs matplotlib: install feasibly with its [plot] extra")
        if self.backend:
            backend_named(self.backend)

    @property
    def recipe(self) -> dict[str, Any]:
        """Keyword arguments for any recipe."""
        progress = not self.quiet
        return {"noise": self.noise, "backend": self.backend, "progress": progress, "checkpoint": self.checkpoint}


def solving(default_output: str | None = None) -> Callable[[Callable[..., int]], Callable[..., int]]:
    """Give a command the shared options, gathered in its first argument."""
    output: dict[str, Any] = {"default": default_output} if default_output else {"required": True}
    decorators = [
        click.option("-o", "--output", metavar="OUT", help="The result: .npy, .tif, .png, .jpg or .bmp.", **output),
        click.option(
            "--noise", type=float, metavar="SIGMA", help="The noise's standard deviation, in the data's units."
        ),
        click.option("--backend", type=click.Choice(NAMES), help="Where to compute; numpy by default."),
        click.option("--plot", metavar="FILE", help="Also draw before, after and convergence."),
        click.option("--checkpoint", metavar="PATH", help="Save progress there, and go on from what is there."),
        click.option("--json", is_flag=True, help="Print the summary as JSON."),
        click.option("-q", "--quiet", is_flag=True, help="Print no progress and no summary."),
    ]

    def decorate(command: Callable[..., int]) -> Callable[..., int]:
        @functools.wraps(command)
        def gathered(**values: Any) -> int:
            names = [field.name for field in dataclasses.fields(Options) if field.name in values]
            return command(Options(**{name: values.pop(name) for name in names}), **values)

        return functools.reduce(lambda function, option: option(function), reversed(decorators), gathered)

    return decorate
