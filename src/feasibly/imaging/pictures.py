"""What the recipes for photos and stacks share: colour, and the range of values."""

import math
from typing import Any

import numpy as np

from feasibly.backends.arrays import Shape, is_array
from feasibly.imaging.job import measurements
from feasibly.sets import Box


class Layout:
    """An image with its colour axis, if any, moved to the front, where the kernels want it."""

    def __init__(self, image: Any, colour: bool | None, *, gaps: bool = False) -> None:
        pixels = measurements("image", image, gaps=gaps)
        self.colour = pixels.ndim >= 3 and pixels.shape[-1] in (1, 3, 4) if colour is None else colour
        if not 2 <= pixels.ndim - self.colour <= 3:
            raise ValueError(f"image must have 2 or 3 axes besides colour, but has shape {pixels.shape}")
        self.shape = pixels.shape
        self.planes = np.ascontiguousarray(np.moveaxis(pixels, -1, 0) if self.colour else pixels)
        self.axes: Shape = tuple(range(int(self.colour), pixels.ndim))
        stored = str(image.dtype).split(".")[-1] if is_array(image) else ""
        self._range = {"uint8": (0, 255), "uint16": (0, 65535)}.get(stored)

    def box(self, limits: tuple[float, float] | None, noise: float) -> Box | None:
        """The limits given, or those of an unsigned dtype, or 0 from below if the data suggests it."""
        if limits is not None or self._range is not None:
            return Box(*(limits or self._range or ()))
        non_negative = np.nanmin(self.planes) >= -6 * noise and np.nanmean(self.planes) > 2 * noise
        return Box(0, math.inf) if non_negative else None
