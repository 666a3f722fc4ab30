"""Filtered back-projection, as the picture to compare a reconstruction with."""

import numpy as np

from feasibly.imaging.tomography.profiles import fill_gaps
from feasibly.operators import XRay


def back_project(sinogram: np.ndarray, rays: XRay) -> np.ndarray:
    """Exact only for a parallel beam with even steps over a half or a whole turn."""
    views, bins = sinogram.shape
    offsets = np.abs(np.fft.fftfreq(2 * bins, 1 / (2 * bins)).round())
    ramp = np.where(offsets % 2 == 1, -1 / (np.pi * np.maximum(offsets, 1)) ** 2, (offsets == 0) / 4)
    filtered = np.fft.irfft(np.fft.rfft(fill_gaps(sinogram), 2 * bins) * np.fft.rfft(ramp))[:, :bins]
    return rays.H @ (filtered * np.pi / views).astype(sinogram.dtype)
