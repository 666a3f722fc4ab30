"""Outliers that only the residual of a fit shows: whole views, and lone samples."""

from collections.abc import Iterator

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.imaging.chunks import Outliers
from feasibly.imaging.ct.preprocessing.findings import listed
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.outliers import LoneOutliers, Misses

_MOST_VIEWS = 0.1  # the share that may be left out
_LEAST_MISS = 0.075  # of the data's standard deviation


def _unfitting(data: DataTerm, misses: np.ndarray, sigma: float) -> np.ndarray:
    """Of (views, bins), the views whose residual is far above the others', and not only in a few places."""
    sizes, used = np.quantile(misses, 0.8, axis=1), np.count_nonzero(misses, axis=1) > 0
    if used.sum() < 1 / _MOST_VIEWS or misses.shape[1] < 2:
        return Outliers().rows
    least = max(4 * np.median(sizes[used]), 3 * sigma, _LEAST_MISS * data.chunks.contrast)
    # The prior takes most from a view along thin plates, but little beside that view's own detail.
    sizes *= sizes > 0.3 * np.quantile(np.abs(np.diff(data.model.samples.values)), 0.8, axis=1)
    bad = np.flatnonzero(sizes > max(least, sizes.max() / 2))
    return bad if len(bad) + len(data.chunks.bad_rows) <= _MOST_VIEWS * len(misses) else Outliers().rows


class BadViews(LoneOutliers):
    """A view is judged by all its detector rows together. Lone samples wait until no view is bad."""

    def find(self, data: DataTerm, x: Array, sigma: float, chunks: Misses) -> Outliers:
        views, bins = data.model.samples.values.shape
        sums = np.zeros((2, views, bins))

        def summed() -> Iterator[tuple[int, np.ndarray]]:
            for number, misses in chunks:
                rows = misses.reshape(views, -1, bins)
                sums[...] += np.square(rows / sigma).sum(axis=1), np.count_nonzero(rows, axis=1)
                yield number, misses

        lone = super().find(data, x, sigma, summed())
        squares, counts = data.chunks.added(sums)
        bad = _unfitting(data, sigma * np.sqrt(squares / np.maximum(counts, 1)), sigma)
        return Outliers(rows=bad) if len(bad) else lone

    def doubts(self, data: DataTerm) -> list[str]:
        if not len(views := data.chunks.bad_rows):
            return []
        return [
            f"Views that do not fit the image from the others were left out: {listed(views)}, counted from 0. Check "
            "their angles, and whether the sample moved."
        ]
