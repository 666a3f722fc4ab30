"""Filtered back-projection, as the picture to compare a reconstruction with."""

import numpy as np

from feasibly.imaging.ct.preprocessing.profiles import fill_gaps
from feasibly.operators import XRay


def ramp(bins: int) -> np.ndarray:
    """The filter's gains, for views that are padded to twice their length."""
    offsets = np.abs(np.fft.fftfreq(2 * bins, 1 / (2 * bins)).round())
    return np.fft.rfft(np.where(offsets % 2 == 1, -1 / (np.pi * np.maximum(offsets, 1)) ** 2, (offsets == 0) / 4)).real


def back_project(sinogram: np.ndarray, rays: XRay) -> np.ndarray:
    """Exact only for a parallel beam with even steps over a half or a whole turn."""
    views, bins = sinogram.shape
    filtered = np.fft.irfft(np.fft.rfft(fill_gaps(sinogram), 2 * bins) * ramp(bins))[:, :bins]
    return rays.H @ (filtered * np.pi / views).astype(sinogram.dtype)
