"""The data of a cone-beam scan: each rank reads and cleans its own chunks of detector rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.engine.archive import fingerprint
from feasibly.imaging.chunks import Chunks, Outliers, checked_scale
from feasibly.imaging.ct.cone.projector import Projector
from feasibly.imaging.ct.cone.survey import ConeScan
from feasibly.imaging.ct.preprocessing.profiles import fill_gaps, height
from feasibly.imaging.ct.slab import joined_rows
from feasibly.imaging.misfit import Chunk, Misfit
from feasibly.imaging.offsets import elimination
from feasibly.imaging.partition.distributed.backend import Split
from feasibly.imaging.partition.distributed.pieces import Pieces
from feasibly.imaging.recovery import first_of_each_kind
from feasibly.imaging.state import Stored


class RowSummary(NamedTuple):
    """What all ranks are told of a row."""

    digest: str
    height: float
    largest: float
    sums: np.ndarray  # of the trusted samples' powers 0, 1 and 2
    has_offsets: bool
    doubts: tuple[str, ...]
    corrections: tuple[str, ...]


class RowChunks(Chunks):
    """`gain` is |A|^2. Only a run with a checkpoint needs the rows' `digests`."""

    def __init__(self, scan: ConeScan, rows: range, projector: Projector, gain: float, *, digests: bool) -> None:
        self.slicing, self.projector, self._digests = projector.slicing, projector, digests
        self.backend, self._kept, self._offsets = Split(self.slicing), dict[int, Any](), dict[int, Any]()
        spans = (projector.layout.chunks[index] for index in projector.own)
        own = [self._read(scan, k, rows[span.start : span.stop]) for k, span in zip(projector.own, spans, strict=True)]
        self.rows = [row for each in self.of_all(own) for chunk in each for row in chunk]
        count, total, squares = np.sum([row.sums for row in self.rows], axis=0)
        self.count = int(count)
        self.largest = checked_scale(self.backend, max(row.largest for row in self.rows), self.slicing.dtype)
        self.contrast = float(np.sqrt(max(squares - total**2 / max(count, 1), 0) / max(count, 1)))
        self.has_offsets = any(row.has_offsets for row in self.rows)
        self.places, self.bad_rows = Outliers()
        self.misfit = Misfit(self.backend, projector, self._pieces(), self.backend.full((), gain))

    def _pieces(self) -> Pieces:
        return Pieces(self.slicing, list(self._kept.values()), self.projector.output_shape)

    def _read(self, scan: ConeScan, index: int, rows: range) -> list[RowSummary]:
        models, told = [], []
        for row in map(scan.examined, rows):
            models.append(model := scan.row_model(row))
            values = model.samples.values.astype(np.float64)
            digest = fingerprint(np.nan_to_num(row.y), np.isnan(row.y)) if self._digests else ""
            sums = np.array([model.samples.trusted(), values.sum(), np.square(values).sum()])
            figures = height(fill_gaps(row.cleaned.y)), float(np.abs(values).max()), sums, model.offsets is not None
            told.append(RowSummary(digest, *figures, model.doubts, model.corrections))
        (y, missing, _), noise, self._offsets[index] = joined_rows(models, scan.typical.noise.level)
        weights = np.ones_like(y) if noise.relative_variance is None else 1 / noise.relative_variance
        self._keep(index, y, weights if missing is None else weights * ~missing)
        return told

    def _keep(self, index: int, y: np.ndarray, weights: np.ndarray) -> None:
        backend, offsets = self.slicing.backend, self._offsets[index]
        placed = [backend.asarray(array.astype(self.slicing.dtype, copy=False)) for array in (y, weights)]
        chunk = Chunk(placed[0], placed[1], None, offsets and elimination(backend, offsets, weights, placed[0].dtype))
        self._kept[index] = self.slicing.store.put(chunk)

    def samples(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A chunk's values and weights, on the host."""
        chunk = self.slicing.store.get(self._kept[index])
        return to_host(chunk.y), to_host(chunk.weights)

    def remarks(self, kind: str) -> tuple[str, ...]:
        """The rows' "doubts" or "corrections". The first of a kind stands for all."""
        return first_of_each_kind([getattr(row, kind) for row in self.rows])

    def on_host(self, values: Any) -> Iterator[tuple[int, np.ndarray]]:
        return zip(self.projector.own, map(to_host, values), strict=True)

    def added(self, array: np.ndarray) -> np.ndarray:
        return self.slicing.added(array)

    def of_all(self, value: Any) -> list[Any]:
        return self.slicing.of_all(value)

    def leave_out(self, outliers: Outliers) -> None:
        (places, views), lost = outliers, 0
        for index in self.projector.own if len(views) else set(places[0].tolist()) & self._kept.keys():
            y, before = self.samples(index)
            weights = np.array(before)
            weights[views], weights.flat[places[1, places[0] == index]] = 0, 0
            lost += int(np.count_nonzero(before) - np.count_nonzero(weights))
            self._keep(index, y, weights)
        self.count -= self.slicing.total([lost])
        self.places, self.bad_rows = np.hstack([self.places, places]), np.union1d(self.bad_rows, views)
        self.misfit = self.misfit._replace(chunks=self._pieces())

    def stored(self) -> Stored:
        return {"outliers": self.places, "views": self.bad_rows}

    def restore(self, stored: Stored) -> None:
        self.leave_out(Outliers(stored["outliers"], stored["views"]))

    def joined(self, misfit: Misfit) -> Chunk | None:
        if self.projector.layout.on_disk or len(self.slicing.slabs) > 1:
            return None
        concat = self.slicing.backend.xp.concat
        y, weights = zip(*(chunk[:2] for chunk in misfit.chunks), strict=True)
        return Chunk(concat(y, axis=1), concat([one > 0 for one in weights], axis=1))
