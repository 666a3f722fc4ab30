"""Reading a scan for `ct`."""

import os

import numpy as np

from feasibly.core.checks import as_count
from feasibly.files import MAX_SAMPLES, Scan, open_scan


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
    path: str | os.PathLike[str], *, rows: int | slice = slice(None), every: int = 1, counts: bool | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Read a Data Exchange, NXtomo, TIFF, MATLAB or .npy scan as line integrals.

    Parameters
    ----------
    path : str or path
    rows : int or slice
        The detector rows to read.
    every : int
        Keep every so many views.
    counts : bool, optional
        For a file without flat fields, whether it holds raw counts. By default this is told from the data.

    Returns
    -------
    sinogram : array
        (views, rows, bins), or (views, bins) if `rows` is an int. Dead and saturated samples are NaN.
    angles : array or None
        In radians, if the file has them.
    """
    kept = slice(None, None, as_count("every", every))
    with open_scan(path, counts=counts) as scan:
        chosen = chosen_rows(scan, rows)
        if len(range(scan.views)[kept]) * len(chosen) * scan.bins > MAX_SAMPLES:
            raise ValueError(f"{path}: that is more than {MAX_SAMPLES} samples; read fewer rows at a time")
        sinogram = np.stack([scan.sinogram(row)[kept].copy() for row in chosen], axis=1)
        angles = None if scan.angles is None else np.radians(scan.angles)[kept]
    return (sinogram if isinstance(rows, slice) else sinogram[:, 0]), angles
