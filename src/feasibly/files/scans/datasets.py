"""HDF5 datasets as frames or angles, after checking that their samples are really there."""

import importlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FilePath, refusal
from ..limits import check_size, check_stored, describe
from ..units import in_degrees, in_metres
from .recording import Frames, check_detector

# No filter shrinks measurements this much: a dataset that seems to was declared and never written.
_BEST_RATIO = 10**5
_MOST_SETTINGS = 10**6  # some writers repeat a setting for every frame


def find(path: FilePath, group: Any, name: str) -> Any:
    """Return a dataset, or None if it is absent. A link that leads nowhere is refused."""
    import h5py

    found = group.get(name)
    if found is None and name in group:
        link = group.get(name, getlink=True)
        target = getattr(link, "filename", None) or getattr(link, "path", name)
        raise refusal(path, f"{name} is a link to {target}, which is missing; copy that beside it")
    return found if isinstance(found, h5py.Dataset) and found.shape is not None else None


def text_of(value: Any) -> str:
    """Return an HDF5 string in lower case, whichever way it is stored."""
    items = np.ravel(value).tolist()
    return ":".join(s.decode(errors="replace") if isinstance(s, bytes) else str(s) for s in items).lower()


def frames_of(path: FilePath, dataset: Any, order: tuple[int | None, int | None, int]) -> Frames:
    """Wrap a dataset. `order` gives its axes for frames, rows and bins, or None for one that it lacks."""
    present = [axis for axis in order if axis is not None]
    if dataset.ndim != len(present):
        raise refusal(path, f"{dataset.name} is {describe(dataset.shape)}; store it as frames x rows x bins")
    shape = tuple(1 if axis is None else dataset.shape[axis] for axis in order)
    row_axis = order[1]

    def read(rows: slice) -> np.ndarray:
        index = tuple(rows if axis == row_axis else slice(None) for axis in range(dataset.ndim))
        return dataset[index].transpose(present).reshape(shape[0], -1, shape[2])

    if dataset.is_virtual:
        together = shape[1]  # Its sources may be compressed in any way.
    else:
        together = dataset.chunks[row_axis] if dataset.chunks and row_axis is not None else 1
    frames = Frames(path, shape, dataset.dtype, read, together)
    _check_readable(path, dataset)
    return frames


def order_of(dataset: Any, default: tuple[int, int, int]) -> tuple[int, int, int]:
    """Read an `axes` attribute such as ``y:theta:x``."""
    names = [name.strip() for name in text_of(dataset.attrs.get("axes", "")).split(":")]
    if len(names) != 3 or "x" not in names or "y" not in names:
        return default
    rows, bins = names.index("y"), names.index("x")
    return 3 - rows - bins, rows, bins


def field_of(path: FilePath, dataset: Any, projections: Frames, order: tuple[int, int, int]) -> Frames:
    """Wrap flat or dark fields, for projections whose axes are in this order."""
    detector = projections.shape[1:]
    if dataset.ndim == 1:
        frames = frames_of(path, dataset, (None, None, 0))
    elif dataset.ndim == 2:
        frames = frames_of(path, dataset, (0, None, 1) if detector[0] == 1 else (None, 0, 1))
    else:
        # Writers that reorder the projections do not always label the fields, or reorder them.
        frames = frames_of(path, dataset, order_of(dataset, (0, 1, 2) if dataset.shape[1:] == detector else order))
    check_detector(path, dataset.name, frames, projections)
    return frames


def number_of(dataset: Any) -> float | None:
    """Return the first number of a small dataset, or None if it holds none."""
    if dataset is None or not 0 < dataset.size <= _MOST_SETTINGS:
        return None
    try:
        number = float(np.ravel(dataset[()])[0])
    except (TypeError, ValueError):
        return None
    return number if np.isfinite(number) else None


def units_of(dataset: Any) -> str:
    return text_of(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip()


def length_of(dataset: Any, usual_unit: str = "") -> float | None:
    """Return a length in metres, or None if it or its unit is not known."""
    return None if dataset is None else in_metres(number_of(dataset), units_of(dataset) or usual_unit)


def degrees_of(path: FilePath, dataset: Any) -> np.ndarray | None:
    """Read angles, which are degrees unless a `units` attribute or their values say otherwise."""
    if dataset is None or dataset.size == 0:
        return None
    check_size(path, dataset.shape)
    _check_readable(path, dataset)
    angles = np.asarray(dataset[()], np.float64).ravel()
    units = units_of(dataset)
    if units.startswith("rad"):
        return np.degrees(angles)
    if units in ("", "\u00b0") or units.startswith("deg"):
        return in_degrees(angles, labelled=bool(units))
    raise refusal(path, f"{dataset.name} has the units {units!r}; set them to 'degrees' or 'radians'")


def is_written(dataset: Any) -> bool:
    """Whether a dataset holds samples. Acquisition software declares flats and darks that it never takes."""
    return dataset is not None and dataset.size > 0 and (dataset.is_virtual or dataset.id.get_storage_size() > 0)


def _check_readable(path: FilePath, dataset: Any) -> None:
    import h5py

    if dataset.is_virtual:
        _check_sources(path, dataset)
        return
    check_stored(path, dataset.shape, needed=dataset.nbytes / _BEST_RATIO, stored=dataset.id.get_storage_size())
    properties = dataset.id.get_create_plist()
    for code in (properties.get_filter(i)[0] for i in range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # Registers Blosc, LZ4, bitshuffle and others.
        if not h5py.h5z.filter_avail(code):
            raise refusal(path, f"{dataset.name} needs HDF5 filter {code}; install the package hdf5plugin")


def _check_sources(path: FilePath, dataset: Any) -> None:
    """Refuse a virtual dataset whose source is missing, which HDF5 would silently read as zeros."""
    import h5py

    if "HDF5_VDS_PREFIX" in os.environ:
        return
    holder = Path(dataset.file.filename)
    for name, inner in {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}:
        places = [holder] if name == "." else [holder.parent / name, holder.parent / Path(name).name, Path(name)]
        place = next((place for place in places if place.is_file()), None)
        if "%" in name + inner:  # A pattern for a series of files.
            continue
        if place is None:
            raise refusal(path, f"its frames are stored in {name}, which is missing; copy that beside it")
        with h5py.File(place, "r") as source:
            if find(path, source, inner) is None:
                raise refusal(path, f"its frames are stored in {name}, which lacks {inner}; copy it again")
