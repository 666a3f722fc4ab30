"""Checking an output before the work starts, and replacing it only once it is complete."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import FilePath, is_reworded, refusal, system_fault
from .formats import IMAGE_ENDINGS, output_ending
from .partial import beside, claimed, remove_leftovers

_FIXES = {
    errno.ENOENT: "create its folder first",
    errno.ENOTDIR: "check the folders in its path",
    errno.EISDIR: "name a file inside that folder",
    errno.EACCES: "its folder is read-only, so write to another",
    errno.EPERM: "write to another folder",
    errno.EROFS: "write to another folder",
    errno.ENAMETOOLONG: "choose a shorter name",
}


def check_output(
    path: FilePath,
    *,
    inputs: Iterable[FilePath | None] = (),
    stack: bool = False,
    endings: Iterable[str] | None = None,
) -> None:
    """Refuse an output that could not be written, before any time is spent on its content.

    Parameters
    ----------
    path : str or path-like
        The output.
    inputs : iterable of str or path-like, optional
        Files that must survive. Entries that name no file, such as None or ``"gaussian:2"``, are skipped.
    stack : bool, optional
        Whether the result has several slices.
    endings : iterable of str, optional
        The allowed endings, with their dots. By default those of `write_image`.

    Raises
    ------
    OSError
        If `path` is a folder, or its folder is missing or read-only.
    ValueError
        If the ending cannot hold the result, or `path` is one of the inputs under any name.
    """
    with _writing(path):
        target = _target(path)
        output_ending(path, IMAGE_ENDINGS if endings is None else endings, stack=stack)
        for source in inputs:
            if source is not None and os.path.exists(source) and target.exists() and target.samefile(source):
                raise refusal(path, f"writing it would overwrite the input {source}; choose another name")
        # The superuser may write anywhere, but a folder without write bits was protected on purpose.
        if not target.parent.stat().st_mode & 0o222:
            raise PermissionError(errno.EACCES, "")
        # Only a trial accounts for access lists and read-only mounts.
        trial = beside(target)
        trial.touch(exist_ok=False)
        trial.unlink(missing_ok=True)


@contextmanager
def atomic(path: FilePath) -> Iterator[Path]:
    """Write a file completely or not at all.

    Parameters
    ----------
    path : str or path-like
        The output. A symbolic link is followed.

    Yields
    ------
    pathlib.Path
        An empty file in the same folder, with the same ending. It replaces `path` when the block ends, and
        is removed if the block raises anything, Ctrl-C included. Such files of killed runs are removed first.
    """
    with _writing(path):
        target = _target(path)
    remove_leftovers(target)
    temporary = beside(target)
    with _writing(path, temporary):
        try:
            with claimed(temporary) as file:
                yield temporary
                os.fsync(file.fileno())
            os.replace(temporary, target)
        except BaseException:
            with suppress(OSError):
                temporary.unlink()
            raise


def _target(path: FilePath) -> Path:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "")
    if target.exists() and not target.is_file():
        raise refusal(path, "it is a pipe or a device; name a regular file")
    return target


@contextmanager
def _writing(path: FilePath, temporary: Path | None = None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # The caller's block may also read files and print, and those faults are not the output's.
        other_file = temporary is not None and error.filename not in (None, temporary, str(temporary))
        if other_file or is_reworded(error) or isinstance(error, BrokenPipeError):
            raise
        fix = _FIXES.get(error.errno or 0, "free some space or write to another disk")
        raise system_fault(path, error, fix) from error
