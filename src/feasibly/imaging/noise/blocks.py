"""The DCT of a sample of a picture's 8 x 8 blocks, and the power of the calmest: those with the least texture."""

import math
from typing import NamedTuple

import numpy as np

from feasibly.operators.patches import SIDE, dct_matrix

_MOST_BLOCKS = 12_000
_FEWEST_BLOCKS = 64
_FEWEST_LIT = 0.02  # of the blocks
_OBJECT = 12  # times the power of the calmest blocks
_DOWN, _ACROSS = (axis.ravel() for axis in np.indices((SIDE, SIDE)))
#: Each DCT coefficient's ring of frequencies: 0 for the mean, then from 1, the lowest, to 6.
RING = np.digitize(np.hypot(_DOWN, _ACROSS), [0.5, 1.9, 2.9, 4.4, 6.4, 8])
#: The mean squared frequency of each ring.
SQUARED_RADII = np.bincount(RING, _DOWN**2 + _ACROSS**2) / np.bincount(RING)
#: Middle frequencies off both axes, which gradients and upright edges do not reach.
SLANTED = (_DOWN > 0) & (_ACROSS > 0) & (RING >= 3) & (np.hypot(_DOWN, _ACROSS) < 5.5)
_DCT = np.kron(dct_matrix(SIDE), dct_matrix(SIDE)).T
_HALVES = [(RING > 0) & (half == (_DOWN + _ACROSS) % 2) for half in (0, 1)]


class ImageBlocks(NamedTuple):
    power: np.ndarray  # (channels, blocks, 64), after mixing the channels
    means: np.ndarray  # (blocks,), over all channels
    dark: np.ndarray  # whether pixels pile up at the picture's lowest value: either clipping, or no photons
    clipped: np.ndarray  # whether they pile up at its highest value

    @property
    def are_sparse(self) -> bool:
        """Whether nearly all touch the lowest value, as for photons on an empty sky. Calm is mere chance then."""
        return bool(self.dark.mean() > 0.9)

    @property
    def unclipped(self) -> np.ndarray | None:
        """None if there are too few."""
        return ~self.clipped if _are_enough(~self.clipped) else None

    @property
    def lit(self) -> np.ndarray:
        """Those that touch neither end, as far as there are any."""
        lit = ~self.clipped if _are_enough(~self.clipped) else np.ones_like(self.dark)
        return lit & ~self.dark if np.mean(~self.dark[lit]) > _FEWEST_LIT else lit

    def chosen(self, which: np.ndarray) -> "ImageBlocks":
        if which.all():
            return self
        return ImageBlocks(self.power[:, which], self.means[which], self.dark[which], self.clipped[which])


def _are_enough(usable: np.ndarray) -> bool:
    return bool(usable.sum() >= max(_FEWEST_BLOCKS, len(usable) / 10))


def cut_blocks(image: np.ndarray, basis: np.ndarray) -> ImageBlocks | None:
    """From (channels, planes, rows, columns) with NaN for gaps. None if too few blocks are fit to show the noise."""
    if min(image.shape[2:]) < 2 * SIDE:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(image, (SIDE, SIDE), axis=(2, 3))
    # An odd stride meets JPEG's grid and a sensor's mosaic in every phase.
    stride = math.ceil(math.sqrt(math.prod(windows.shape[1:4]) / _MOST_BLOCKS)) | 1
    blocks = windows[:, :, ::stride, ::stride].reshape(len(image), -1, SIDE, SIDE)
    lowest, highest = np.nanmin(image), np.nanmax(image)
    at_lowest = (blocks == lowest).sum(axis=(0, 2, 3))
    shown, clipped = at_lowest < blocks[:, 0].size, (blocks == highest).sum(axis=(0, 2, 3)) > 1
    usable = shown & np.isfinite(blocks.sum(axis=(0, 2, 3)))
    if not _are_enough(usable[shown]):
        return None
    spectra = (blocks if usable.all() else blocks[:, usable]).reshape(len(image), -1, SIDE**2).astype(np.float64)
    del blocks
    means, spectra = spectra.mean(axis=(0, 2)), np.tensordot(basis, spectra, 1) if len(basis) > 1 else spectra
    spectra = spectra @ _DCT
    return ImageBlocks(np.square(spectra, out=spectra), means, at_lowest[usable] > 1, clipped[usable])


def calm_order(power: np.ndarray, expected: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each half of the DCT coefficients: that half, and the blocks sorted by their power in the other half.

    Noise makes a block's coefficients nearly independent, so choosing by one half does not bias the other.
    """
    scale = 1 / np.maximum(expected, 1e-6 * expected[RING > 0].max() + 1e-300)
    return [(half, np.argsort(power @ (other * scale))) for half, other in (_HALVES, _HALVES[::-1])]


def calm_count(blocks: int) -> int:
    return max(blocks // 25, min(blocks // 4, 300))


def calm_power(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 64 mean powers of the calmest blocks, and of the next calmest. Noise alone makes the two alike."""
    count = calm_count(len(power))
    calmest, next_calmest = np.ones(SIDE**2), np.ones(SIDE**2)
    for is_last in (False, True):  # the second time, calm is measured against the noise's own spectrum
        for half, order in calm_order(power, np.maximum(calmest, calmest[RING == 6].mean())):
            calmest[half] = power[order[:count]].mean(axis=0)[half]
            if not is_last:
                continue
            following = power[order[count : 5 * count]][:, half]
            # Blocks with a star or an edge are no sign of a texture, as long as enough others are free of them.
            plain = np.mean(following / (calmest[half] + 1e-300), axis=1) < _OBJECT
            next_calmest[half] = following[plain if plain.sum() > count / 2 else slice(None)].mean(axis=0)
    return calmest, next_calmest


def by_ring(power: np.ndarray) -> np.ndarray:
    return np.bincount(RING, power) / np.bincount(RING) + 1e-300
