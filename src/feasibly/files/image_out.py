"""Writing an image in the format that its ending names."""

from io import BytesIO
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .errors import FilePath, refusal
from .formats import output_ending
from .levels import stored_alpha, stored_samples
from .limits import describe
from .output import atomic
from .picture import Picture, as_floats
from .stack import write_npy, write_tiff

_LONGEST_SIDE = {".jpg": 65_500, ".jpeg": 65_500, ".png": 1_000_000}


def write_image(path: FilePath, data: ArrayLike, *, like: Picture | None = None) -> None:
    """Write an image or a stack, completely or not at all.

    Parameters
    ----------
    path : str or path-like
        The ending picks the format: ``.npy``, ``.tif``, ``.tiff``, ``.png``, ``.jpg``, ``.jpeg`` or ``.bmp``.
    data : array_like
        Samples of shape ``([Z,] H, W[, 3])``. ``.npy`` holds them as they are, as floats. Other formats
        hold the magnitude of complex samples.
    like : Picture, optional
        The input that `data` was made from. It says whether the last axis is colour, and its alpha channel
        goes to PNG and TIFF. If it held integers, `data` is rounded and clipped to their type. Otherwise
        TIFF holds float32, and the other formats span the range of `data` from black to white.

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
            write_npy(temporary, [array], array.shape, array.dtype)
        return

    colour = array.ndim > 2 and array.shape[-1] == 3 and (like is None or like.colour)
    shape = array.shape[:-1] if colour else array.shape
    if len(shape) not in (2, 3):
        raise refusal(path, f"the shape {describe(array.shape)} is not a picture's; end the name in .npy")
    ending = output_ending(path, stack=len(shape) == 3 and shape[0] > 1)
    if max(shape) > _LONGEST_SIDE.get(ending, np.inf):
        raise refusal(path, f"{describe(shape)} pixels are too many for {ending}; end the name in .tif")

    real = np.abs(array) if array.dtype.kind == "c" else array
    samples = stored_samples(real, ending, like, colour=colour).reshape(*shape, -1)
    if like is not None and like.alpha is not None and ending in (".png", ".tif", ".tiff"):
        if like.alpha.shape != shape:
            raise refusal(path, f"the alpha channel of `like` is not {describe(shape)}; leave `like` out")
        samples = np.concatenate([samples, stored_alpha(like.alpha, samples.dtype)[..., None]], axis=-1)
    with atomic(path) as temporary:
        _encode(temporary, ending, np.ascontiguousarray(samples).reshape(-1, *samples.shape[-3:]))


def _encode(path: Path, ending: str, pages: np.ndarray) -> None:
    if pages.shape[-1] == 1:
        pages = pages[..., 0]
    if ending in (".tif", ".tiff"):
        write_tiff(path, pages, pages.shape, pages.dtype)
    elif ending == ".png":
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(pages[0]))
    else:
        from PIL import Image

        # Given a real file, Pillow writes to its descriptor and overlooks a short last write.
        encoded = BytesIO()
        # Chroma subsampling would blur away detail that the solve has just recovered.
        options = {} if ending == ".bmp" else {"quality": 95, "subsampling": 0}
        Image.fromarray(pages[0]).save(encoded, "BMP" if ending == ".bmp" else "JPEG", **options)
        path.write_bytes(encoded.getbuffer())
