"""Writing an image in the format that its ending names."""

import itertools
import math
from io import BytesIO
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .errors import FilePath, refusal
from .fits import write_fits
from .formats import FITS_ENDINGS, output_ending
from .levels import stored_alpha, stored_samples
from .limits import describe
from .maps import bands, copied
from .mrc import write_mrc
from .output import atomic
from .picture import Picture, as_floats
from .stack import write_npy, write_tiff
from .tiff_metadata import TiffMetadata

_LONGEST_SIDE = {".jpg": 65_500, ".jpeg": 65_500, ".png": 1_000_000}
_PIXELS_A_WRITE = 2**20


def write_image(
    path: FilePath, data: ArrayLike, *, like: Picture | None = None, pixel_size: float | None = None
) -> None:
    """Write an image or a stack, completely or not at all.

    Parameters
    ----------
    path : str or path-like
        The ending picks the format: ``.npy``, ``.tif``, ``.tiff``, ``.png``, ``.jpg``, ``.jpeg``, ``.bmp``,
        ``.mrc`` or ``.fits``.
    data : array_like
        Samples of shape ``([Z,] H, W[, 3])``, or that of `like`. ``.npy``, MRC and FITS hold them as floats.
        All but ``.npy`` hold the magnitude of complex samples.
    like : Picture, optional
        The input that `data` was made from. It says whether the last axis is colour. Its alpha channel goes to PNG
        and TIFF, and its axes and metadata to its own format. If it held integers, `data` is rounded and clipped to
        their type. Otherwise TIFF holds float32, and pictures span the range of `data` from black to white.
    pixel_size : float, optional
        In metres, which TIFF and MRC record. By default that of an MRC input.

    Raises
    ------
    ValueError
        If the format cannot hold `data`.
    OSError
        If the file cannot be written. An earlier file of that name is left as it was.
    """
    array = np.asarray(data)
    if array.dtype.kind not in "biufc" or array.size == 0:
        raise refusal(path, "there are no numbers to write; pass a numeric array that is not empty")
    if array.dtype.kind not in "fc":
        array = as_floats(array)
    if output_ending(path) == ".npy":
        with atomic(path) as temporary:
            write_npy(temporary, bands(array), array.shape, array.dtype)
        return

    colour = array.ndim > 2 and array.shape[-1] == 3 and (like is None or like.colour)
    shape = array.shape[:-1] if colour else array.shape
    outer = dict(zip(like.axes, shape, strict=False)) if like is not None and like.data.shape == array.shape else {}
    if len(shape) not in (2, 3) and not outer:
        raise refusal(path, f"the shape {describe(array.shape)} is not a picture's; end the name in .npy")
    ending = output_ending(path, stack=math.prod(shape[:-2]) > 1)
    if max(shape) > _LONGEST_SIDE.get(ending, np.inf):
        raise refusal(path, f"{describe(shape)} pixels are too many for {ending}; end the name in .tif")

    real = np.abs(array) if array.dtype.kind == "c" else array
    metadata = {} if like is None else like.metadata
    pixel_size = pixel_size or metadata.get("pixel size")
    planes = np.moveaxis(real, -1, 0) if colour else real
    if ending == ".mrc":
        with atomic(path) as temporary:
            stacked = planes.shape if planes.ndim == 2 else (math.prod(planes.shape[:-2]), *planes.shape[-2:])
            write_mrc(temporary, bands(planes), stacked, pixel_size)
        return
    if ending in FITS_ENDINGS:
        with atomic(path) as temporary:
            write_fits(temporary, bands(planes), planes.shape, np.result_type(real, np.float32), metadata.get("FITS"))
        return
    alpha = like.alpha if like is not None and ending in (".png", ".tif", ".tiff") else None
    if alpha is not None and alpha.shape != shape:
        raise refusal(path, f"the alpha channel of `like` is not {describe(shape)}; leave `like` out")

    def stored(part: tuple[int | slice, ...]) -> np.ndarray:
        samples = stored_samples(copied(real[part]), ending, like, colour=colour)
        samples = samples if colour else samples[..., None]
        if alpha is not None:
            samples = np.concatenate([samples, stored_alpha(copied(alpha[part]), samples.dtype)[..., None]], axis=-1)
        return np.ascontiguousarray(samples[..., 0] if samples.shape[-1] == 1 else samples)

    with atomic(path) as temporary:
        if ending in (".tif", ".tiff"):
            tags = TiffMetadata.of_size(pixel_size, imagej=True) if pixel_size else metadata.get("TIFF")
            rows, first = 1 + _PIXELS_A_WRITE // shape[-1], stored((*[0] * (len(shape) - 2), slice(1)))
            starts = itertools.product(np.ndindex(*shape[:-2]), range(0, shape[-2], rows))
            parts = (stored((*page, slice(start, start + rows))) for page, start in starts)
            write_tiff(temporary, parts, (math.prod(shape[:-2]), shape[-2], *first.shape[1:]), first.dtype, tags, outer)
        else:
            _encode(temporary, ending, stored((0,) * (len(shape) - 2)))


def _encode(path: Path, ending: str, page: np.ndarray) -> None:
    if ending == ".png":
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(page))
    else:
        from PIL import Image

        # Given a real file, Pillow writes to its descriptor and overlooks a short last write.
        encoded = BytesIO()
        # Chroma subsampling would blur away detail that the solve has just recovered.
        options = {} if ending == ".bmp" else {"quality": 95, "subsampling": 0}
        Image.fromarray(page).save(encoded, "BMP" if ending == ".bmp" else "JPEG", **options)
        path.write_bytes(encoded.getbuffer())
