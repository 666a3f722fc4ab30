"""Turning a result into the samples that a picture format stores."""

import numpy as np

from .picture import Picture

_BYTE, _WORD = np.dtype(np.uint8), np.dtype(np.uint16)


def stored_samples(data: np.ndarray, ending: str, like: Picture | None, *, colour: bool) -> np.ndarray:
    """Return real `data` in the type that a file with this ending stores."""
    source = like.dtype if like is not None and like.dtype.kind in "iu" else None
    if ending in (".tif", ".tiff"):
        with np.errstate(over="ignore"):
            return data.astype(np.float32, copy=False) if source is None else _rounded(data, source)
    if source is not None and source.kind == "u" and source.itemsize <= 2:
        if ending == ".png" or source == _BYTE:
            return _rounded(data, source)
        return _rounded(data / 257, _BYTE)
    if ending != ".png":
        return _windowed(data, _BYTE)
    # PNG has no signed or 32-bit type, but keeps the values of such a source if they fit its 16 bits.
    if like is not None and source is not None and like.data.min() >= 0 and like.data.max() <= 65535:
        return _rounded(data, _WORD)
    return _windowed(data, _BYTE if colour else _WORD)


def stored_alpha(alpha: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the same opacity in another type."""
    if alpha.dtype == dtype:
        return alpha
    scaled = opacity(alpha) * _opaque(dtype)
    return scaled.astype(dtype) if dtype.kind == "f" else _rounded(scaled, dtype)


def opacity(alpha: np.ndarray) -> np.ndarray:
    """Return an alpha channel on the scale from 0 to 1."""
    return alpha / _opaque(alpha.dtype)


def _opaque(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def _rounded(data: np.ndarray, dtype: np.dtype) -> np.ndarray:
    limits = np.iinfo(dtype)
    values = np.nan_to_num(data.astype(np.result_type(data, dtype, np.float32)), copy=False)
    # The largest 64-bit integer rounds up as a float, and would wrap around.
    top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
    return np.rint(values, out=values).clip(limits.min, top).astype(dtype)


def _windowed(data: np.ndarray, dtype: np.dtype) -> np.ndarray:
    finite = np.isfinite(data)
    low = float(data.min(where=finite, initial=np.inf))
    high = float(data.max(where=finite, initial=-np.inf))
    if not high > low:
        return np.zeros(data.shape, dtype)
    return _rounded((data.astype(np.float64) - low) / (high - low) * np.iinfo(dtype).max, dtype)
