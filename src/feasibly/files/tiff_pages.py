"""The pages of a TIFF file as one checked stack, read a page at a time."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .errors import FilePath, damaged, decoding, quietly, refusal
from .limits import DEFLATE_RATIO, check_size, check_stored, describe

# The most that each compression can shrink data by: none, LZW, Deflate under both its codes, PackBits.
_BEST_RATIO = {1: 1, 5: 2731, 8: DEFLATE_RATIO, 32946: DEFLATE_RATIO, 32773: 64}
_ANY_RATIO = 10**6
_THUMBNAIL_OR_MASK = 0b101


class TiffPages:
    """The full-size pages of an open TIFF file.

    Attributes
    ----------
    first : tifffile.TiffPage
        The page whose tags describe them all.
    shape : tuple of int
        ``(pages, height, width, samples per pixel)``.
    outer : dict
        The sizes of the axes that the pages run through, by their letters, if the file names them.
    mapped : bool
        Whether part of a page can be read without decoding all of it.
    """

    def __init__(self, path: FilePath, file: Any) -> None:
        self._path, self.file = path, file
        pages = [page.aspage() for page in file.pages]
        self._check_chain()
        self._pages = [page for page in pages if not page.subfiletype & _THUMBNAIL_OR_MASK] or pages[:1]
        self.first = self._pages[0]
        self._page_shape = (self.first.imagelength, self.first.imagewidth, self.first.samplesperpixel)
        check_size(path, self._page_shape)
        for page in self._pages:
            self._check_page(page)
        self.outer: dict[str, int] = {}
        self.shape = (self._count(), *self._page_shape)
        self.mapped = all(page.is_final for page in self._pages)
        self._bytes = np.memmap(path, np.uint8, "r") if self.mapped else None

    def page(self, index: int) -> np.ndarray:
        """Return the stored samples of one page as ``(height, width, samples per pixel)``."""
        if self._bytes is None:
            samples = self._pages[index].asarray().reshape(self.first.shaped)
        else:
            dtype = self.first.dtype.newbyteorder(self.file.byteorder)
            samples = np.ndarray(self.first.shaped, dtype, self._bytes, self._offset(index))
        return np.moveaxis(samples, 0, -1).reshape(self._page_shape)

    def whole(self) -> np.ndarray | None:
        """Map all pages as one array, if they are stored plainly and evenly spaced."""
        steps = np.diff([self._offset(index) for index in range(self.shape[0])]) if self.mapped else None
        if steps is None or (len(steps) and (np.ptp(steps) or steps[0] <= 0)):
            return None
        page = self.page(0)
        return np.ndarray(self.shape, page.dtype, self._bytes, self._offset(0), (int(steps[:1].sum()), *page.strides))

    def _offset(self, index: int) -> int:
        listed = min(index, len(self._pages) - 1)
        return int(self._pages[listed].dataoffsets[0] + (index - listed) * self.first.nbytes)

    def _check_chain(self) -> None:
        # tifffile stops at a broken link between pages and carries on with those it has.
        handle, layout = self.file.filehandle, self.file.tiff
        handle.seek(self.file.pages.next_page_offset)
        if struct.unpack(layout.offsetformat, handle.read(layout.offsetsize))[0]:
            raise damaged(self._path, "TIFF")

    def _check_page(self, page: Any) -> None:
        import tifffile

        path, first = self._path, self.first
        if (page.shaped, page.dtype, page.photometric) != (first.shaped, first.dtype, first.photometric):
            raise refusal(
                path,
                f"its pages differ ({describe(first.shape)} {first.dtype}, then {describe(page.shape)} "
                f"{page.dtype}); save pages of one size and kind",
            )
        if page.dtype is None or page.dtype.kind not in "biuf" or page.imagedepth > 1:
            raise refusal(path, "its pages are not flat pictures of real numbers; save it as .npy")
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise refusal(path, "its compression is not supported; save it uncompressed or with Deflate")
        ends = [start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if max(ends) > self.file.filehandle.size or len(ends) < math.prod(page.chunked):
            raise damaged(path, "TIFF")
        needed = page.size * np.min(page.bitspersample).item() / 8
        ratio = _BEST_RATIO.get(page.compression, _ANY_RATIO)
        check_stored(path, page.shape, needed=needed / ratio, stored=sum(page.databytecounts))

    def _count(self) -> int:
        series = self.file.series[0]
        outer = [(axis, n) for n, axis in zip(series.shape, series.axes, strict=True) if axis not in "YXS" and n > 1]
        named = all(axis not in "QI" for axis, _ in outer) and len(dict(outer)) == len(outer)
        if len(outer) > 1 and not named:
            raise refusal(
                self._path,
                f"it is a hyperstack of {describe(series.shape)} with unnamed axes; save it from ImageJ or as OME",
            )
        count = math.prod(n for _, n in outer)
        truncated = len(self._pages) == 1 and self.first.is_final and not self.file.is_ome
        if named and (truncated or count == len(self._pages)):
            self.outer = dict(outer)
        elif self.file.is_ome or len(outer) > 1:
            raise refusal(self._path, "it holds several series, or a part of one; save one whole series to a file")
        if self.file.is_ome:  # its planes may be stored in any order
            self._pages = [page.aspage() for page in series.pages]
        if not truncated:
            return len(self._pages)
        # ImageJ lists only the first page of a stack over 4 GB, and stores the others straight after it.
        count = max(count, (self.file.imagej_metadata or {}).get("images", 1))
        stored = self.file.filehandle.size - self.first.dataoffsets[0]
        check_stored(self._path, (count, *self.first.shape), needed=count * self.first.nbytes, stored=stored)
        return count


@contextmanager
def open_pages(path: FilePath) -> Iterator[TiffPages]:
    """Open a TIFF file, refusing one that is truncated or is not a plain stack."""
    import tifffile

    with decoding(path, "TIFF"), quietly():
        file = tifffile.TiffFile(path)
    with file:
        with decoding(path, "TIFF"), quietly():
            pages = TiffPages(path, file)
        yield pages
