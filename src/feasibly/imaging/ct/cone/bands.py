"""The data of a cone-beam scan: each rank reads and cleans its own bands of rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.selector import to_host
from feasibly.engine.archive import fingerprint
from feasibly.imaging.ct.cone.projector import Projector
from feasibly.imaging.ct.cone.survey import ConeScan
from feasibly.imaging.ct.preprocessing.profiles import fill_gaps, height
from feasibly.imaging.ct.slab import joined_rows
from feasibly.imaging.offsets import Elimination, elimination
from feasibly.imaging.recovery import by_kind


class Band(NamedTuple):
    y: Array
    weights: Array  # 0 for what is left out
    elimination: Elimination | None

    def residuals(self, backend: Backend, predicted: Array) -> tuple[Array, Array]:
        """As it is, and without the offsets."""
        residual = self.y - predicted
        if self.elimination is None:
            return residual, residual
        return residual, residual - self.elimination.offsets_in(backend, residual, self.weights)


class _Row(NamedTuple):
    """What all ranks are told of a row."""

    digest: str
    height: float
    largest: float
    sums: np.ndarray  # of the trusted samples' powers 0, 1 and 2
    doubts: tuple[str, ...]
    corrections: tuple[str, ...]


class Bands:
    def __init__(self, scan: ConeScan, rows: range, projector: Projector, *, digests: bool) -> None:
        self.slicing, self.projector, self._digests = projector.slicing, projector, digests
        self._kept: dict[int, Any] = {}
        self._offsets: dict[int, Any] = {}
        spans = (projector.layout.bands[index] for index in projector.own)
        own = [self._read(scan, k, rows[span.start : span.stop]) for k, span in zip(projector.own, spans, strict=True)]
        self.rows = [row for each in self.slicing.of_all(own) for band in each for row in band]
        count, total, squares = np.sum([row.sums for row in self.rows], axis=0)
        self.trusted = int(count)
        self.contrast = float(np.sqrt(max(squares - total**2 / max(count, 1), 0) / max(count, 1)))

    def _read(self, scan: ConeScan, index: int, rows: range) -> list[_Row]:
        models, told = [], []
        for row in map(scan.examined, rows):
            models.append(model := scan.row_model(row))
            values = model.samples.values.astype(np.float64)
            digest = fingerprint(np.nan_to_num(row.y), np.isnan(row.y)) if self._digests else ""
            sums = np.array([model.samples.trusted(), values.sum(), np.square(values).sum()])
            figures = height(fill_gaps(row.cleaned.y)), float(np.abs(values).max()), sums
            told.append(_Row(digest, *figures, model.doubts, model.corrections))
        (y, missing, _), noise, self._offsets[index] = joined_rows(models, scan.typical.noise.level)
        weights = np.ones_like(y) if noise.relative_variance is None else 1 / noise.relative_variance
        self._keep(index, y, weights if missing is None else weights * ~missing)
        return told

    def _keep(self, index: int, y: np.ndarray, weights: np.ndarray) -> None:
        backend, offsets = self.slicing.backend, self._offsets[index]
        placed = [backend.asarray(own.astype(self.slicing.dtype, copy=False)) for own in (y, weights)]
        band = Band(placed[0], placed[1], offsets and elimination(backend, offsets, weights, placed[0].dtype))
        self._kept[index] = self.slicing.store.put(band)

    def __getitem__(self, index: int) -> Band:
        return self.slicing.store.get(self._kept[index])

    def on_host(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A band's samples and weights."""
        y, weights, _ = self[index]
        return to_host(y), to_host(weights)

    def leave_out(self, views: np.ndarray, samples: np.ndarray) -> None:
        """Among all ranks. `samples` has a row of bands and a row of flat places in them."""
        lost = 0
        for index in self.projector.own if len(views) else set(samples[0].tolist()) & self._kept.keys():
            y, before = self.on_host(index)
            weights = np.array(before)
            weights[views], weights.flat[samples[1, samples[0] == index]] = 0, 0
            lost += int(np.count_nonzero(before) - np.count_nonzero(weights))
            self._keep(index, y, weights)
        self.trusted -= self.slicing.total([lost])

    def remarks(self, kind: str) -> Iterator[str]:
        """The rows' "doubts" or "corrections". The first of a kind stands for all."""
        return (first for (_, first), *_ in by_kind([getattr(row, kind) for row in self.rows]))
