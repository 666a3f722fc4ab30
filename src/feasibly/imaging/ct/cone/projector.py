"""Distributed cone-beam projection, from slabs of slices to chunks of detector rows.

A rank projects its own slabs onto the chunks that see them. What falls on another rank's chunk is sent there and added,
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

#: For some chunks, by their numbers: the handle of an array in the slicing's `Store`.
ByChunk = dict[int, Any]


class Projector(Operator):
    """Its data is `Pieces` too, with one for each of this rank's chunks. All ranks must apply it together."""

    def __init__(self, beam: ConeBeam, slicing: Slicing, layout: Layout) -> None:
        self.beam, self.slicing, self.layout, self.store = beam, slicing, layout, slicing.store
        self.input_shape, self.output_shape = beam.input_shape, beam.output_shape
        self.own = [index for index, owner in enumerate(layout.owners) if owner == slicing.rank]
        self._real = slicing.backend.asarray(np.zeros(1, slicing.dtype)).dtype
        # The latest block. An lru_cache of the method would be a cycle, and keep its tables until the collector ran.
        self._last: dict[tuple[range, range], Operator] = {}
        seen = [{index for slab in slabs for index in self._seeing(slab)} for slabs in layout.slabs]
        #: (chunk, rank, owner) for each chunk that one rank projects onto and another owns.
        self._visits = [
            (index, rank, owner)
            for index, owner in enumerate(layout.owners)
            for rank, visible in enumerate(seen)
            if index in visible and rank != owner
        ]

    def _seeing(self, slab: range) -> list[int]:
        rows = self.beam._rows_seeing(slab)
        return [
            k for k, chunk in enumerate(self.layout.chunks) if max(chunk.start, rows.start) < min(chunk.stop, rows.stop)
        ]

    def _part_for(self, slab: range, first: int, last: int) -> Operator:
        rows = range(self.layout.chunks[first].start, self.layout.chunks[last].stop)
        if (slab, rows) not in self._last:
            self._last.clear()
            self._last[slab, rows] = self.beam._part(slab, rows)._bind(self.slicing.backend, self._real)
        return self._last[slab, rows]

    def _runs(self, slab: range) -> Iterator[tuple[list[int], Operator]]:
        seeing = self._seeing(slab)
        for run in (seeing[at : at + self.layout.run] for at in range(0, len(seeing), self.layout.run)):
            yield run, self._part_for(slab, run[0], run[-1])

    def shape_of(self, index: int) -> Shape:
        return self.beam.output_shape[0], len(self.layout.chunks[index]), self.beam.output_shape[2]

    def _traded(self, chunks: ByChunk, *, to_owners: bool) -> Iterator[tuple[int, Array]]:
        """Exchange chunks among all ranks, and yield those that arrive. If memory is short they go in turns."""
        rank, turns = self.slicing.rank, len(self.layout.chunks) if self.layout.on_disk else 1
        ways = [(index, *(ranks if to_owners else ranks[::-1])) for index, *ranks in self._visits]
        for turn in sorted({index % turns for index, _, _ in ways}):
            now = [way for way in ways if way[0] % turns == turn]
            sent = [(target, self.store.get(chunks[index])) for index, source, target in now if source == rank]
            due = [(index, source) for index, source, target in now if target == rank]
            arrivals = self.slicing.swap(sent, [(source, self.shape_of(index)) for index, source in due])
            yield from zip((index for index, _ in due), arrivals, strict=True)

    def _forward(self, x: Any) -> Pieces:
        sums: ByChunk = {}

        def add(index: int, part: Array) -> None:
            sums[index] = self.store.put(self.store.get(sums.pop(index)) + part if index in sums else part)

        for slab, piece in zip(self.slicing.own, x, strict=True):
            for run, block in self._runs(slab):
                y, first = block._forward(piece), self.layout.chunks[run[0]].start
                for index in run:
                    rows = self.layout.chunks[index]
                    add(index, y[:, rows.start - first : rows.stop - first, :])
                del y
        for index, part in self._traded(sums, to_owners=True):
            add(index, part)
        blank = functools.partial(self.slicing.backend.zeros, dtype=self._real)
        kept = [sums[k] if k in sums else self.store.put(blank(self.shape_of(k))) for k in self.own]
        return Pieces(self.slicing, kept, self.output_shape)

    def _adjoint(self, y: Any) -> Pieces:
        return self.back_projected(dict(zip(self.own, y.kept, strict=True)))

    def back_projected(self, chunks: ByChunk) -> Pieces:
        backend = self.slicing.backend
        chunks = chunks | {index: self.store.put(part) for index, part in self._traded(chunks, to_owners=False)}

        def into(slab: range) -> Array:
            total = None
            for run, block in self._runs(slab):
                part = block._adjoint(backend.xp.concat([self.store.get(chunks[index]) for index in run], axis=1))
                total = part if total is None else total + part
            return backend.zeros((len(slab), *self.slicing.shape[1:]), self._real) if total is None else total

        return self.slicing.pieces(map(into, self.slicing.own))
