"""One-line refusals, and the translation of other libraries' failures into them."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

FilePath = str | os.PathLike[str]


class FileError(ValueError):
    """A file or specification that cannot be used. The message names it, the cause and the fix."""


def refusal(path: FilePath, reason: str) -> FileError:
    """Return the error for a file whose content cannot be used."""
    return FileError(_line(path, reason))


def damaged(path: FilePath, kind: str) -> FileError:
    """Return the error for a file that breaks the rules of its format."""
    return refusal(path, f"this {kind} file is truncated or damaged; copy or export it again")


def system_fault(path: FilePath, error: OSError, fix: str) -> OSError:
    """Return `error` reworded as one line about `path`, keeping its type and number."""
    cause = os.strerror(error.errno).lower() if error.errno else "the write was cut short"
    fault = type(error)(_line(path, f"{cause}; {fix}"))
    fault.errno = error.errno
    return fault


def is_reworded(error: Exception) -> bool:
    """Whether it comes from `system_fault`."""
    return isinstance(error, OSError) and error.errno is not None and error.strerror is None


@contextmanager
def decoding(path: FilePath, kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises into a refusal of the file."""
    try:
        yield
    except FileError:
        raise
    except MemoryError as error:
        raise refusal(path, "there is not enough memory to read it; crop or bin it first") from error
    except Exception as error:
        # Decoders fail on bad bytes with anything from struct.error to IndexError, so no list is complete.
        if is_reworded(error):
            raise
        if isinstance(error, OSError) and error.errno and error.filename:
            raise system_fault(path, error, "check that the file can be read") from error
        raise damaged(path, kind) from error


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the decoders' remarks on odd metadata. The readers check for themselves what affects samples."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    for logger in loggers:
        logger.addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


def _line(path: FilePath, reason: str) -> str:
    return " ".join(f"{os.fspath(path) or repr('')}: {reason}".splitlines())
