"""Streaming slices to the formats that hold a stack: .npy, TIFF, MRC and FITS.

Samples go through Python's own `write`. NumPy's `tofile`, which `numpy.save` and tifffile use for arrays,
does not say why a write failed.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from .errors import FilePath, refusal
from .fits import write_fits
from .formats import FITS_ENDINGS, output_ending
from .limits import describe
from .mrc import write_mrc
from .output import atomic
from .tiff_metadata import TiffMetadata

# Classic TIFF has 32-bit offsets, and some readers take them as signed.
_CLASSIC_TIFF_BYTES = 2**31
_TAG_BYTES_PER_PAGE = 1024


def write_stack(
    path: FilePath, slices: Iterable[np.ndarray], shape: Sequence[int], *, pixel_size: float | None = None
) -> None:
    """Write a float32 volume one slice at a time, completely or not at all.

    Parameters
    ----------
    path : str or path-like
        A name ending in ``.npy``, ``.tif``, ``.tiff``, ``.mrc`` or ``.fits``. A TIFF file over 2 GiB is a BigTIFF.
    slices : iterable of numpy.ndarray
        The slices in order. Each is written before the next is asked for. Complex ones give their magnitude.
    shape : sequence of int
        ``(slices, height, width)``.
    pixel_size : float, optional
        The side of a voxel in metres, which TIFF and MRC record.

    Raises
    ------
    ValueError
        If the format cannot hold a stack, or the slices do not add up to `shape`.
    OSError
        If the file cannot be written. An earlier file of that name is left as it was.
    """
    ending = output_ending(path, stack=True)
    volume = tuple(int(n) for n in shape)
    if len(volume) != 3 or min(volume) < 1:
        raise refusal(path, f"a stack cannot have the shape {volume}; give (slices, height, width)")
    with atomic(path) as temporary:
        checked = _checked(path, slices, volume)
        if ending in FITS_ENDINGS:
            write_fits(temporary, checked, volume, np.dtype(np.float32))
        elif ending == ".mrc":
            write_mrc(temporary, checked, volume, pixel_size)
        elif ending == ".npy":
            write_npy(temporary, checked, volume, np.dtype(np.float32))
        else:
            is_small = _tiff_bytes(volume, np.dtype(np.float32)) <= _CLASSIC_TIFF_BYTES
            metadata = TiffMetadata.of_size(pixel_size, imagej=is_small) if pixel_size else None
            write_tiff(temporary, checked, volume, np.dtype(np.float32), metadata)
        # tifffile stops asking once it has enough, which would hide a surplus slice.
        next(checked, None)


def write_npy(path: Path, parts: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Write consecutive parts of one array as a ``.npy`` file."""
    with open(path, "wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for part in parts:
            file.write(part.ravel().view(np.uint8).data)


def _tiff_bytes(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * dtype.itemsize + shape[0] * _TAG_BYTES_PER_PAGE


def write_tiff(
    path: Path,
    pages: Iterable[np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    metadata: TiffMetadata | None = None,
    outer: dict[str, int] | None = None,
) -> None:
    """Write pages of grey or RGB, with or without alpha. A page may come in several bands of rows.

    `shape` is ``(pages, H, W[, channels])``, and `outer` has the named axes that the pages run through.
    """
    import tifffile

    channels, outer = shape[3] if len(shape) == 4 else 1, outer or {}
    size = _tiff_bytes(shape, dtype)
    axes = "".join(outer) + "YX" + "S" * (channels > 1) if outer or shape[0] == 1 else None
    flavour, tags = (metadata or TiffMetadata()).for_writing(axes, dtype, channels)
    # ImageJ has its own way with large files, and reads no BigTIFF.
    with tifffile.TiffWriter(path, bigtiff=size > _CLASSIC_TIFF_BYTES and not flavour["imagej"], **flavour) as tiff:
        tiff.write(
            (page.tobytes() for page in pages),
            shape=(*outer.values(), *shape[1:]) if axes else shape,
            dtype=dtype,
            photometric="rgb" if channels >= 3 else "minisblack",
            planarconfig="contig" if channels > 1 else None,
            extrasamples=["unassalpha"] if channels in (2, 4) else None,
            **tags,
        )


def _checked(path: FilePath, slices: Iterable[np.ndarray], shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    count = 0
    for count, item in enumerate(slices, start=1):
        array = np.asarray(item)
        if count > shape[0] or array.shape != shape[1:]:
            raise refusal(
                path,
                f"slice {count - 1} ({describe(array.shape)}) does not fit a stack of {describe(shape)}; "
                "give the shape of the slices",
            )
        yield (np.abs(array) if array.dtype.kind == "c" else array).astype(np.float32, copy=False)
    if count < shape[0]:
        raise refusal(path, f"only {count} of {shape[0]} slices came; give the shape of the slices")
