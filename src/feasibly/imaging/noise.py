"""Estimates of the standard deviation of white noise, from the data alone."""

from typing import Any

import numpy as np

_BLOCK = 8
_MOST_BLOCKS = 20_000
_MAD_TO_SIGMA = 1.4826


def image_noise(image: np.ndarray, *, sharp: bool = False) -> float:
    """From the last two axes: the high DCT coefficients of the blocks with the least low-frequency detail.

    White noise makes the two groups of coefficients independent, so choosing by one does not bias the other.
    A `sharp` image has texture even in those coefficients. It falls with frequency and noise does not, so
    the excess of the next lower band tells how much to take off.
    """
    from scipy.fft import dctn

    if image.ndim < 2 or min(image.shape[-2:]) < 2 * _BLOCK:
        return row_noise(image)
    stride = max(2, int(np.ceil(np.sqrt(image.size / _MOST_BLOCKS))))
    windows = np.lib.stride_tricks.sliding_window_view(image, (_BLOCK, _BLOCK), axis=(-2, -1))
    blocks = windows[..., ::stride, ::stride, :, :].reshape(-1, _BLOCK, _BLOCK)
    # Clipping hides noise.
    ends = (blocks == np.nanmin(image)) | (blocks == np.nanmax(image))
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2)) & (ends.sum(axis=(1, 2)) < 2)]
    if len(blocks) < 16:
        return row_noise(image)
    power = dctn(blocks.astype(np.float64), axes=(1, 2), norm="ortho") ** 2
    frequency = np.add.outer(np.arange(_BLOCK), np.arange(_BLOCK))
    detail = power[:, (frequency > 0) & (frequency < 9)].sum(axis=1)
    calm = np.argsort(detail)[: max(len(blocks) // 50, min(len(blocks) // 2, 250))]
    top, below = (power[calm][:, band].mean() for band in (frequency >= 11, (frequency == 9) | (frequency == 10)))
    return float(np.sqrt(np.clip(top - (below - 1.1 * top), top / 10, top) if sharp else top))


def row_noise(rows: np.ndarray) -> float:
    """From second differences along the last axis, for data whose rows are unlike each other."""
    second = np.diff(rows.astype(np.float64), 2, axis=-1) if rows.shape[-1] > 2 else np.zeros(0)
    second = second[np.isfinite(second)]
    return float(_MAD_TO_SIGMA * np.median(np.abs(second)) / np.sqrt(6)) if second.size else 0.0


def kspace_noise(kspace: np.ndarray, sampled: np.ndarray) -> float:
    """The root mean square of a complex sample's noise, from the outermost tenth of the samples.

    With several coils, the signal there lies mostly along a few mixtures of them, which are left out.
    """
    radius: Any = sum(
        np.square(axis) for axis in np.meshgrid(*(np.linspace(-1, 1, n) for n in sampled.shape), indexing="ij")
    )
    outer = kspace[:, sampled & (radius >= np.quantile(radius[sampled], 0.9))].astype(np.complex128)
    powers = np.linalg.eigvalsh(outer @ outer.conj().T / outer.shape[1])
    return float(np.sqrt(max(np.median(powers), 0)))
