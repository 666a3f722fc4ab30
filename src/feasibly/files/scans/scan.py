"""A scan of any layout, as sinograms of line integrals."""

import operator
import threading
from contextlib import ExitStack
from typing import Self

import numpy as np

from ..angles import within_turns
from ..errors import FilePath, decoding, refusal
from .air import air_level, looks_like_counts
from .correction import binned, dark_level, finite_or_nan, line_integrals
from .flats import Beam
from .nikon import described
from .recording import Recording, Selection
from .series import Sources
from .sources import Opening


class Scan:
    """An open scan, made by `open_scan`. Close it, or use it in a ``with`` block.

    Attributes
    ----------
    views, rows, bins : int
        The number of projections, and the height and width of the detector after binning.
    angles : numpy.ndarray or None
        Degrees, in the order of the views. Their number is not checked.
    fan : tuple of float or None
        The distances from the source to the axis and to the detector, in detector bins. None if the file
        describes no fan beam.
    cone : tuple of float or None
        The same for a cone beam.
    level : float
        In a cone beam, the row that is level with the source.
    counts : bool
        Whether the stored samples are taken as counts or transmission, not as line integrals.
    pixel_size : float or None
        A bin's width in metres, if the file gives it.
    name : str
        For messages.
    paths : list of pathlib.Path
        The files that are read.
    doubts : tuple of str
        Warnings about the files.
    """

    def __init__(
        self, opening: Opening, recording: Recording, resources: ExitStack, counts: bool | None, factor: int
    ) -> None:
        path = self.name = opening.name
        self._kind, self._resources = opening.kind, resources
        self._recording: Recording | None = recording
        # The rows share one cache and one file position.
        self._lock = threading.Lock()
        self.views, (height, width) = recording.projections.count, recording.projections.frames.shape[1:]
        if not 1 <= factor <= width:
            raise refusal(path, f"its {width} bins cannot be binned by {factor}; choose from 1 to {width}")
        self.rows, self.bins, self._factor = max(height // factor, 1), width // factor, factor
        self.angles = None if recording.angles is None else within_turns(recording.angles)
        self.fan = recording.fan and (recording.fan[0] / factor, recording.fan[1] / factor)
        cone = recording.cone
        self.cone = None if cone is None else (cone.distances[0] / factor, cone.distances[1] / factor)
        self.level = (height / 2 + (cone.level if cone else 0)) / min(factor, height) - 0.5
        #: The axis at the middle row and its lean, if the file records them.
        self._axis: tuple[float, float] | None = None
        if cone and cone.axis:
            aside, lean = cone.axis
            self._axis = (width / 2 + aside) / factor - 0.5 + lean * ((self.rows - 1) / 2 - self.level), lean
        self.pixel_size = recording.pixel_size and recording.pixel_size * factor
        self.paths, self.doubts = opening.paths, recording.doubts

        if counts is None:
            counts = True if recording.flats is not None else recording.counts
        self._air, self._beam = np.nan, None
        if counts is not False:
            # One row decides for all, so that the slices of a volume share one scale.
            row, sample = _sample(
                recording, recording.projections if recording.flats is None else recording.flats.frames
            )
            counts = counts or looks_like_counts(sample)
            if recording.flats is not None:
                self._beam = Beam(recording.flats, self.views, row, _dark(recording, row))
            elif counts:
                self._air = air_level(sample)
        if counts is None:
            raise refusal(path, "its samples could be counts or line integrals; pass --counts or --logged")
        if counts and self._beam is None and np.isnan(self._air):
            raise refusal(path, "it has no positive counts; pass --logged if it holds line integrals")
        if self._beam is not None and not self._beam.is_lit:
            raise refusal(
                path, "its flat field is nowhere above its dark field; give the right ones by --flat and --dark"
            )
        self.counts = bool(counts)

    def sinogram(self, row: int, *, plain: bool = False) -> np.ndarray:
        """Read the line integrals of one detector row.

        Parameters
        ----------
        row : int
            From 0 to ``rows - 1``. Rows are quickest to read in order.
        plain : bool
            Use the mean of all flats, and undo no flip. A checkpoint that records no axis knows its scan so.

        Returns
        -------
        numpy.ndarray
            float32, of shape ``(views, bins)``. NaN marks the samples to leave out: those that are not
            finite, counts that are 0, saturated or not above the dark field, and dead detector pixels.
        """
        row = operator.index(row)
        if not 0 <= row < self.rows:
            raise refusal(self.name, f"it has no row {row}; choose one from 0 to {self.rows - 1}")
        with self._lock, decoding(self.name, self._kind):
            recording = self._recording
            if recording is None:
                raise refusal(self.name, "the scan is closed; read it inside the `with` block")
            height, factor = recording.projections.frames.shape[1], self._factor
            fine_rows = range(height)[row * factor : (row + 1) * factor]
            rows = [self._stored(recording, fine_row, plain) for fine_row in fine_rows]
        return rows[0] if factor == 1 else binned(np.stack(rows), factor, counts=self.counts)

    def _stored(self, recording: Recording, row: int, plain: bool) -> np.ndarray:
        upside_down, mirrored = (False, False) if plain else recording.flips
        row = recording.projections.frames.shape[1] - 1 - row if upside_down else row
        samples = recording.projections.row(row)
        if self.counts:
            dark = _dark(recording, row)
            beam = self._air if self._beam is None else (self._beam.mean if plain else self._beam.at)(row, dark)
            samples = line_integrals(samples, dark, beam)
        return finite_or_nan(samples[:, ::-1] if mirrored else samples)

    def _cache_within(self, most: float) -> int:
        """Limit the bytes that each stack keeps decoded. Returns what all take, with a copy while one is read."""
        assert self._recording is not None
        flats, darks = self._recording.flats, self._recording.darks
        stacks = {stack.frames for stack in (self._recording.projections, flats and flats.frames, darks) if stack}
        return 2 * sum(stack.cache_within(most) for stack in stacks)

    def close(self) -> None:
        """Release the file and the cache."""
        with self._lock:
            self._recording = None
            self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_scan(
    path: Sources,
    *,
    counts: bool | None = None,
    flat: Sources | None = None,
    dark: Sources | None = None,
    dataset: str | None = None,
    angles: FilePath | None = None,
    bin: int = 1,
) -> Scan:
    """Open a tomographic scan without loading it.

    The arguments are those of `feasibly.imaging.read_scan`.

    Returns
    -------
    Scan
        A context manager.

    Raises
    ------
    ValueError
        If the file is not such a scan, is damaged, or has a slice over the size limit.
    """
    with ExitStack() as on_failure:
        resources = on_failure.enter_context(ExitStack())
        opening = Opening(described(path) if angles is None else path, flat, dark, resources)
        if counts is False and (flat or dark):
            raise refusal(opening.name, "line integrals take no flat or dark field; leave out --logged or the fields")
        recording = opening.recording(dataset, angles)
        with decoding(opening.name, opening.kind):
            scan = Scan(opening, recording, resources, counts, bin)
        on_failure.pop_all()
    return scan


def _dark(recording: Recording, row: int) -> np.ndarray | float:
    return 0.0 if recording.darks is None else dark_level(recording.darks.row(row))


def _sample(recording: Recording, frames: Selection) -> tuple[int, np.ndarray]:
    """Return the middle row and its counts less the dark field; or another if that is blank, as between modules."""
    rows = recording.projections.frames.shape[1]
    for row in dict.fromkeys([rows // 2, rows // 4, 3 * rows // 4, 0, rows - 1]):
        sample = finite_or_nan(frames.row(row) - _dark(recording, row))
        if (sample > 0).any():
            break
    return row, sample
