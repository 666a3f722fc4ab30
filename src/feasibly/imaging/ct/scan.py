"""Reading a scan for `ct`."""

import os
import warnings

import numpy as np

from feasibly.core.checks import as_count
from feasibly.files import MAX_SAMPLES, Scan, Sources, open_scan


def chosen_rows(scan: Scan, rows: int | slice) -> range:
    try:
        chosen = range(scan.rows)[rows]
    except IndexError:
        chosen = range(0)
    chosen = range(chosen, chosen + 1) if isinstance(chosen, int) else chosen
    if not chosen or (isinstance(rows, slice) and (rows.stop or 0) > scan.rows):
        raise ValueError(f"the rows asked for are not in the scan, which has rows 0:{scan.rows}")
    return chosen


def read_scan(
    path: Sources,
    *,
    rows: int | slice = slice(None),
    every: int = 1,
    counts: bool | None = None,
    flat: Sources | None = None,
    dark: Sources | None = None,
    dataset: str | None = None,
    angles: str | os.PathLike[str] | None = None,
    bin: int = 1,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Read a scan as line integrals.

    Parameters
    ----------
    path : str, path or list of them
        An HDF5, TIFF, MRC, MATLAB, .xtekct or .npy file; or a folder, pattern or list of images, in natural order.
    rows : int or slice
        The detector rows to read, counted after binning.
    every : int
        Keep every so many views.
    counts : bool, optional
        For a file without flat fields, whether it holds raw counts. By default this is told from the data.
    flat, dark : str, path or list of them, optional
        Files, folders or patterns of these fields, or datasets of the scan's own file. They replace the scan's own.
    dataset : str, optional
        In an HDF5 file, the dataset of the views or the NXtomo entry.
    angles : str or path, optional
        In place of the scan's own: a list or a dataset of degrees, or a range such as ``"0:180"``.
    bin : int
        Join so many rows, and so many bins, into one.

    Returns
    -------
    sinogram : array
        (views, rows, bins), or (views, bins) if `rows` is an int. Dead and saturated samples are NaN.
    angles : array or None
        In radians, if the file has them.
    """
    kept = slice(None, None, as_count("every", every))
    factor = as_count("bin", bin)
    with open_scan(path, counts=counts, flat=flat, dark=dark, dataset=dataset, angles=angles, bin=factor) as scan:
        for doubt in scan.doubts:
            warnings.warn(doubt, stacklevel=2)
        chosen = chosen_rows(scan, rows)
        if len(range(scan.views)[kept]) * len(chosen) * scan.bins > MAX_SAMPLES:
            raise ValueError(f"that is more than {MAX_SAMPLES} samples; read fewer rows at a time")
        sinogram = np.stack([scan.sinogram(row)[kept].copy() for row in chosen], axis=1)
        turns = None if scan.angles is None else np.radians(scan.angles)[kept]
    return (sinogram if isinstance(rows, slice) else sinogram[:, 0]), turns
