"""An image with what is needed to write a result back in the same form."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Picture:
    """An image as a viewer shows it.

    Attributes
    ----------
    data : numpy.ndarray
        Samples in the file's own units, of shape ``(..., H, W[, 3])``. They are float32, or float64 where
        float32 would lose digits.
    colour : bool
        Whether the last axis holds red, green and blue.
    alpha : numpy.ndarray or None
        Opacity, of shape ``(..., H, W)`` and type `dtype`.
    dtype : numpy.dtype
        The type of the stored samples. Pictures of fewer than 8 bits count as 8-bit.
    axes : str
        A letter for each axis before H and W, if the file names them. Z is space. The others, such as C for
        channels and T for times, tell separate images apart.
    metadata : dict
        What a file of the same format is to be given again, under the name of that format.
    """

    data: np.ndarray
    colour: bool
    alpha: np.ndarray | None
    dtype: np.dtype
    axes: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)

    def frames(self) -> Iterator[tuple[int | slice, ...]]:
        """The index in `data` of each image or stack."""
        sizes = (1 if axis == "Z" else size for axis, size in zip(self.axes, self.data.shape, strict=False))
        for place in np.ndindex(*sizes):
            yield tuple(slice(None) if axis == "Z" else at for axis, at in zip(self.axes, place, strict=True))


def as_floats(samples: np.ndarray) -> np.ndarray:
    """Convert real samples to the narrower of float32 and float64 that keeps their digits."""
    exact = np.can_cast(samples.dtype, np.float32)
    return np.ascontiguousarray(samples, dtype=np.float32 if exact else np.float64)


def from_channels(samples: np.ndarray) -> Picture:
    """Make a picture of samples whose last axis is grey or RGB, with or without alpha after it."""
    channels = samples.shape[-1]
    colour = channels >= 3
    alpha = samples[..., -1].copy() if channels in (2, 4) else None
    data = as_floats(samples[..., :3] if colour else samples[..., 0])
    return Picture(data, colour, alpha, samples.dtype.newbyteorder("="))


def upright(samples: np.ndarray, orientation: object) -> np.ndarray:
    """Apply an EXIF or TIFF orientation to ``(H, W, channels)`` samples. Unknown values change nothing."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    return samples


def without_false_colour(samples: np.ndarray) -> np.ndarray:
    """Reduce expanded palette samples to grey if no pixel has colour, which saves two thirds of a solve."""
    if samples.shape[-1] >= 3 and (samples[..., :2] == samples[..., 1:3]).all():
        return samples[..., 2:]
    return samples
