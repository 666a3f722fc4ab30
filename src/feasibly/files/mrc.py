"""MRC files, the format of electron microscopy."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .errors import FilePath, damaged, decoding, quietly
from .limits import check_stored
from .units import in_metres


@contextmanager
def open_mrc(path: FilePath) -> Iterator[tuple[np.ndarray, float | None]]:
    """Map the samples, and give a pixel's width in metres. Writers that know none put 0 or 1 angstrom."""
    import mrcfile

    # Microscopes leave out parts of the header that the standard asks for.
    with decoding(path, "MRC"), quietly():
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header = file.header
        shape, dtype = mrcfile.utils.data_shape_from_header(header), mrcfile.utils.data_dtype_from_header(header)
        check_stored(path, shape, needed=np.prod(shape, dtype=float) * dtype.itemsize, stored=os.path.getsize(path))
        file = mrcfile.mmap(path, permissive=True)
    with file:
        if file.data is None:
            raise damaged(path, "MRC")
        samples, width = file.data, float(header.cella.x) / max(int(header.mx), 1)
        yield (
            samples.view(np.uint8) if _has_unsigned_bytes(header) else samples,
            in_metres(width * (width != 1), "angstrom"),
        )


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard's bytes are signed. Older writers' are not, which their recorded maximum gives away."""
    return bool(header.mode == 0 and header.dmax > 127)


def write_mrc(path: Path, parts: Iterable[np.ndarray], shape: tuple[int, ...], pixel_size: float | None) -> None:
    """Write consecutive parts of a float32 image or volume, with the statistics that viewers scale it by."""
    import mrcfile

    with mrcfile.new_mmap(path, shape, mrc_mode=2, overwrite=True) as file:
        start = file.header.nbytes
    low, high, sums = np.inf, -np.inf, np.zeros(2)
    # Writing to a map would end the process when the disk is full.
    with open(path, "r+b") as stream:
        stream.seek(start)
        for part in parts:
            samples = np.ascontiguousarray(part, np.float32).ravel()
            stream.write(samples.view(np.uint8).data)
            low, high = min(low, samples.min()), max(high, samples.max())
            sums += samples.sum(dtype=np.float64), np.square(samples, dtype=np.float64).sum()
    mean, square = sums / np.prod(shape, dtype=float)
    with mrcfile.mmap(path, "r+") as file:
        header = file.header
        header.dmin, header.dmax, header.dmean, header.rms = low, high, mean, np.sqrt(max(square - mean**2, 0))
        file.voxel_size = (pixel_size or 0) * 1e10
