"""The two HDF5 layouts of synchrotron scans: Data Exchange and NeXus NXtomo."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import FilePath, refusal
from ..limits import describe
from .datasets import degrees_of, find, frames_of, is_written, text_of
from .recording import Recording, Selection

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_NX_DATA = "instrument/detector/data"


@contextmanager
def open_hdf5(path: FilePath) -> Iterator[Recording]:
    """Open whichever of the two layouts the file has."""
    import h5py

    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if error.errno == errno.EAGAIN:
            raise refusal(path, "another program is writing it; wait until that has closed it") from error
        raise
    with file:
        if find(path, file, "exchange/data") is not None:
            yield _data_exchange(path, file["exchange"])
        else:
            yield _nxtomo(path, _nxtomo_entry(path, file))


def _data_exchange(path: FilePath, group: Any) -> Recording:
    data = group["data"]
    order = _axis_order(data, (0, 1, 2))
    projections = frames_of(path, data, (0, None, 1) if data.ndim == 2 else order)

    def field(name: str) -> Selection | None:
        dataset = find(path, group, name)
        if not is_written(dataset):
            return None
        detector = projections.shape[1:]
        if dataset.ndim == 1:
            frames = frames_of(path, dataset, (None, None, 0))
        elif dataset.ndim == 2:
            frames = frames_of(path, dataset, (0, None, 1) if detector[0] == 1 else (None, 0, 1))
        else:
            # Writers that reorder the projections do not always label the fields, or reorder them.
            default = (0, 1, 2) if dataset.shape[1:] == detector else order
            frames = frames_of(path, dataset, _axis_order(dataset, default))
        if frames.shape[1:] != detector:
            raise refusal(
                path,
                f"{name} has frames of {describe(frames.shape[1:])} and the projections "
                f"{describe(detector)}; crop or bin them alike",
            )
        return Selection(frames)

    angles = degrees_of(path, find(path, group, "theta"))
    return Recording(Selection(projections), field("data_white"), field("data_dark"), angles)


def _axis_order(dataset: Any, default: tuple[int, int, int]) -> tuple[int, int, int]:
    """Read an `axes` attribute such as ``y:theta:x``."""
    names = [name.strip() for name in text_of(dataset.attrs.get("axes", "")).split(":")]
    if len(names) != 3 or "x" not in names or "y" not in names:
        return default
    rows, bins = names.index("y"), names.index("x")
    return 3 - rows - bins, rows, bins


def _nxtomo_entry(path: FilePath, file: Any) -> Any:
    import h5py

    def groups(parent: Any) -> list[Any]:
        return [child for child in parent.values() if isinstance(child, h5py.Group)]

    def scans(candidates: list[Any]) -> list[Any]:
        found = [entry for entry in candidates if find(path, entry, _NX_DATA) is not None]
        return [entry for entry in found if "instrument/detector/image_key" in entry]

    # A file of several techniques keeps its scan one level down, in a subentry.
    entries = scans(groups(file)) or scans([sub for entry in groups(file) for sub in groups(entry)])
    if not entries:
        raise refusal(
            path,
            f"it has neither exchange/data (Data Exchange) nor an entry with {_NX_DATA} and image_key "
            "(NXtomo); convert it to one of these, or save the projections as TIFF or .npy",
        )
    default = text_of(file.attrs.get("default", ""))
    entries = [entry for entry in entries if entry.name.lower() == f"/{default}"] or entries
    if len(entries) > 1:
        names = ", ".join(entry.name for entry in entries[:4])
        raise refusal(path, f"it holds several scans ({names}); name one in the file's `default` attribute")
    return entries[0]


def _nxtomo(path: FilePath, entry: Any) -> Recording:
    frames = frames_of(path, entry[_NX_DATA], (0, 1, 2))
    # `image_key_control`, where present, also marks the alignment views that `image_key` calls projections.
    keyed = find(path, entry, "instrument/detector/image_key_control")
    if keyed is None:
        keyed = find(path, entry, "instrument/detector/image_key")
    if keyed.size != frames.shape[0]:
        raise refusal(path, f"it has {frames.shape[0]} frames and {keyed.size} image keys; give each a key")
    keys = np.ravel(keyed[()])

    def select(key: int) -> Selection | None:
        chosen = np.flatnonzero(keys == key)
        return Selection(frames, chosen) if chosen.size else None

    projections = select(_PROJECTION)
    if projections is None:
        raise refusal(path, "no frame has image_key 0, so it holds no projections; open the scan itself")
    angles = degrees_of(path, find(path, entry, "sample/rotation_angle"))
    if angles is not None and angles.size == keys.size:
        angles = angles[keys == _PROJECTION]
    return Recording(projections, select(_FLAT), select(_DARK), angles)
