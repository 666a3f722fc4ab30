"""The noise level function: constant, Poisson-Gaussian, speckle, or shaped by a camera's encoding."""

import itertools
from typing import NamedTuple

import numpy as np

from feasibly.imaging.noise.blocks import RING, ImageBlocks, by_ring, calm_order, calm_power

_FEWEST_BLOCKS = 12  # at one level of brightness
_SCATTER = 0.15  # of the log variance that is measured at a level
_DARKEST = 1e-3  # of the highest sample: speckle is taken to be no weaker than there
_LEAST_CONTRAST = 0.12  # of speckle, which has 0.25 with 16 looks
_PRICE = 5.0  # of a parameter, in squared scatters


class Curve(NamedTuple):
    """The variance at some levels of brightness, up to a factor, which is 1 for sparse blocks."""

    levels: np.ndarray
    variances: np.ndarray
    straight: bool
    is_speckle: bool = False

    def __call__(self, brightness: np.ndarray) -> np.ndarray:
        return np.interp(brightness, self.levels, self.variances)


def speckle_curve(highest: float, contrast: float) -> Curve:
    """Multiplicative noise, whose standard deviation is the `contrast` times the level."""
    levels = highest * np.geomspace(_DARKEST, 1, 64)
    return Curve(levels, (contrast * levels) ** 2, straight=False, is_speckle=True)


class _Points(NamedTuple):
    levels: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    dark: np.ndarray

    def cost(self, fitted: np.ndarray) -> np.ndarray:
        """Texture only ever adds power, so a point far above a curve costs little more than one just above it."""
        misses = np.log(self.variances / np.maximum(fitted, 1e-3 * self.variances)) / _SCATTER
        return np.minimum(misses**2, np.where(misses > 0, 4, 25)) @ self.weights

    def refitted(self, terms: np.ndarray, values: np.ndarray, fitted: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Least squares on the points that are not far above the fit so far."""
        weights = np.sqrt(self.weights) / (1 + np.maximum(np.log(self.variances / fitted) / _SCATTER, 0) ** 2) / scale
        return np.linalg.lstsq(terms * weights[:, None], values * weights)[0]


def _measure(blocks: ImageBlocks, spectrum: np.ndarray, shared: bool, *, blurred: bool) -> _Points:
    """The power of the calm blocks at each level, in the rings that show the noise best."""
    means, power = blocks.means, blocks.power[0]
    even = means.min() + np.ptp(means) * np.linspace(0, 1, 13) ** 2
    bins = np.digitize(means, np.unique([*even[1:-1], *np.quantile(means, np.linspace(0, 1, 7)[1:-1])]))
    rows = []
    for members in (np.flatnonzero(bins == k) for k in np.flatnonzero(np.bincount(bins) >= _FEWEST_BLOCKS)):
        # Where the variance changes within a block, choosing the calm ones reads too low. A blur allows to take more.
        count = max(int(len(members) * (1 if blocks.are_sparse else 0.8 if blurred else 0.25)), _FEWEST_BLOCKS // 2)
        calm, level = np.zeros(len(RING)), 0.0
        for half, order in calm_order(power[members], spectrum):
            calm[half] = (power[members[order[:count]]].mean(axis=0) / spectrum)[half]
            level += means[members[order[:count]]].mean() / 2
        rings = by_ring(calm)
        # White noise is alike in the top two rings. Texture is not, but a blurred scene only leaks into the lower.
        shown = (3, 4, 5) if shared else (5, 6) if rings[5] < 1.7 * rings[6] else (6,) if blurred else ()
        if shown and rings[6] > 1e-9:
            weight, dark = min(1, (count / 100) ** 0.5), blocks.dark[members].mean() > 0.3
            rows.append((level, calm[np.isin(RING, shown)].mean(), weight, dark))
    levels, variances, weights, dark = np.array(rows).reshape(-1, 4).T
    return _Points(levels, variances, weights, dark > 0)


def _line(points: _Points, highest: float) -> Curve | None:
    """Variance = gain x level + constant, from the best line through two points."""
    x, v = points.levels, points.variances
    pairs = [(a, b) for a, b in itertools.combinations(range(len(x)), 2) if x[b] > x[a] and v[b] > v[a]]
    if not pairs:
        return None
    lines = np.array([v[a] + (v[b] - v[a]) * (x - x[a]) / (x[b] - x[a]) for a, b in pairs])
    fitted, terms = lines[np.argmin(points.cost(lines))], np.column_stack([x - x[0], np.ones_like(x)])
    for _ in range(3):
        fitted = np.maximum(fitted, v.min() / 2)
        gain, darkest = points.refitted(terms, v, fitted, fitted)
        fitted = terms @ [gain, darkest]
    if not gain > 0:
        return None
    least = v.min() / 2
    knee = x[0] + (least - darkest) / gain
    end = max(highest, 2 * x[-1] - knee)
    return Curve(np.array([knee, end]), np.array([least, least + gain * (end - knee)]), straight=True)


def _speckle(points: _Points, highest: float) -> Curve | None:
    """Variance in proportion to the square of the level, through the best of the points."""
    if points.levels.min() <= 0:
        return None
    ratios = points.variances / points.levels**2
    contrast = float(ratios[np.argmin(points.cost(np.outer(ratios, points.levels**2)))]) ** 0.5
    return speckle_curve(highest, contrast) if contrast > _LEAST_CONTRAST else None


def _hump(points: _Points) -> Curve:
    """A parabola in the log variance. Gamma encoding raises the noise of the shadows and lowers that of the lights."""
    x, logs = points.levels, np.log(points.variances)
    terms, fitted = np.vander((x - x.mean()) / np.ptp(x), 3), points.variances
    for _ in range(6):
        fitted = np.exp(terms @ points.refitted(terms, logs, fitted, np.ones_like(x)))
    usual = np.exp(np.average(np.log(fitted), weights=points.weights))
    return Curve(x, np.clip(fitted, usual / 4, 2.5 * usual), straight=False)


def variance_curve(blocks: ImageBlocks, highest: float, *, photons_only: bool) -> Curve | None:
    """The simplest curve that explains the blocks, up to the `highest` sample. None stands for a constant."""
    lit_blocks = blocks.power[0, ~blocks.dark if blocks.dark.mean() < 0.8 else slice(None)]
    rings = np.ones(7) if blocks.are_sparse else by_ring(calm_power(lit_blocks)[0])
    shared = rings[4] > 3 * rings[6]
    if shared and photons_only:
        return None
    points = _measure(blocks, rings[RING] if shared else np.full(len(RING), rings[6]), shared, blurred=photons_only)
    # Clipping at black lowers the variance just as a lack of photons does, so the other levels decide if they can.
    lit = _Points(*(part[~points.dark] for part in points)) if (~points.dark).sum() >= 5 else points
    if len(lit.levels) < 3:
        return None
    if blocks.are_sparse:
        return _line(points, highest)
    best, cost = None, lit.cost(lit.variances[:, None]).min()
    speckle = None if photons_only else _speckle(lit, highest)
    for price, curve in ((0.5, speckle), (1, _line(points, highest)), (2, _hump(lit) if shared else None)):
        if curve is not None and (priced := lit.cost(curve(lit.levels)) + price * _PRICE) < cost:
            best, cost = curve, priced
    return best
