"""What is known of the noise."""

from typing import NamedTuple

import numpy as np


class Noise(NamedTuple):
    """`Noise(sigma, sigma)` is white and the same everywhere."""

    level: float  # the root mean square over all samples
    effective: float  # the level of white noise that would hide as much detail
    #: Each sample's variance over the mean variance, if they differ. It broadcasts to the data.
    relative_variance: np.ndarray | None = None
    photon: float = 0.0  # what one photon adds to a sample, if the variance grows with the signal
    #: For pictures, (channels, 8, 8): the variance of each DCT coefficient of a patch where `relative_variance` is 1.
    dct_variances: np.ndarray | None = None

    @property
    def is_correlated(self) -> bool:
        """Under a blur, whether neighbouring pixels share their noise."""
        return self.dct_variances is not None and self.effective != self.level
