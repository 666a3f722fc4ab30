"""Finding the samples that a sensor got wrong: saturated, hot and dead ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.imaging.chunks import InMemory
from feasibly.imaging.data_step import DataStep
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.outliers import LoneOutliers, confirmed, is_worst, misses_of, passing, surroundings
from feasibly.imaging.pictures.marks import marks
from feasibly.imaging.samples import some_of

_LEAST_PILE = 8  # samples at the very same highest value
_SHARPEST = 4.0  # the sharpness that is allowed without a blur; it spares a Gaussian star as narrow as 0.6 pixels
_HARMLESS = 0.15  # of the range of most pixels
# A star that the prior has flattened is met by a bold step toward the data, with this penalty and so many iterations.
_BOLD_PENALTY = 1e-3
_BOLD_STEPS = 6
_KEPT = 0.2  # the share of its miss that a fault keeps after that step


def saturation(image: np.ndarray, top: float | None, *, noisy: bool) -> np.ndarray | None:
    """The samples at their type's `top`; or at a lower ceiling, such as a 12-bit sensor's, where noise piles up."""
    highest = np.nanmax(image)
    at_top = image == highest
    count = np.count_nonzero(at_top)
    if count == np.count_nonzero(~np.isnan(image)):
        return None
    if highest == top:
        return at_top
    if not noisy or count < _LEAST_PILE:
        return None
    below = np.max(image, where=image < highest, initial=-np.inf)
    return at_top if count > 8 * np.count_nonzero(image == below) + _LEAST_PILE else None


def _ranked(squares: np.ndarray, reach: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Of those around the middle of each square, the highest and the lowest but `rank`. Beside a gap, all count."""
    inner = slice(2 - reach, 3 + reach)
    near = squares[:, inner, inner].reshape(len(squares), -1)
    near = np.sort(np.delete(near, near.shape[1] // 2, axis=1), axis=1)
    rows, last = np.arange(len(near)), np.count_nonzero(~np.isnan(near), axis=1) - 1
    skipped = np.where(last == near.shape[1] - 1, rank, 0)
    return near[rows, last - skipped], near[rows, skipped]


class _Rule(NamedTuple):
    """A pixel is compared with its neighbours within `reach`, of which `rank` may be just as bad."""

    reach: int
    rank: int
    sharpness: float  # by how many times their own spread it may pass them

    def levels(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The neighbours' highest and lowest but `rank`, and their spread."""
        high, low = _ranked(squares, self.reach, self.rank)
        # Both sides of a thin line are alike, and only the pixels further out show that it is blurred.
        highest, lowest = _ranked(squares, 2, 2) if self.rank else (high, low)
        return high, low, np.where(squares[:, 2, 2] > high, high - lowest, highest - low)

    def for_point(self, psf: np.ndarray) -> float:
        """The sharpness of a point of light, anywhere in its image, with a margin."""
        psf = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(2, 2)] * 2) / psf.max()
        squares = surroundings(psf, np.nonzero(psf > 0.02))
        high, _, spread = self.levels(squares)
        return 1.5 * float(np.max((squares[:, 2, 2] - high) / (spread + 0.005)))


def _rules(psf: np.ndarray) -> list[_Rule]:
    """For lone pixels; and under a blur that is smooth enough, for pairs and columns, and for clusters of 3 x 3."""
    lone = _Rule(1, 0, _SHARPEST)
    if psf.size == 1:
        return [lone]
    psf, wider = np.atleast_2d(psf), (_Rule(1, 2, _SHARPEST), _Rule(2, 9, 3 * _SHARPEST))
    lone = lone._replace(sharpness=max(2.5, lone.for_point(psf)))
    return [lone, *(rule for rule in wider if rule.for_point(psf) < rule.sharpness / 2)]


def spikes(
    image: np.ndarray, deviations: Callable[[np.ndarray], np.ndarray], photon: float, psf: np.ndarray
) -> np.ndarray:
    """Hot and dead pixels: those that stand out from their neighbours by more than a point of light could."""
    suspects, least = np.zeros(image.shape, bool), 4 * deviations(np.nanmin(image, keepdims=True)).item()
    if min(image.shape[-2:]) < 5 or not least:
        return suspects
    some = np.append(some_of(image), np.nanmin(image))
    rules, usual = _rules(psf), max(float(np.median(some)), least)
    # What is small beside the picture's contrast does no harm, and JPEG leaves such steps where it has wiped the noise.
    harmless = _HARMLESS * float(np.ptp(np.quantile(some, [0.01, 0.99])))
    for plane, noted in zip(image.reshape(-1, *image.shape[-2:]), suspects.reshape(-1, *image.shape[-2:]), strict=True):
        framed = np.pad(plane, 1, "reflect")
        pairs = (framed[:-2, 1:-1], framed[2:, 1:-1]), (framed[1:-1, :-2], framed[1:-1, 2:])
        if len(rules) == 1:
            noted |= np.logical_and(*(plane > np.fmax(*pair) + least for pair in pairs))
            noted |= np.logical_and(*(plane < np.fmin(*pair) - least for pair in pairs))
        else:  # the rim of a cluster is a step, which bends as much as it rises
            bend = max(2 * least, harmless / 2)
            noted |= np.logical_or(*(abs(2 * plane - a - b) > abs(a - b) / 2 + bend for a, b in pairs))

    def stands_out(squares: np.ndarray) -> np.ndarray:
        centre, found = squares[:, 2, 2], np.zeros(len(squares), bool)
        for rule in rules:
            high, low, spread = rule.levels(squares)
            sigma = deviations(high)
            signal = np.sqrt(np.maximum(spread**2 - (3 * sigma) ** 2, 0))  # noise alone spreads them by 3 sigma
            # A field of stars may show no noise but its sky's, though a star's photons are far noisier.
            sigma = np.maximum(sigma, deviations(np.array(usual)) * np.sqrt(np.maximum(high / usual, 0)))
            allowed = np.maximum((9 if rule.rank else 5) * sigma + rule.sharpness * signal, harmless)
            found |= (centre - high > allowed + 5 * photon) | (low - centre > allowed)
        return found

    if psf.size == 1:  # only a blur rules out that the scene is as sharp
        suspects = passing(suspects, image, stands_out)
        suspects &= ~marks(image, suspects)
    bad = confirmed(suspects, image, stands_out)
    bad[..., 1:-1, 1:-1] |= bad[..., :-2, 1:-1] & bad[..., 2:, 1:-1] & bad[..., 1:-1, :-2] & bad[..., 1:-1, 2:]
    return bad


class SharperThanBlur(LoneOutliers):
    """Bad pixels that only the fit finds: no scene explains them through the PSF. A tile has its `origin`."""

    def __init__(self, origin: tuple[int, int] = (0, 0)) -> None:
        self.origin = origin

    def confirm(self, data: DataTerm, x: Array, suspects: np.ndarray, misses: np.ndarray) -> np.ndarray:
        found = confirmed(suspects, misses, is_worst)
        if found.any():
            step, passes = DataStep(data, x).toward(x, None, _BOLD_PENALTY, _BOLD_STEPS)
            data.job.count_passes(passes)
            ((_, left),) = misses_of(data, x + step)
            found &= left > _KEPT * misses
        return found

    def doubts(self, data: DataTerm) -> list[str]:
        assert isinstance(data.chunks, InMemory)
        if not len(outliers := data.chunks.outliers):
            return []
        row, column = np.add(np.unravel_index(outliers[0], data.model.samples.values.shape)[-2:], self.origin)
        return [
            f"Some samples, the first in row {row} and column {column}, are sharper than the PSF allows. They were "
            "found late and may have marked the image: mask them, or make them NaN."
        ]
