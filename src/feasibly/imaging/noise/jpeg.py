"""The error that JPEG has left in a blurred picture, from the seams of its 8 x 8 blocks."""

import numpy as np

from feasibly.operators.patches import SIDE, dct_matrix

_MOST_LINES = 256
_ON_GRID = 0.9  # the most power that runs within blocks have, as a share of the others', along both axes
_PER_EXCESS = 5.3  # a pixel's variance, for each unit of power that the seams add


def seam_variance(plane: np.ndarray) -> float:
    """About the variance of a pixel's error; 0 if there are no seams. The picture may have been cropped since.

    JPEG rounds the two highest DCT frequencies of its blocks to 0. Eight pixels that span a seam have them again.
    """
    if min(plane.shape) < 32:
        return 0.0
    excesses = []
    for lines in (plane, plane.T):
        runs = np.lib.stride_tricks.sliding_window_view(lines[:: 1 + len(lines) // _MOST_LINES], SIDE, axis=1)
        power = np.mean((runs[:, : runs.shape[1] // SIDE * SIDE] @ dct_matrix(SIDE)[-2:].T) ** 2, axis=2)
        phases = np.minimum(power, np.quantile(power, 0.995)).mean(axis=0).reshape(-1, SIDE)
        within, across = phases[:, phases.mean(axis=0).argmin()], np.median(phases, axis=1)
        # One edge of the scene lies in one place, and a seam in every block.
        shares = (across - within) / (across + within + 1e-300)
        if within.mean() >= _ON_GRID * across.mean() or shares.mean() < 2.8 * shares.std() / np.sqrt(len(shares) - 1):
            return 0.0
        excesses.append(np.mean(across - within))
    return _PER_EXCESS * float(np.mean(excesses))
