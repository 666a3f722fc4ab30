"""From detector counts to line integrals, with NaN for each sample that says nothing about the object."""

import numpy as np

# A pixel with less than this share of the typical response is dead, though noise keeps it above the dark.
_DEAD_SHARE = 0.01


def usable(counts: np.ndarray) -> np.ndarray:
    """Mark the counts that are finite, positive and not saturated."""
    ceiling = np.iinfo(counts.dtype).max if counts.dtype.kind in "iu" else np.inf
    return (counts > 0) & (counts < ceiling)


def dark_level(darks: np.ndarray) -> np.ndarray:
    """Average dark frames, in which 0 and below are ordinary readings."""
    return _mean(darks, usable(darks) | (np.isfinite(darks) & (darks <= 0)))


def open_beam(flats: np.ndarray, dark: np.ndarray | float) -> np.ndarray:
    """Return each bin's response to the open beam, or NaN if the bin is dead."""
    response = _mean(flats, usable(flats)) - dark
    alive = response[response > 0]
    threshold = _DEAD_SHARE * np.median(alive) if alive.size else 0
    return np.where(response > threshold, response, np.nan)


def line_integrals(counts: np.ndarray, dark: np.ndarray | float, beam: np.ndarray | float) -> np.ndarray:
    """Return -log of the transmission. Values below 0 are noise, and clipping them would bias the air."""
    with np.errstate(all="ignore"):
        values = np.log(beam / (counts.astype(np.float64) - dark))
    return np.where(usable(counts), values, np.nan)


def binned(rows: np.ndarray, factor: int, *, counts: bool) -> np.ndarray:
    """Join (rows, views, bins) of line integrals into one row of wider bins, leaving NaN out.

    A larger pixel would have added counts, so their transmissions are averaged, which also avoids the logarithm's
    bias where they are few.
    """
    blocks = rows[..., : rows.shape[-1] // factor * factor].reshape(*rows.shape[:2], -1, factor).astype(np.float64)
    known = np.isfinite(blocks)
    with np.errstate(all="ignore"):
        means = np.sum(np.exp(-blocks) if counts else blocks, axis=(0, 3), where=known) / known.sum(axis=(0, 3))
        return finite_or_nan(-np.log(means) if counts else means)


def finite_or_nan(values: np.ndarray) -> np.ndarray:
    """Return a float32 copy with NaN in place of infinities."""
    with np.errstate(over="ignore", invalid="ignore"):
        result = np.array(values, np.float32, order="C")
    result[np.isinf(result)] = np.nan
    return result


def _mean(frames: np.ndarray, valid: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        return frames.sum(axis=0, where=valid, dtype=np.float64) / valid.sum(axis=0)
