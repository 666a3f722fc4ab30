"""Decoding TIFF pages to the grey or RGB samples that a viewer shows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .errors import FilePath, refusal
from .limits import check_size
from .maps import copied, release, temporary_array
from .picture import Picture, from_channels, upright, without_false_colour
from .tiff_metadata import read_metadata
from .tiff_pages import TiffPages, open_pages

_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_CHANNELS = {_MIN_IS_WHITE: 1, _MIN_IS_BLACK: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4, _YCBCR: 3}
_PREMULTIPLIED_ALPHA, _STRAIGHT_ALPHA = 1, 2
_JPEG_COMPRESSIONS = (6, 7)


def read_tiff(path: FilePath) -> Picture:
    """Read a TIFF file upright, with its axes and its pixel size."""
    with open_pages(path) as pages:
        tags = pages.first
        check_size(path, (*pages.shape[:3], 3) if tags.photometric == _PALETTE else pages.shape)
        _check_colours(path, tags)
        shown = _shown_pages(pages, range(pages.shape[0]))
        return _described(pages, from_channels(_arranged(pages, shown)))


def map_tiff(
    path: FilePath, is_large: Callable[[int], bool], claim: Callable[[int], None], folder: FilePath | None
) -> Picture | None:
    """For `open_image`. None if the file is to be read whole."""
    with open_pages(path) as pages:
        tags, samples = pages.first, math.prod(pages.shape)
        if not is_large(samples):
            return None
        _check_colours(path, tags)
        if tags.photometric == _PALETTE or (tags.photometric == _MIN_IS_WHITE and tags.dtype.kind == "f"):
            claim(samples)  # how one page is shown depends on the others
            return None
        is_plain = tags.photometric in (_MIN_IS_BLACK, _RGB) and pages.shape[3] == _CHANNELS[tags.photometric]
        shown = pages.whole() if is_plain and _orientation(tags) in (None, 1) else None
        if shown is None:
            claim(samples // pages.shape[0])
            for index in range(pages.shape[0]):
                page = _shown_pages(pages, [index])[0]
                shown = temporary_array((pages.shape[0], *page.shape), page.dtype, folder) if shown is None else shown
                shown[index] = page
                release(shown)
        assert shown is not None
        shown, channels = _arranged(pages, shown), shown.shape[-1]
        data, alpha = shown[..., :3] if channels >= 3 else shown[..., 0], shown[..., -1] if channels in (2, 4) else None
        return _described(pages, Picture(data, channels >= 3, alpha, shown.dtype.newbyteorder("=")))


def _orientation(tags: Any) -> Any:
    return tags.tags.valueof("Orientation")


def _shown_pages(pages: TiffPages, chosen: Sequence[int]) -> np.ndarray:
    stored = np.stack([upright(copied(pages.page(index)), _orientation(pages.first)) for index in chosen])
    return _shown(stored.astype(stored.dtype.newbyteorder("="), copy=False), pages.first)


def _arranged(pages: TiffPages, shown: np.ndarray) -> np.ndarray:
    outer = tuple(pages.outer.values()) or shown.shape[: len(shown) > 1]
    return shown.reshape(*outer, *shown.shape[1:])


def _described(pages: TiffPages, picture: Picture) -> Picture:
    metadata = read_metadata(pages.file, pages.first, turned=_orientation(pages.first) in (5, 6, 7, 8))
    return replace(picture, axes="".join(pages.outer), metadata={"TIFF": metadata})


def _check_colours(path: FilePath, tags: Any) -> None:
    decoded_to_rgb = tags.compression in _JPEG_COMPRESSIONS and tags.planarconfig == 1
    if tags.photometric not in _CHANNELS or (tags.photometric == _YCBCR and not decoded_to_rgb):
        name = getattr(tags.photometric, "name", tags.photometric)
        raise refusal(path, f"its colour space ({name}) is not supported; save it as grey or RGB")
    if _CHANNELS[tags.photometric] == 1 and tags.samplesperpixel > 1 + _has_alpha(tags):
        raise refusal(path, f"it has {tags.samplesperpixel} bands that are not colours; save one to a page")


def _has_alpha(tags: Any) -> bool:
    return bool(tags.extrasamples) and tags.extrasamples[0] in (_PREMULTIPLIED_ALPHA, _STRAIGHT_ALPHA)


def _shown(stored: np.ndarray, tags: Any) -> np.ndarray:
    channels = _CHANNELS[tags.photometric]
    bits = np.max(tags.bitspersample).item()
    if tags.photometric != _PALETTE and bits < 8 and isinstance(tags.bitspersample, int):
        stored = np.rint(stored * np.float32(255 / (2**bits - 1))).astype(np.uint8)
    full = {"f": 1, "u": 2 ** max(bits, 8) - 1}.get(stored.dtype.kind, 2 ** (bits - 1) - 1)
    shown = stored[..., :channels]

    if tags.photometric == _PALETTE:
        shown = without_false_colour(_palette(tags.colormap)[shown[..., 0].astype(np.uint16)])
    elif tags.photometric == _MIN_IS_WHITE:
        shown = _inverted(shown, full)
    elif tags.photometric == _CMYK:
        shown = _cast((full - shown[..., :3]) * (1 - shown[..., 3:] / full), stored.dtype)
    if not _has_alpha(tags):
        return shown

    alpha = stored[..., channels : channels + 1]
    if tags.photometric == _PALETTE:
        alpha = _cast(alpha / full * np.iinfo(shown.dtype).max, shown.dtype)
    elif tags.extrasamples[0] == _PREMULTIPLIED_ALPHA:
        shown = _cast(shown / np.where(alpha > 0, alpha / full, 1), stored.dtype)
    return np.concatenate([shown, alpha], axis=-1)


def _inverted(samples: np.ndarray, full: int) -> np.ndarray:
    if samples.dtype.kind == "f":
        # Floats have no white level, so viewers mirror the range in use.
        return np.nanmin(samples) + np.nanmax(samples) - samples
    return full - samples if samples.dtype.kind == "u" else ~samples


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Return the palette as rows of RGB, in 8 bits unless it uses more. TIFF always stores 16."""
    table = colormap.T
    if table.max() < 256:
        return table.astype(np.uint8)
    if not (table % 257).any() or not (table % 256).any():
        return (table >> 8).astype(np.uint8)
    return table


def _cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind != "f":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)
