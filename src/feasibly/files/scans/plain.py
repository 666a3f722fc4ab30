"""Sinograms and stacks of projections in TIFF and .npy files, which hold no geometry."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import FilePath, refusal
from ..maps import copied
from ..npy import map_array
from ..tiff_metadata import read_metadata
from ..tiff_pages import TiffPages, open_pages
from .recording import Frames, Recording, Selection, frames_in


@contextmanager
def open_npy(path: FilePath) -> Iterator[Recording]:
    """Map an array that is ``(views, bins)`` or ``(views, rows, bins)``."""
    yield Recording(Selection(frames_in(path, map_array(path))))


@contextmanager
def grey_pages(path: FilePath) -> Iterator[TiffPages]:
    with open_pages(path) as pages:
        samples = pages.shape[3]
        if len(pages.outer) > 1:
            raise refusal(path, "it is a hyperstack, and a scan is one stack; save one channel and time point")
        if samples > 1:
            raise refusal(path, f"it has {samples} channels and a scan has one; save it as grey")
        yield pages


def pixel_size_of(pages: TiffPages) -> float | None:
    return read_metadata(pages.file, pages.first, turned=False).pixel_size()


@contextmanager
def open_tiff(path: FilePath) -> Iterator[Recording]:
    """Open one page as a sinogram, or several as one projection each."""
    with grey_pages(path) as pages:
        (views, height, bins, _), dtype = pages.shape, pages.first.dtype

        def read(rows: slice) -> np.ndarray:
            band = np.empty((views, rows.stop - rows.start, bins), dtype)
            for view in range(views):
                band[view] = copied(pages.page(view)[rows, :, 0])
            return band

        if views == 1:
            frames = frames_in(path, pages.page(0)[..., 0])
        else:
            frames = Frames(path, (views, height, bins), dtype, read, 1 if pages.mapped else height)
        yield Recording(Selection(frames), pixel_size=pixel_size_of(pages))
