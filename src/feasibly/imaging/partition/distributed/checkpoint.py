"""The checkpoint of a volume in pieces.

That is a folder. `volume.npz` has the small part of a state and names a turn, whose files hold a few slices each. It is
replaced only once all ranks have written theirs, so a kill leaves a whole state. Any cut of the volume can read them.
"""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from feasibly.backends.selector import to_host
from feasibly.engine.archive import Archive, pause_after
from feasibly.imaging.checkpoint import Checkpoint, checkpoint_in, keyed
from feasibly.imaging.job import Job
from feasibly.imaging.partition.distributed.pieces import Pieces, Slicing
from feasibly.imaging.state import State, Stored

_MOST_SLICES = 8  # in a file


class CheckpointOfPieces(Checkpoint):
    """Every rank makes one, and calls its methods alike."""

    def __init__(
        self, job: Job, slicing: Slicing, identities: Iterable[tuple[Any, ...]], prior: str, **notes: Any
    ) -> None:
        super().__init__(job, identities, prior, **notes)
        self.slicing, self.backend, self._turn, self._due = slicing, slicing.backend, 0, 0.0

    def _path(self) -> Any:
        return checkpoint_in(self.job.checkpoint, "volume")

    def _file(self, turn: int, first: int) -> Archive:
        assert self.archive is not None
        return Archive(self.archive.path.with_name(f"volume-{turn}-{first:05}.npz"), "slices", self.archive.digest)

    def _spans(self, slabs: Iterable[range]) -> list[range]:
        return [slab[at : at + _MOST_SLICES] for slab in slabs for at in range(0, len(slab), _MOST_SLICES)]

    def _write(self, turn: int, large: dict[str, Pieces]) -> None:
        names: dict[int, str] = {}  # x is also a part of the state
        for name, volume in large.items():
            names.setdefault(id(volume), name)
        for slab, *arrays in zip(self.slicing.own, *(large[name] for name in names.values()), strict=True):
            planes = [self.backend.xp.reshape(piece, (-1, len(slab), *self.slicing.shape[1:])) for piece in arrays]
            for span in self._spans([slab]):
                parts = (to_host(stack[:, span.start - slab.start : span.stop - slab.start, ...]) for stack in planes)
                self._file(turn, span.start).save(dict(zip(names.values(), parts, strict=True)))

    def is_due(self, *, last: bool) -> bool:
        return self.archive is not None and bool(self.slicing.of_all(last or time.monotonic() >= self._due)[0])

    def save(self, state: State, memory: Any, outliers: Stored) -> None:
        began, turn, arrays = time.monotonic(), self._turn + 1, {"x": state.x, **keyed(memory)}
        large = {key: array for key, array in arrays.items() if isinstance(array, Pieces)}
        self._write(turn, large)
        self.slicing.of_all(None)
        if not self.slicing.rank:
            starts = [span.start for slabs in self.slicing.slabs for span in self._spans(slabs)]
            small = {key: array for key, array in arrays.items() if key not in large}
            self._save(state, small | {"x": np.array(state.x.shape)}, outliers | {"turn": turn, "starts": starts})
            for path in Path(self.job.checkpoint).glob("volume-*-*.npz*"):
                if not path.name.startswith(f"volume-{turn}-"):
                    path.unlink()
        self.slicing.of_all(None)
        self._turn, self._due = turn, time.monotonic() + pause_after(time.monotonic() - began)

    def load(self) -> Stored | None:
        """Its `x` is the volume's shape, until `with_pieces` has been called."""
        stored = super().load()
        self._turn = 0 if stored is None else int(stored["turn"])
        return stored

    def _read(self, slab: range, starts: list[int]) -> Iterator[tuple[str, np.ndarray]]:
        arrays: dict[str, np.ndarray] = {}
        for start, stop in zip(starts, [*starts[1:], self.slicing.shape[0]], strict=True):
            low, high = max(start, slab.start), min(stop, slab.stop)
            if low >= high:
                continue
            if (parts := self._file(self._turn, start).load()) is None:
                raise self.refusal(f"has lost the file of slice {start}")
            for name, part in parts.items():
                if name not in arrays:
                    arrays[name] = np.empty((len(part), len(slab), *part.shape[2:]), self.slicing.dtype)
                arrays[name][:, low - slab.start : high - slab.start] = part[:, low - start : high - start]
        while arrays:
            yield arrays.popitem()

    def with_pieces(self, stored: Stored) -> Stored:
        slicing, large = self.slicing, dict[str, Pieces]()
        for slab in slicing.own:
            for name, array in self._read(slab, stored["starts"].tolist()):
                is_volume = len(array) == 1
                shape = slicing.shape if is_volume else (len(array), int(np.prod(slicing.shape)))
                placed = self.backend.in_slabs(array[0] if is_volume else array.reshape(len(array), -1))
                large.setdefault(name, Pieces(slicing, [], shape)).kept.append(slicing.store.put(placed))
        return stored | {"state.x": large["x"], "state[0].x": large["x"]} | large
