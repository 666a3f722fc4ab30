"""FITS images with their headers, through astropy. Rows stay in the order in which they are stored."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .errors import FilePath, refusal
from .formats import require_astropy
from .limits import check_size, check_stored, describe
from .maps import release, temporary_array
from .picture import Picture, as_floats

_BLOCK = 2880  # bytes
_SAMPLES_A_READ = 2**20
# These describe the stored samples, which are new.
_OUTDATED = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


@contextmanager
def _first_image(path: FilePath) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Its unit and its metadata."""
    require_astropy(path)
    from astropy.io import fits

    with fits.open(path, memmap=False) as units:
        unit = next((unit for unit in units if unit.is_image and len(unit.shape) >= 2), None)
        if unit is None:
            raise refusal(path, "it holds no image, only tables or spectra; save the image in a unit of its own")
        if len(unit.shape) > 4:
            raise refusal(path, f"its image ({describe(unit.shape)}) has over four axes; save a plane or a cube")
        if not isinstance(unit, fits.CompImageHDU):
            needed = math.prod(unit.shape) * abs(unit.header["BITPIX"]) / 8
            check_stored(path, unit.shape, needed=needed, stored=os.path.getsize(path) - unit.fileinfo()["datLoc"])
        yield unit, {"FITS": [units[0].header.copy()] * (unit is not units[0]) + [unit.header.copy()]}


def _with_gaps(samples: np.ndarray, header: Any) -> np.ndarray:
    data = as_floats(samples)
    if samples.dtype.kind in "iu" and "BLANK" in header:  # astropy does this only for samples that it makes floats
        data[samples == header["BLANK"] + header.get("BZERO", 0)] = np.nan
    return data


def read_fits(path: FilePath) -> Picture:
    """Read the first image in a file. The planes of a cube are separate images, as they are wavelengths or times."""
    with _first_image(path) as (unit, metadata):
        check_size(path, unit.shape)
        samples = unit.data
    data = _with_gaps(samples, metadata["FITS"][-1])
    return Picture(data, False, None, samples.dtype.newbyteorder("="), "TC"[4 - data.ndim :], metadata)


def map_fits(
    path: FilePath, is_large: Callable[[int], bool], claim: Callable[[int], None], folder: FilePath | None
) -> Picture | None:
    """For `open_image`. None if the file is to be read whole."""
    with _first_image(path) as (unit, metadata):
        if not is_large(math.prod(unit.shape)):
            return None
        (*outer, height, width), header = unit.shape, metadata["FITS"][-1]
        stored, rows = unit.section[(*[0] * len(outer), slice(1))].dtype.newbyteorder("="), 1 + _SAMPLES_A_READ // width
        claim(min(rows, height) * width)
        data = temporary_array(unit.shape, np.result_type(stored, np.float32) if "BLANK" in header else stored, folder)
        for place, start in itertools.product(np.ndindex(*outer), range(0, height, rows)):
            band = (*place, slice(start, start + rows))
            data[band] = _with_gaps(unit.section[band], header) if "BLANK" in header else unit.section[band]
            release(data)
    return Picture(data, False, None, stored, "TC"[4 - data.ndim :], metadata)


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
