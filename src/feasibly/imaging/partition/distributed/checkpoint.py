"""A job on a volume in pieces, and its checkpoint.

That is a folder. `volume.npz` has the small part of a state and names a turn, whose files hold a few slices each. It is
replaced only once all ranks have written theirs, so a kill leaves a whole state. Any cut of the volume can read them.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.core.nodes import walk
from feasibly.engine.archive import Archive, pause_after
from feasibly.imaging.job import Job, checkpoint_in
from feasibly.imaging.partition.distributed.pieces import Pieces, Slicing

_MOST_SLICES = 8  # in a file


class SplitJob(Job):
    """Made from the job that has the user's options. The callback sees the image's middle slice."""

    def __init__(self, job: Job, slicing: Slicing) -> None:
        self.__dict__.update(vars(job), checkpoint=checkpoint_in(job.checkpoint, "volume"))
        self.slicing, self._turn, self._due = slicing, 0, 0.0

    def _shown(self, x: Any) -> Array:
        (first, last), *sides = self.window.margins
        middle = first + (self.slicing.shape[0] - first - last) // 2
        if isinstance(x, Pieces):
            slab, kept = next(own for own in zip(self.slicing.own, x.kept, strict=True) if middle in own[0])
            x, middle = self.slicing.store.plane(kept, middle - slab.start), 0
        return self.window._replace(margins=tuple(sides)).show(self.backend, x[middle, ...])

    def _file(self, turn: int, first: int) -> Archive:
        assert self._archive is not None
        return Archive(self.checkpoint.with_name(f"volume-{turn}-{first:05}.npz"), "slices", self._archive.digest)

    def _spans(self, slabs: Iterable[range]) -> list[range]:
        return [slab[at : at + _MOST_SLICES] for slab in slabs for at in range(0, len(slab), _MOST_SLICES)]

    def _write(self, turn: int, large: dict[str, Pieces]) -> None:
        names: dict[int, str] = {}  # x is also a part of the state
        for name, own in large.items():
            names.setdefault(id(own), name)
        for slab, *arrays in zip(self.slicing.own, *(large[name] for name in names.values()), strict=True):
            planes = [self.backend.xp.reshape(own, (-1, len(slab), *self.slicing.shape[1:])) for own in arrays]
            for span in self._spans([slab]):
                parts = (to_host(own[:, span.start - slab.start : span.stop - slab.start, ...]) for own in planes)
                self._file(turn, span.start).save(dict(zip(names.values(), parts, strict=True)))

    def save(self, x: Any, numbers: Sequence[float], state: Any = (), *, last: bool, **more: Any) -> None:
        if self._archive is None or self.stopped or not self.slicing.of_all(last or time.monotonic() >= self._due)[0]:
            return
        began, turn, entries = time.monotonic(), self._turn + 1, dict(walk(state, "state"))
        large = {"x": x} | {name: own for name, own in entries.items() if isinstance(own, Pieces)}
        self._write(turn, large)
        self.slicing.of_all(None)
        if not self.slicing.rank:
            starts = [span.start for own in self.slicing.slabs for span in self._spans(own)]
            small = {name: own for name, own in entries.items() if name not in large}
            super().save(np.array(x.shape), numbers, last=True, turn=turn, starts=starts, **small, **more)
            for path in Path(self.checkpoint).parent.glob("volume-*-*.npz*"):
                if not path.name.startswith(f"volume-{turn}-"):
                    path.unlink()
        self.slicing.of_all(None)
        self._turn, self._due = turn, time.monotonic() + pause_after(time.monotonic() - began)

    def resume(self, identities: Iterable[tuple[Any, ...]], prior: str) -> dict[str, Any] | None:
        """Its `x` is the volume's shape, until `with_pieces` has been called."""
        saved = super().resume(identities, prior)
        self._turn = 0 if saved is None else int(saved["turn"])
        return saved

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

    def with_pieces(self, saved: dict[str, Any]) -> dict[str, Any]:
        slicing, large = self.slicing, dict[str, Pieces]()
        for slab in slicing.own:
            for name, array in self._read(slab, saved["starts"].tolist()):
                is_volume = len(array) == 1
                shape = slicing.shape if is_volume else (len(array), int(np.prod(slicing.shape)))
                placed = self.backend.in_slabs(array[0] if is_volume else array.reshape(len(array), -1))
                large.setdefault(name, Pieces(slicing, [], shape)).kept.append(slicing.store.put(placed))
        return saved | {"state.x": large["x"], "state[0].x": large["x"]} | large
