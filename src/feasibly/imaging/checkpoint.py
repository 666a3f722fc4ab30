"""Saving a recipe's run, and going on from it. Its keys are format version 1's, whatever the code's names."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from feasibly.backends.arrays import Array, map_arrays
from feasibly.backends.selector import to_host
from feasibly.core.nodes import walk
from feasibly.engine.archive import Archive, fingerprint, in_place_of
from feasibly.imaging.job import Job
from feasibly.imaging.state import Settings, State, Stored

Memory = TypeVar("Memory")

#: The fields of `Settings` in the order of the array "numbers". A file may have only the first few.
_NUMBERS = ("noise", "smoothing", "variation", "warming_up", "stages", "done", "slope_weight")
#: From the fields of L-BFGS's state to the ends of their keys.
_LBFGS = {
    "x": "x",
    "at.d": "at.d",
    "at.s": "at.s",
    "at.dd": "at.dd",
    "at.xx": "at.xx",
    "at.distance": "at.distance",
    "at.excess": "at.excess",
    "at.distances": "at.distances",
    "at.excesses": "at.excesses",
    "at.gap": "at.gap",
    "at.proximity": "at.proximity",
    "passes": "passes",
    "travelled": "travelled",
    "memory.vectors": "memory.vectors",
    "memory.descent": "memory.descent",
    "memory.model.curvature.step_products": "memory.model.curvature.step_products",
    "memory.model.curvature.gram": "memory.model.curvature.gram",
    "memory.model.curvature.stored_at": "memory.model.curvature.stored_at",
    "memory.model.curvature.curved": "memory.model.curvature.curved",
    "memory.model.curvature.scale": "memory.model.curvature.scale",
    "memory.model.normals": "memory.model.normals",
    "memory.model.gaps": "memory.model.gaps",
    "memory.model.trust": "memory.model.trust",
    "memory.model.damping": "memory.model.damping",
}
#: From the fields of the priors' memories to their keys. An entry of a tuple has its index after both.
_KEYS = {
    **{f".plain.{field}": f"state.{key}" for field, key in _LBFGS.items()},
    **{f".preconditioned.{field}": f"state[0].{key}" for field, key in _LBFGS.items()},
    ".multipliers": "state[1]",
    ".denoised": "state.x",
    ".multiplier": "state.removed",
    ".data_step": "state.step",
    ".last_round": "state.last",
    ".image": "state.splitting.x",
    ".residual": "state.splitting.residual",
    ".of_data": "state.splitting.data",
    ".of_slopes": "state.splitting.slopes",
    ".of_sets": "state.splitting.sets",
}


def _key(path: str) -> str:
    field = re.sub(r"\[\d+\]$", "", path)
    return _KEYS[field] + path.removeprefix(field)


def keyed(memory: Any) -> dict[str, Array]:
    """The arrays of a prior's memory by their keys. A field that has none is an error, and never skipped."""
    return {_key(path): array for path, array in walk(memory)}


def restored(like: Memory, stored: Stored) -> Memory | None:
    """The stored memory, or None if it is that of another prior or size. The run then goes on from the image alone."""
    arrays = keyed(like)
    if any(key not in stored or stored[key].shape != tuple(array.shape) for key, array in arrays.items()):
        return None
    loaded = (in_place_of(array, stored[key]) for key, array in arrays.items())
    return map_arrays(lambda _: next(loaded), like)


def without_memory(stored: Stored) -> Stored:
    return {key: value for key, value in stored.items() if not key.startswith("state")}


def resumed_state(stored: Stored, x: Array) -> State:
    """`x` is the stored image, where the run wants it. The memory is moved out of `stored`."""
    settings = Settings(**dict(zip(_NUMBERS, stored["numbers"].tolist(), strict=False)))
    memory = {key: stored.pop(key) for key in stored.keys() - without_memory(stored).keys()}
    count, revision = int(stored.get("round", 0)), int(stored.get("revision", 1))
    return State(x, settings, count, stored.get("patched"), resumed=True, revision=revision, memory=memory)


def as_numbers(settings: Settings) -> np.ndarray:
    return np.array([getattr(settings, name) for name in _NUMBERS], float)


def checkpoint_in(folder: Any, name: str) -> Path | None:
    """The checkpoint of one of several images or pieces."""
    if folder is None:
        return None
    if Path(folder).is_file() or not Path(folder).parent.is_dir():
        raise ValueError(
            f"checkpoint {folder} must be a folder, in one that exists, for a stack of slices or for tiles"
        )
    Path(folder).mkdir(exist_ok=True)
    return Path(folder) / f"{name}.npz"


class Checkpoint:
    """The file of the problem that any of the `identities` describes. It does nothing if the job has no file.

    The first identity is the one that is written. `prior` is the plan's label, and `notes` go into every save.
    """

    def __init__(self, job: Job, identities: Iterable[tuple[Any, ...]], prior: str, **notes: Any) -> None:
        self.job, self.prior, self.notes = job, prior, notes
        self.archive: Archive | None = None
        if job.checkpoint is not None:
            digests = (fingerprint(identity, job.window.onto_unknowns(job.sets)) for identity in identities)
            self.archive = Archive(self._path(), "recipe", next(digests), digests)

    def _path(self) -> Any:
        return self.job.checkpoint

    def load(self) -> Stored | None:
        """What the file holds, if there is one. The job is given its history."""
        if self.archive is None or (stored := self.archive.load()) is None:
            return None
        if not {"history", "stages", "x", "numbers"} <= stored.keys():
            raise self.refusal("is damaged, or is not a checkpoint")
        if stored.get("prior", self.prior) != self.prior:
            raise self.refusal("belongs to another problem, start or method")
        self.job.go_on_from(stored["history"], stored["stages"])
        return stored

    def refusal(self, reason: str) -> ValueError:
        assert self.archive is not None
        return self.archive.refuse(reason)

    def is_due(self, *, last: bool) -> bool:
        return self.archive is not None and (last or self.archive.is_due())

    def save(self, state: State, memory: Any, outliers: Stored) -> None:
        """Record the run between two steps of the prior that has this memory."""
        self._save(state, {"x": state.x, **keyed(memory)}, outliers | {"round": state.round})

    def _save(self, state: State, arrays: dict[str, Array], more: Stored) -> None:
        assert self.archive is not None
        stored: Stored = {key: to_host(array) for key, array in arrays.items()}
        stored |= {"numbers": as_numbers(state.settings), "prior": self.prior, "revision": state.revision}
        if state.patched is not None:
            stored["patched"] = state.patched
        self.archive.save(stored | more | self.notes | self.job.tables())
