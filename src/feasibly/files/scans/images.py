"""Frames that lie in image files, one or several in each."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FilePath, decoding, refusal
from ..formats import identify
from ..image_in import read_image
from ..limits import describe
from ..mrc import open_mrc
from ..npy import map_array
from .plain import grey_pages, pixel_size_of
from .recording import Frames


class _Images:
    """One open file. Where its format allows, only the rows that are asked for are read."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, planes: Any, size: float | None) -> None:
        if len(shape) not in (2, 3):
            raise refusal(path, f"its shape ({describe(shape)}) is not that of grey frames; save it as one")
        self.shape, self.dtype, self.pixel_size = (1, *shape)[-3:], dtype.newbyteorder("="), size
        self._planes = planes

    def read(self, rows: slice) -> np.ndarray:
        if callable(self._planes):
            return np.stack([self._planes(index)[rows, :, 0] for index in range(self.shape[0])])
        return np.array(np.reshape(self._planes, self.shape)[:, rows])


@contextmanager
def _opened(path: Path) -> Iterator[_Images]:
    kind = identify(path)
    with decoding(path, kind or "image"):
        if kind == "TIFF":
            with grey_pages(path) as pages:
                yield _Images(path, pages.shape[:3], pages.first.dtype, pages.page, pixel_size_of(pages))
        elif kind == "MRC":
            with open_mrc(path) as (samples, size):
                yield _Images(path, samples.shape, samples.dtype, samples, size)
        elif kind == "NumPy":
            samples = np.atleast_2d(map_array(path))
            yield _Images(path, samples.shape, samples.dtype, samples, None)
        else:
            picture = read_image(path)
            if picture.colour and np.ptp(picture.data, axis=-1).any():
                raise refusal(path, "it is in colour and a scan is grey; save it as grey")
            samples = picture.data[..., 0] if picture.colour else picture.data
            # A FITS file's scaling may have taken its samples out of the stored type.
            samples = samples if kind == "FITS" else samples.astype(picture.dtype)
            yield _Images(path, samples.shape, samples.dtype, samples, None)


def frames_in_files(name: FilePath, paths: Sequence[Path]) -> tuple[Frames, float | None]:
    """The frames of all files as one stack, and a pixel's width. No file stays open, as there may be thousands."""
    with _opened(paths[0]) as first:
        shape, dtype, size = first.shape, first.dtype, first.pixel_size

    def read(rows: slice) -> np.ndarray:
        band = np.empty((len(paths), shape[0], rows.stop - rows.start, shape[2]), dtype)
        for part, path in zip(band, paths, strict=True):
            with _opened(path) as images:
                if (images.shape, images.dtype) != (shape, dtype):
                    raise refusal(
                        path,
                        f"it is {describe(images.shape)} {images.dtype}, and {paths[0].name} is {describe(shape)} "
                        f"{dtype}; keep only frames of one size and kind together",
                    )
                part[...] = images.read(rows)
        return band.reshape(-1, *band.shape[2:])

    return Frames(name, (len(paths) * shape[0], *shape[1:]), dtype, read, shape[1]), size
