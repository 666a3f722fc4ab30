"""The `feasibly` command: arguments and printing."""

import sys
import warnings
from collections.abc import Sequence

import click

from feasibly.backends.base import BackendError
from feasibly.cli import backends, ct, demo, mri, pictures
from feasibly.cli.report import BAD_INPUT, INTERRUPTED, NO_BACKEND


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="feasibly")
def _commands() -> None:
    """Recover images by projections onto convex sets.

    \b
    Exit codes:
      0    the image was written and meets every constraint
      2    bad input, or a file that cannot be read or written
      3    the image was written but misses a constraint; or a kernel check failed
      4    the backend cannot run here
      130  interrupted; nothing was written
    """


for _command in (demo.demo, ct.ct, pictures.deblur, pictures.denoise, pictures.inpaint, mri.mri, backends.backends):
    _commands.add_command(_command)


def _fail(message: str, code: int) -> int:
    click.echo(f"feasibly: {' '.join(message.split())}", err=True)
    return code


def _run(arguments: Sequence[str] | None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *details, **more: click.echo(f"feasibly: {message}", err=True)
            return _commands.main(arguments, "feasibly", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return BAD_INPUT
    except click.ClickException as error:
        return _fail(error.format_message(), BAD_INPUT)
    except (ValueError, OSError) as error:
        return _fail(str(error), BAD_INPUT)
    except MemoryError:
        return _fail("out of memory: crop or bin the input, or use a larger machine", BAD_INPUT)
    except BackendError as error:
        return _fail(str(error), NO_BACKEND)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted; nothing was written", INTERRUPTED)


def main(arguments: Sequence[str] | None = None) -> None:
    sys.exit(_run(arguments))
