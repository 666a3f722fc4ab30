"""What the priors of one run hand to each other, and what a checkpoint holds besides a prior's own memory."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array

#: The arrays of a checkpoint, by their keys.
Stored = dict[str, Any]
#: Of the priors' arithmetic. A run keeps the one that it began with, so that resuming never changes its result.
REVISION = 2


class Settings(NamedTuple):
    """How far total variation has got with choosing its weights."""

    noise: float = 0.0  # the level that is smoothed for
    smoothing: float = 1.0  # lowers the weight, to reach a noise level that was given
    variation: float = 0.0
    warming_up: bool = True
    stages: int = 0
    done: bool = False
    slope_weight: float = 0.0  # the one that the preconditioner was made for


@dataclasses.dataclass
class State:
    """A prior changes it in place, so that the latest image is at hand whenever a run is cut short."""

    x: Array
    settings: Settings = dataclasses.field(default_factory=Settings)
    round: int = 0  # of plug-and-play, the next to take
    patched: np.ndarray | None = None  # plug-and-play's image, while another is made to mix with it
    resumed: bool = False
    revision: int = REVISION
    memory: Stored = dataclasses.field(default_factory=dict)  # from a checkpoint

    def take_memory(self) -> Stored:
        """It belongs to the first prior that is not done, and is too large to keep afterwards."""
        memory, self.memory = self.memory, {}
        return memory
