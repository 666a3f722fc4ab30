"""The hidden file that an output grows in, and clearing away those of runs that were killed.

A run holds a lock on its file. The system lifts the lock however the run ends, so a file without one is a leftover.
"""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_TAG_BYTES = 6


def _ends(target: Path) -> tuple[str, str]:
    return f".{target.stem[:40]}.", f".part{target.suffix}"


def beside(target: Path) -> Path:
    return target.with_name(os.urandom(_TAG_BYTES).hex().join(_ends(target)))


def _lock(file: BinaryIO) -> None:
    """Raises OSError if another holds the lock. Windows needs none, as it removes no file that is open."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def claimed(partial: Path) -> Iterator[BinaryIO]:
    """Make the file. Unlike `tempfile`, which makes private ones, this leaves the permissions to the umask."""
    with open(partial, "xb") as file:
        with suppress(OSError):  # where there are no locks, no other run can take one either
            _lock(file)
        yield file


def remove_leftovers(target: Path) -> None:
    pattern = re.compile(f"[0-9a-f]{{{2 * _TAG_BYTES}}}".join(map(re.escape, _ends(target))))
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(target.parent)):
            with suppress(OSError):
                with open(target.with_name(name), "r+b") as file:
                    _lock(file)
                target.with_name(name).unlink()
