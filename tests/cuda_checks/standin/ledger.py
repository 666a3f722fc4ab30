"""What the pretended devices have been asked to do."""

import contextlib
import dataclasses
import threading


@dataclasses.dataclass
class Counts:
    operations: int = 0  # array operations and kernel launches
    waits: int = 0  # reads by the host while work was queued; a second read straight after costs no wait
    uploads: int = 0
    uploaded_bytes: int = 0


counts = Counts()
#: Each call made, as (name in CuPy, number of positional arguments, keywords).
calls = set()
_queued = False


def note_call(name, args=(), keywords=()):
    calls.add((name, len(args), tuple(keywords)))


def note_work():
    global _queued
    counts.operations += 1
    _queued = True


def note_read():
    global _queued
    counts.waits += _queued
    _queued = False


def note_upload(array):
    counts.uploads += 1
    counts.uploaded_bytes += array.nbytes
    note_work()


@contextlib.contextmanager
def counting():
    """Yields counts, which on leaving are those of the block."""
    before, during = dataclasses.replace(counts), Counts()
    yield during
    for name, value in vars(counts).items():
        setattr(during, name, value - getattr(before, name))


class _Settings(threading.local):
    device = 0


settings = _Settings()
