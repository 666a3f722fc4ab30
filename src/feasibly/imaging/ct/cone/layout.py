"""Which rank has which slices and rows, and how much of them is in memory at once."""

import itertools
import math
import shutil
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

from feasibly.core.memory import Budget, spelled
from feasibly.operators import ConeBeam

#: Rows whose faults are judged together. It does not depend on the ranks or the memory, so neither does the result.
CHUNK_ROWS = 8
_THINNEST = 4  # slices in a slab that waits on disk
# Copies in memory at the peak.
_VOLUMES = 24  # of a rank's slices, if all stay in memory
_OWN_ROWS = 4  # of a rank's detector rows, likewise
_SEEN_ROWS = 5  # of the rows that see the slices in memory
_SLABS = 26  # of one slab, if the others wait on disk
_CHUNKS = 16  # of one chunk of rows, whatever the cuts
_PLANES = 12  # of one slice, likewise
_SINOGRAMS = 60  # of one row, likewise
_STRIPE_VIEWS = 80  # the table for rings is as large as so many views
_ROLL_BYTES = 640  # for each pixel of a rolled detector, while its interpolation is set up


class Layout(NamedTuple):
    slabs: list[list[range]]  # of each rank
    chunks: list[range]
    owners: list[int]  # of the chunks
    run: int  # chunks that are projected at once
    on_disk: bool


def _parts(whole: range, count: int) -> list[range]:
    edges = [len(whole) * part // count for part in range(count + 1)]
    return [whole[start:stop] for start, stop in itertools.pairwise(edges)]


class _Sizes:
    """In bytes."""

    def __init__(self, beam: ConeBeam, itemsize: int, shares: Sequence[range], rows: int) -> None:
        (_, *sides), (views, _, bins) = beam.input_shape, beam.output_shape
        self.plane, self.row = itemsize * math.prod(sides), itemsize * views * bins
        self.seen_row = _SEEN_ROWS * self.row + _ROLL_BYTES * bins * bool(beam.geometry.roll)
        self.fixed = _PLANES * self.plane + (_SINOGRAMS + _CHUNKS * CHUNK_ROWS) * self.row
        seen = max(len(beam._rows_seeing(share)) for share in shares) + 2 * CHUNK_ROWS
        own_row = _OWN_ROWS * self.row + _STRIPE_VIEWS * itemsize * bins
        self.whole = _VOLUMES * self.plane * max(map(len, shares)) + own_row * rows + self.seen_row * seen


def lay_out(beam: ConeBeam, itemsize: int, ranks: int, budget: Budget, *, needs_whole: str = "") -> Layout:
    """`needs_whole` names what keeps the volume from waiting on disk, if anything does."""
    slices, rows = range(beam.input_shape[0]), range(beam.output_shape[1])
    if len(slices) < ranks:
        raise ValueError(f"{ranks} ranks cannot share {len(slices)} slices: start fewer")
    shares, chunks = _parts(slices, ranks), [rows[at : at + CHUNK_ROWS] for at in rows[::CHUNK_ROWS]]
    owners = [index * ranks // len(chunks) for index in range(len(chunks))]
    sizes = _Sizes(beam, itemsize, shares, CHUNK_ROWS * owners.count(0))
    if needs_whole:
        budget.require(sizes.fixed + sizes.whole, f"the volume, which must be whole for {needs_whole},")
    if needs_whole or sizes.fixed + sizes.whole <= budget.room:
        return Layout([[share] for share in shares], chunks, owners, len(chunks), on_disk=False)
    each_slice, each_chunk = _SLABS * sizes.plane, CHUNK_ROWS * sizes.seen_row
    least = sizes.fixed + _THINNEST * each_slice + each_chunk
    budget.require(min(least, sizes.fixed + sizes.whole), "the thinnest slab of this cone beam")
    folder = budget.folder or tempfile.gettempdir()
    if (free := shutil.disk_usage(folder).free) < sizes.whole:
        raise ValueError(
            f"the volume is too large: it needs {budget.enough_for(sizes.fixed + sizes.whole)} of memory, or "
            f"{spelled(sizes.whole)} of space in {folder}, which has {spelled(free)}; give it either, or bin the input"
        )
    spare = max(budget.room - least, 0) / (each_slice + each_chunk / CHUNK_ROWS)
    slabs = [_parts(share, math.ceil(len(share) / (_THINNEST + int(spare)))) for share in shares]
    return Layout(slabs, chunks, owners, 1 + int(spare) // CHUNK_ROWS, on_disk=True)
