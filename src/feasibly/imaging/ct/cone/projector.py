"""The cone beam between a volume in slabs and data in bands.

A rank projects its own slabs onto the bands that see them. What falls on another rank's band is sent there and added,
and the adjoint takes the same way back.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array, Shape
from feasibly.imaging.ct.cone.layout import Layout
from feasibly.imaging.partition.distributed.pieces import Pieces, Slicing
from feasibly.operators import ConeBeam
from feasibly.operators.base import Operator

#: An array on the store for each of some bands, by their numbers.
Banded = dict[int, Any]


class Projector:
    def __init__(self, beam: ConeBeam, slicing: Slicing, layout: Layout) -> None:
        self.beam, self.slicing, self.layout, self.store = beam, slicing, layout, slicing.store
        self.own = [index for index, owner in enumerate(layout.owners) if owner == slicing.rank]
        self._real = slicing.backend.asarray(np.zeros(1, slicing.dtype)).dtype
        # The latest block. An lru_cache of the method would be a cycle, and keep its tables until the collector ran.
        self._last: dict[tuple[range, range], Operator] = {}
        seen = [{index for slab in own for index in self._seeing(slab)} for own in layout.slabs]
        #: Each band that a rank sees and another owns, with the two.
        self._visits = [
            (index, rank, owner)
            for index, owner in enumerate(layout.owners)
            for rank, own in enumerate(seen)
            if index in own and rank != owner
        ]

    def _seeing(self, slab: range) -> list[int]:
        rows = self.beam._rows_seeing(slab)
        return [
            k for k, band in enumerate(self.layout.bands) if max(band.start, rows.start) < min(band.stop, rows.stop)
        ]

    def _block(self, slab: range, first: int, last: int) -> Operator:
        rows = range(self.layout.bands[first].start, self.layout.bands[last].stop)
        if (slab, rows) not in self._last:
            self._last.clear()
            self._last[slab, rows] = self.beam._part(slab, rows)._bind(self.slicing.backend, self._real)
        return self._last[slab, rows]

    def _runs(self, slab: range) -> Iterator[tuple[list[int], Operator]]:
        seeing = self._seeing(slab)
        for run in (seeing[at : at + self.layout.run] for at in range(0, len(seeing), self.layout.run)):
            yield run, self._block(slab, run[0], run[-1])

    def shape_of(self, index: int) -> Shape:
        return self.beam.output_shape[0], len(self.layout.bands[index]), self.beam.output_shape[2]

    def _traded(self, bands: Banded, *, to_owners: bool) -> Iterator[tuple[int, Array]]:
        """Among all ranks: the bands that arrive. If memory is short they go in turns."""
        rank, turns = self.slicing.rank, len(self.layout.bands) if self.layout.on_disk else 1
        ways = [(index, *(ranks if to_owners else ranks[::-1])) for index, *ranks in self._visits]
        for turn in sorted({index % turns for index, _, _ in ways}):
            now = [way for way in ways if way[0] % turns == turn]
            sent = [(target, self.store.get(bands[index])) for index, source, target in now if source == rank]
            due = [(index, source) for index, source, target in now if target == rank]
            arrivals = self.slicing.swap(sent, [(source, self.shape_of(index)) for index, source in due])
            yield from zip((index for index, _ in due), arrivals, strict=True)

    def forward(self, x: Pieces) -> Iterator[tuple[int, Array]]:
        """Among all ranks: the number and the projections of each of this rank's bands."""
        sums: Banded = {}

        def add(index: int, part: Array) -> None:
            sums[index] = self.store.put(self.store.get(sums.pop(index)) + part if index in sums else part)

        for slab, piece in zip(self.slicing.own, x, strict=True):
            for run, block in self._runs(slab):
                y, first = block._forward(piece), self.layout.bands[run[0]].start
                for index in run:
                    add(index, y[:, self.layout.bands[index].start - first : self.layout.bands[index].stop - first, :])
                del y
        for index, part in self._traded(sums, to_owners=True):
            add(index, part)
        blank = functools.partial(self.slicing.backend.zeros, dtype=self._real)
        return ((k, self.store.get(sums.pop(k)) if k in sums else blank(self.shape_of(k))) for k in self.own)

    def adjoint(self, bands: Banded) -> Pieces:
        """Among all ranks, from this rank's bands."""
        backend = self.slicing.backend
        bands = bands | {index: self.store.put(part) for index, part in self._traded(bands, to_owners=False)}

        def smeared(slab: range) -> Array:
            total = None
            for run, block in self._runs(slab):
                part = block._adjoint(backend.xp.concat([self.store.get(bands[index]) for index in run], axis=1))
                total = part if total is None else total + part
            return backend.zeros((len(slab), *self.slicing.shape[1:]), self._real) if total is None else total

        return self.slicing.pieces(map(smeared, self.slicing.own))
