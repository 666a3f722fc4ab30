"""FITS images with their headers, through astropy. Rows stay in the order in which they are stored."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .errors import FilePath, refusal
from .formats import require_astropy
from .limits import check_size, check_stored, describe
from .picture import Picture, as_floats

_BLOCK = 2880  # bytes
# These describe the stored samples, which are new.
_OUTDATED = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def read_fits(path: FilePath) -> Picture:
    """Read the first image in a file. The planes of a cube are separate images, as they are wavelengths or times."""
    require_astropy(path)
    from astropy.io import fits

    with fits.open(path, memmap=False) as units:
        unit = next((unit for unit in units if unit.is_image and len(unit.shape) >= 2), None)
        if unit is None:
            raise refusal(path, "it holds no image, only tables or spectra; save the image in a unit of its own")
        if len(unit.shape) > 4:
            raise refusal(path, f"its image ({describe(unit.shape)}) has over four axes; save a plane or a cube")
        check_size(path, unit.shape)
        if not isinstance(unit, fits.CompImageHDU):
            needed = math.prod(unit.shape) * abs(unit.header["BITPIX"]) / 8
            check_stored(path, unit.shape, needed=needed, stored=os.path.getsize(path) - unit.fileinfo()["datLoc"])
        headers = [units[0].header.copy()] * (unit is not units[0]) + [unit.header.copy()]
        samples = unit.data
    data, header = as_floats(samples), headers[-1]
    if samples.dtype.kind in "iu" and "BLANK" in header:  # astropy does this only for samples that it makes floats
        data[samples == header["BLANK"] + header.get("BZERO", 0)] = np.nan
    return Picture(data, False, None, samples.dtype.newbyteorder("="), "TC"[4 - data.ndim :], {"FITS": headers})


def write_fits(
    path: Path, parts: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, headers: list[Any] | None = None
) -> None:
    """Write consecutive parts of one image of floats, under the headers of the primary unit and of its own."""
    from astropy.io import fits

    *before, given = headers or [fits.Header()]
    given = given.copy()
    for name in _OUTDATED:
        given.remove(name, ignore_missing=True, remove_all=True)
    stored = np.dtype(">f4" if dtype.itemsize <= 4 else ">f8")
    units = [fits.PrimaryHDU(header=header) for header in before]
    units.append((fits.ImageHDU if before else fits.PrimaryHDU)(np.broadcast_to(np.zeros((), stored), shape), given))
    units[-1].header.add_history("Recovered by feasibly")
    with open(path, "wb") as file:
        for unit in fits.HDUList(units):
            unit.verify("silentfix+ignore")
            file.write(unit.header.tostring().encode("ascii", "replace"))
        for part in parts:
            file.write(np.ascontiguousarray(part, stored).data)
        file.write(bytes(-file.tell() % _BLOCK))
