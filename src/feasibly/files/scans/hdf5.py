"""Finding the scan in an HDF5 file."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import FilePath, refusal
from ..limits import describe
from .datasets import find, text_of
from .exchange import read_exchange
from .nxtomo import DATA, is_entry, read_nxtomo
from .recording import Recording

_MOST_LISTED = 8


@contextmanager
def open_file(path: FilePath) -> Iterator[Any]:
    import h5py

    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if error.errno == errno.EAGAIN:
            raise refusal(path, "another program is writing it; wait until that has closed it") from error
        raise
    with file:
        yield file


def _groups(parent: Any) -> list[Any]:
    import h5py

    return [child for child in parent.values() if isinstance(child, h5py.Group)]


def _entries(path: FilePath, file: Any) -> list[Any]:
    """A file of several techniques keeps its scan one level down, in a subentry."""
    below = (sub for entry in _groups(file) for sub in _groups(entry))
    return [entry for entry in _groups(file) if is_entry(path, entry)] or [sub for sub in below if is_entry(path, sub)]


def _choice(path: FilePath, cause: str, names: list[str]) -> ValueError:
    if not names:
        return refusal(path, f"{cause}, and no dataset that could be a scan; open the file that holds the frames")
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return refusal(path, f"{cause}; choose with --dataset among {', '.join(names[:_MOST_LISTED])}{more}")


def _candidates(path: FilePath, file: Any) -> list[str]:
    """NXtomo entries, or else datasets of frames with the largest first. Links to other files count."""
    import h5py

    if entries := _entries(path, file):
        return [entry.name for entry in entries]
    found: list[tuple[int, str]] = []

    def note(name: str) -> None:
        item = file.get(name)
        if isinstance(item, h5py.Dataset) and item.ndim in (2, 3) and item.dtype.kind in "iuf":
            found.append((-item.size, f"/{name} ({describe(item.shape)})"))

    file.visit_links(note)
    return [name for _, name in sorted(found)]


def _chosen(path: FilePath, file: Any, dataset: str) -> Recording:
    """The frames of an NXtomo entry mean that entry, as they include its flats and darks."""
    data = find(path, file, dataset) if dataset.strip("/") else None
    for entry in _entries(path, file):
        if data is not None and entry[DATA] == data:
            return read_nxtomo(path, entry)
    group = file.get(dataset) if data is None and dataset else None
    if hasattr(group, "keys"):
        if is_entry(path, group):
            return read_nxtomo(path, group)
        data = find(path, group, "data")
    if data is None or data.ndim not in (2, 3):
        raise _choice(path, f"it has no scan at {dataset}", _candidates(path, file))
    return read_exchange(path, data)


def read_hdf5(path: FilePath, file: Any, dataset: str | None) -> Recording:
    if dataset is not None:
        return _chosen(path, file, dataset)
    if find(path, file, "exchange/data") is not None:
        return read_exchange(path, file["exchange/data"])
    entries, default = _entries(path, file), text_of(file.attrs.get("default", "")).strip("/")
    if not entries:
        raise _choice(path, "it has neither the Data Exchange layout nor NXtomo's", _candidates(path, file))
    entries = [entry for entry in entries if entry.name.lower() == f"/{default}"] or entries
    if len(entries) > 1:
        raise _choice(path, "it holds several scans", [entry.name for entry in entries])
    return read_nxtomo(path, entries[0])
