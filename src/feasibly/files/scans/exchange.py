"""Data Exchange, and any other dataset of frames, whose neighbours are read as that layout's would be."""

from typing import Any

import numpy as np

from ..errors import FilePath
from .datasets import degrees_of, field_of, find, frames_of, is_written, length_of, number_of, order_of
from .recording import Flats, Frames, Recording, Selection

_ANGLES = ("theta", "rotation_angle", "angles", "angle")
_PIXEL_SIZES = ("detection_system/objective/resolution", "detector/actual_pixel_size_x")


def _field(path: FilePath, data: Any, name: str, constant: str, projections: Frames) -> Selection | None:
    """Flats or darks. Where none were taken, one frame of zeros stands for a number that is stored apart."""
    dataset = find(path, data.parent, name)
    frames = field_of(path, dataset, projections, order_of(data, (0, 1, 2))) if is_written(dataset) else None
    if frames is not None and (frames.shape[0] > 1 or np.any(dataset[()])):
        return Selection(frames)
    value = number_of(find(path, data.file, f"process/acquisition/{constant}_fields/{constant}_field_value"))
    if not value:
        return None
    level = np.broadcast_to(np.float64(value), (1, *projections.shape[1:]))
    return Selection(Frames(path, level.shape, level.dtype, lambda rows: level[:, rows]))


def _angles(path: FilePath, data: Any, views: int) -> np.ndarray | None:
    for name in _ANGLES:
        if (listed := degrees_of(path, find(path, data.parent, name))) is not None:
            return listed
    for prefix in ("process/acquisition/rotation/rotation_", "process/acquisition/rotation/"):
        start, step = (number_of(find(path, data.file, prefix + name)) for name in ("start", "step"))
        if start is not None and step:
            return start + step * np.arange(views)
    return None


def read_exchange(path: FilePath, data: Any) -> Recording:
    projections = frames_of(path, data, (0, None, 1) if data.ndim == 2 else order_of(data, (0, 1, 2)))
    flats = _field(path, data, "data_white", "flat", projections)
    sizes = (
        length_of(find(path, data.file, f"measurement/instrument/{name}"), unit)
        for name, unit in zip(_PIXEL_SIZES, ("um", ""), strict=True)
    )
    return Recording(
        Selection(projections),
        None if flats is None else Flats(flats),
        _field(path, data, "data_dark", "dark", projections),
        _angles(path, data, projections.shape[0]),
        counts=True if is_written(find(path, data.parent, "data_white")) else None,
        pixel_size=next(filter(None, sizes), None),
    )
