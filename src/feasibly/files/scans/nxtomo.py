"""NeXus NXtomo: one stack of frames, with a key that says what each is."""

from typing import Any

import numpy as np

from ..errors import FilePath, refusal
from ..units import in_metres
from .datasets import degrees_of, find, frames_of, length_of, number_of, text_of, units_of
from .recording import Cone, Flats, Recording, Selection

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_PARALLEL = 0.25  # bins by which the rays of a cone may leave those of a parallel beam, within the object
DATA = "instrument/detector/data"


def is_entry(path: FilePath, group: Any) -> bool:
    return find(path, group, DATA) is not None and "instrument/detector/image_key" in group


def _flips(path: FilePath, entry: Any) -> tuple[bool, bool]:
    """Whether the frames are stored upside down, and mirrored. A half turn of the detector reverses the other axes.

    NeXus has x across the beam and y up. Before its version 2, the `nxtomo` package had y across and z up.
    """
    version = text_of(entry.attrs.get("version", ""))
    is_former = "NeXus_Coordinate_System" not in entry.attrs and version.partition(".")[0] == "1"
    directions = np.eye(3)[[2, 1] if is_former else [1, 0]]
    detector = entry["instrument/detector"]
    turns = [find(path, detector, f"transformations/{name}") for name in detector.get("transformations", ())]
    turns = [
        turn for turn in turns if turn is not None and text_of(turn.attrs.get("transformation_type", "")) == "rotation"
    ]
    if not turns:
        upside_down, mirrored = (bool(number_of(find(path, detector, f"{axis}_flipped"))) for axis in "yx")
        return upside_down, mirrored
    signs = np.ones(2)
    for turn in turns:
        vector, angle = np.asarray(turn.attrs.get("vector", (0, 0, 0)), float), number_of(turn) or 0.0
        angle = angle if text_of(turn.attrs.get("units", "")).startswith("rad") else np.radians(angle)
        along = (directions @ vector) ** 2 / (vector @ vector or 1)
        signs *= along + (1 - along) * np.cos(angle)
    if np.abs(signs).min() < 0.9:
        raise refusal(path, "its detector is turned by other than a flip; turn the frames so that the axis is upright")
    return bool(signs[0] < 0), bool(signs[1] < 0)


def _cone(path: FilePath, entry: Any, detector: tuple[int, ...]) -> tuple[Cone, float] | None:
    """And a bin's width; or None if the file does not tell, or the rays are as good as parallel.

    Both distances are from the sample, and the source's is negative by NeXus's rule. A pixel's size at the sample is
    trusted first, as the detector's own leaves out any lens.
    """
    source, screen = (find(path, entry, f"instrument/{part}/distance") for part in ("source", "detector"))
    near = None if source is None else in_metres(abs(number_of(source) or 0), units_of(source))
    behind = 0.0 if number_of(screen) == 0 else length_of(screen)
    if near is None or behind is None:
        return None
    sizes = (
        [(length_of(find(path, entry, f"{place}/{axis}_pixel_size")) or 0) * times for axis in "xy"]
        for place, times in (("sample", (near + behind) / near), ("instrument/detector", 1))
    )
    pitch, height = next((pair for pair in sizes if pair[0]), (0, 0))
    if pitch * detector[1] * max(detector) / 4 <= _PARALLEL * (near + behind):
        return None
    if height and not np.isclose(height, pitch, rtol=1e-4, atol=0):
        raise refusal(path, "it has a cone beam, and its pixels are not square; resample the views so that they are")
    return Cone((near / pitch, (near + behind) / pitch)), pitch


def read_nxtomo(path: FilePath, entry: Any) -> Recording:
    frames = frames_of(path, entry[DATA], (0, 1, 2))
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

    projections, flats = select(_PROJECTION), select(_FLAT)
    if projections is None:
        raise refusal(path, "no frame has image_key 0, so it holds no projections; open the scan itself")
    angles = degrees_of(path, find(path, entry, "sample/rotation_angle"))
    if angles is not None and angles.size == keys.size:
        angles = angles[keys == _PROJECTION]
    times = np.clip(np.cumsum(keys == _PROJECTION)[keys == _FLAT] - 0.5, 0, projections.count - 1)
    sizes = (length_of(find(path, entry, f"{place}/x_pixel_size")) for place in ("sample", "instrument/detector"))
    cone, pitch = _cone(path, entry, frames.shape[1:]) or (None, next(filter(None, sizes), None))
    return Recording(
        projections,
        None if flats is None else Flats(flats, times),
        select(_DARK),
        angles,
        cone=cone,
        pixel_size=pitch,
        flips=_flips(path, entry),
    )
