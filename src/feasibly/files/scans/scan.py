"""A scan of any layout, as sinograms of line integrals."""

import operator
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import numpy as np

from ..errors import FilePath, decoding, refusal
from ..formats import identify
from .air import air_level, looks_like_counts
from .correction import dark_level, finite_or_nan, line_integrals, open_beam
from .hdf5 import open_hdf5
from .matlab import open_matlab
from .plain import open_npy, open_tiff
from .recording import Recording

_OPENERS = {"HDF5": open_hdf5, "MATLAB": open_matlab, "NumPy": open_npy, "TIFF": open_tiff}
_HDF5_ENDINGS = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")


class Scan:
    """An open scan, made by `open_scan`. Close it, or use it in a ``with`` block.

    Attributes
    ----------
    views, rows, bins : int
        The number of projections, and the height and width of the detector.
    angles : numpy.ndarray or None
        Degrees, as the file lists them. Their number is not checked, so that a caller can replace them.
    fan : tuple of float or None
        The distances from the source to the axis and to the detector, in detector bins. None if the file
        describes no fan beam.
    counts : bool
        Whether the stored samples are taken as counts or transmission, not as line integrals.
    """

    def __init__(
        self, path: FilePath, kind: str, recording: Recording, resources: ExitStack, counts: bool | None
    ) -> None:
        self._path, self._kind, self._resources = path, kind, resources
        self._recording: Recording | None = recording
        # The rows share one cache and one file position.
        self._lock = threading.Lock()
        self.views = recording.projections.count
        self.rows, self.bins = recording.projections.frames.shape[1:]
        self.angles, self.fan = recording.angles, recording.fan

        if counts is None:
            counts = True if recording.flats is not None else recording.counts
        self._air = np.nan
        if recording.flats is None and counts is not False:
            # One row decides for all, so that the slices of a volume share one scale.
            sample = _sample(recording)
            counts = counts or looks_like_counts(sample)
            self._air = air_level(sample) if counts else np.nan
        if counts is None:
            raise refusal(path, "its samples could be counts or line integrals; pass --counts or --logged")
        if counts and recording.flats is None and np.isnan(self._air):
            raise refusal(path, "it has no positive counts; pass --logged if it holds line integrals")
        self.counts = bool(counts)

    def sinogram(self, row: int) -> np.ndarray:
        """Read the line integrals of one detector row.

        Parameters
        ----------
        row : int
            From 0 to ``rows - 1``. Rows are quickest to read in order.

        Returns
        -------
        numpy.ndarray
            float32, of shape ``(views, bins)``. NaN marks the samples to leave out: those that are not
            finite, counts that are 0, saturated or not above the dark field, and dead detector pixels.
        """
        row = operator.index(row)
        if not 0 <= row < self.rows:
            raise refusal(self._path, f"it has no row {row}; choose one from 0 to {self.rows - 1}")
        with self._lock, decoding(self._path, self._kind):
            recording = self._recording
            if recording is None:
                raise refusal(self._path, "the scan is closed; read it inside the `with` block")
            samples = recording.projections.row(row)
            if not self.counts:
                return finite_or_nan(samples)
            dark = _dark(recording, row)
            beam = self._air if recording.flats is None else open_beam(recording.flats.row(row), dark)
            return line_integrals(samples, dark, beam)

    def close(self) -> None:
        """Release the file and the cache."""
        with self._lock:
            self._recording = None
            self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_scan(path: FilePath, *, counts: bool | None = None) -> Scan:
    """Open a tomographic scan without loading it.

    Parameters
    ----------
    path : str or path-like
        A Data Exchange or NXtomo HDF5 file; a TIFF or ``.npy`` file that is ``(views, bins)`` or
        ``(views, rows, bins)``; or a MATLAB struct with `sinogram` and `parameters`.
    counts : bool, optional
        True for counts or transmission, False for line integrals. By default a scan with flat fields holds
        counts, and one without is judged by the air at the detector's ends.

    Returns
    -------
    Scan
        A context manager.

    Raises
    ------
    ValueError
        If the file is not such a scan, is damaged, or has a slice over the size limit.
    """
    kind = identify(path)
    # HDF5 allows a block of the user's own bytes before its signature.
    if kind is None and Path(path).suffix.lower() in _HDF5_ENDINGS:
        kind = "HDF5"
    if kind not in _OPENERS:
        raise refusal(path, "it is not an HDF5, TIFF, .npy or MATLAB scan; convert it to one of these")
    with decoding(path, kind), ExitStack() as on_failure:
        resources = on_failure.enter_context(ExitStack())
        scan = Scan(path, kind, resources.enter_context(_OPENERS[kind](path)), resources, counts)
        on_failure.pop_all()
    return scan


def _dark(recording: Recording, row: int) -> np.ndarray | float:
    return 0.0 if recording.darks is None else dark_level(recording.darks.row(row))


def _sample(recording: Recording) -> np.ndarray:
    """Return the middle row less its dark field, or another if that is blank, as between detector modules."""
    rows = recording.projections.frames.shape[1]
    for row in dict.fromkeys([rows // 2, rows // 4, 3 * rows // 4, 0, rows - 1]):
        sample = finite_or_nan(recording.projections.row(row) - _dark(recording, row))
        if (sample > 0).any():
            break
    return sample
