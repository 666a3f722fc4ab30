"""What every layout is reduced to: stacks of detector frames, and their geometry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import FilePath, refusal
from ..limits import check_size, describe
from ..maps import copied

#: The most memory that one stack keeps decoded, unless a single row takes more.
CACHE_BYTES = 2**28


class Frames:
    """A stack of detector frames on disk, handed out by row.

    Compressed files are usually stored frame by frame, so one row costs as much to decode as all of them.
    The rows around the one asked for are therefore kept.

    Parameters
    ----------
    path : str or path-like
        The file, for messages.
    shape : tuple of int
        ``(frames, rows, bins)``.
    dtype : numpy.dtype
        The type of the samples.
    read : callable
        Maps a slice of rows to an array ``(frames, those rows, bins)``.
    rows_together : int, optional
        How many rows the file decodes at once.
    """

    def __init__(
        self,
        path: FilePath,
        shape: tuple[int, ...],
        dtype: np.dtype,
        read: Callable[[slice], np.ndarray],
        rows_together: int = 1,
    ) -> None:
        if dtype.kind not in "iuf":
            raise refusal(path, f"its samples are {dtype}; save the scan as integers or floats")
        check_size(path, shape if 0 in shape else (shape[0], shape[2]))
        self.shape, self.dtype = shape, dtype
        self._read = read
        self._cache: dict[int, np.ndarray] = {}
        self._band = rows_together
        self.cache_within(CACHE_BYTES)

    def cache_within(self, most: float) -> int:
        """Keep fewer rows if they take more bytes than this. Returns how many they take."""
        each = self.shape[0] * self.shape[2] * self.dtype.itemsize
        if self._band > (band := max(1, int(min(self._band, most // each)))):
            self._cache.clear()
        self._band = band
        return band * each

    @classmethod
    def joined(cls, path: FilePath, stacks: Sequence["Frames"]) -> "Frames":
        """The frames of several stacks, with one cache."""
        shape = (sum(stack.shape[0] for stack in stacks), *stacks[0].shape[1:])
        dtype = np.result_type(*(stack.dtype for stack in stacks))
        return cls(path, shape, dtype, lambda rows: np.concatenate([stack._read(rows) for stack in stacks]), shape[1])

    def row(self, index: int) -> np.ndarray:
        """Return one row of every frame, as ``(frames, bins)``. The caller must not change it."""
        start = index - index % self._band
        if start not in self._cache:
            self._cache.clear()
            self._cache[start] = copied(self._read(slice(start, min(start + self._band, self.shape[1]))))
        return self._cache[start][:, index - start]


@dataclass(frozen=True, eq=False)
class Selection:
    """The frames of a stack that play one part. Several selections can share a stack and its cache."""

    frames: Frames
    chosen: np.ndarray | None = None

    @property
    def count(self) -> int:
        """The number of chosen frames."""
        return self.frames.shape[0] if self.chosen is None else len(self.chosen)

    def row(self, index: int) -> np.ndarray:
        """Return one row of the chosen frames."""
        row = self.frames.row(index)
        return row if self.chosen is None else row[self.chosen]


@dataclass(frozen=True, eq=False)
class Flats:
    """Flat fields; and if the layout tells, the number of the view at which each was taken."""

    frames: Selection
    times: np.ndarray | None = None


@dataclass(frozen=True)
class Cone:
    """In detector pixels, once the flips are undone."""

    distances: tuple[float, float]  # from the source to the axis and to the detector
    level: float = 0.0  # of the source, past the middle row
    axis: tuple[float, float] | None = None  # past the middle bin at that level, and its lean in bins a row


@dataclass(frozen=True, eq=False)
class Recording:
    """The content of a scan file. `counts` is None unless the layout says what the samples are."""

    projections: Selection
    flats: Flats | None = None
    darks: Selection | None = None
    angles: np.ndarray | None = None
    fan: tuple[float, float] | None = None
    cone: Cone | None = None
    counts: bool | None = None
    pixel_size: float | None = None  # a bin's width in metres
    flips: tuple[bool, bool] = (False, False)  # whether the rows, and the bins, are stored backwards
    doubts: tuple[str, ...] = ()


def check_detector(path: FilePath, name: str, field: Frames, projections: Frames) -> None:
    if field.shape[1:] != projections.shape[1:]:
        raise refusal(
            path,
            f"{name} has frames of {describe(field.shape[1:])} and the projections "
            f"{describe(projections.shape[1:])}; crop or bin them alike",
        )


def frames_in(path: FilePath, array: np.ndarray) -> Frames:
    """Wrap an array that is ``(views, bins)`` or ``(views, rows, bins)``."""
    if array.ndim not in (2, 3):
        raise refusal(path, f"its shape ({describe(array.shape)}) is not a scan's; save it as views [x rows] x bins")
    stack = array[:, None] if array.ndim == 2 else array
    return Frames(path, stack.shape, stack.dtype, lambda rows: stack[:, rows])
