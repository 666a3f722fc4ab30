"""Checking the user's point-spread function, and correcting it where the fault is clear."""

from typing import Any

import numpy as np

from feasibly.files.psf import named_psf
from feasibly.imaging.samples import measurements


def as_psf(psf: Any, ndim: int) -> np.ndarray:
    """With a sum of 1, for an image with this many axes of space."""
    kernel = named_psf(psf, ndim) if isinstance(psf, str) else measurements("psf", psf)
    if not 1 <= kernel.ndim <= ndim:
        raise ValueError(f"psf has shape {kernel.shape}, but the image has {ndim} axes besides colour")
    if not kernel.sum() > 1e-6 * np.abs(kernel).sum():
        raise ValueError(f"psf must have a positive sum, not {kernel.sum():g}")
    return kernel / kernel.sum()


def in_a_plane(psf: np.ndarray) -> np.ndarray:
    """With two axes: a stack's is summed over its planes."""
    return np.atleast_2d(psf.sum(axis=0) if psf.ndim == 3 else psf)


def mended(psf: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The PSF to use, of the same shape, and what there is to say about it."""
    doubts = []
    rolled = np.fft.fftshift(psf)
    if spread(rolled) < spread(psf) / 9:
        psf = rolled
        doubts.append(
            "The PSF had its origin in the corner, as for an FFT, and was moved to the middle: centre it at "
            "shape // 2 yourself if that is not what you meant."
        )
    if (bare := _without_pedestal(psf)) is not None:
        doubts.append(
            f"The PSF stood on a flat background that held {1 - bare.sum():.0%} of its sum, and that was taken off: "
            "subtract the camera's offset from it yourself to be sure."
        )
        psf = bare / bare.sum()
    offsets, weights = _offsets(psf)
    shift = np.array([np.sum(weights * offset) for offset in offsets])
    # An even side has its middle half a pixel off, and a camera's shake is lopsided by nature.
    if (squared := shift @ shift) > max(1.5**2, spread(psf) - squared):
        doubts.append(
            f"The PSF's light lies ({', '.join(f'{part:.1f}' for part in shift)}) pixels from its centre at "
            "shape // 2, so the result is shifted the other way: centre the PSF unless the blur does move the image."
        )
    return psf, doubts


def _offsets(psf: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """From the centre, and the weights of the bright part, which a background or its noise does not sway."""
    weights = np.maximum(psf - psf.min() - 0.05 * np.ptp(psf), 0) if np.ptp(psf) else psf
    return np.ix_(*(np.arange(size) - size // 2 for size in psf.shape)), weights / weights.sum()


def spread(psf: np.ndarray) -> float:
    """The mean squared distance from the centre."""
    offsets, weights = _offsets(psf)
    return float(sum(np.sum(weights * offset**2) for offset in offsets))


def reaches(psf: np.ndarray) -> list[float]:
    """How far a border is felt along each axis, in a deblurred image."""
    offsets, weights = _offsets(psf)
    return [4 * float(np.sum(weights * offset**2)) ** 0.5 for offset in offsets]


def _without_pedestal(psf: np.ndarray) -> np.ndarray | None:
    """Without a constant background. A spot's tail falls toward the corners, and a camera's offset does not."""
    from scipy.ndimage import binary_dilation, binary_propagation

    if psf.ndim < 2 or min(psf.shape[-2:]) < 7:
        return None
    rim = np.pad(np.zeros(np.subtract(psf.shape[-2:], 2), bool), 1, constant_values=True)
    radii = np.hypot(*np.ix_(*(np.linspace(-1, 1, size) for size in rim.shape)))
    near, far = (psf[..., rim & side] for side in (radii < 1.1, radii >= 1.1))
    level, scatter = float(np.median(far)), float(np.std(far))
    flat = np.median(near) - level < 0.1 * level + 3 * scatter / np.sqrt(near.size)
    if not (flat and level > scatter and level * psf.size > 0.03 and psf.max() > 1.2 * level + 8 * scatter):
        return None
    # Far from the spot, the background's noise would outweigh it.
    spot = binary_propagation(psf > (psf.max() + level) / 2, mask=psf > level + 2 * scatter)
    return np.where(binary_dilation(spot, iterations=2), psf - level, 0)
