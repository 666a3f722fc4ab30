"""What a recipe returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feasibly.backends.selector import backend_of
from feasibly.result import Result


class Recovery(Result):
    """A `Result` whose `x` is the image, in the input's units.

    Its status is that of a last check of `x` against the data's set, the bound, the limits and any further
    sets, and `distances` lists them in that order. Its work and history cover all stages.

    Attributes
    ----------
    noise : float
        The noise level used: the root mean square of `x`'s misfit is at most this.
    bound : float
        The bound on total variation that was reached.
    ignored : int
        Samples that were left out because they are NaN.
    center : float or None
        For `ct`, the bin of the rotation axis.
    sensitivities : array or None
        For `mri`, the coil maps, as (coils, rows, columns) on the host.
    stages : array
        A row for each stage: the passes so far, the misfit's root mean square and the total variation.
    """

    noise: Any
    bound: Any
    ignored: int
    center: float | None
    sensitivities: np.ndarray | None
    stages: np.ndarray

    @classmethod
    def _of(cls, result: Result, **details: Any) -> "Recovery":
        recovery = cls.__new__(cls)
        recovery.__dict__.update({**result._fields(), "ignored": 0, "center": None, "sensitivities": None, **details})
        return recovery

    @classmethod
    def _stack(cls, slices: Sequence["Recovery"]) -> "Recovery":
        """One result for a volume: the verdict of its worst slice, and `noise` and `bound` for each."""
        worst = max(slices, key=lambda part: (int(part._code), part.distance))
        work = (np.asarray(sum(part._numbers[k] for part in slices)) for k in (0, 1))
        return worst._replace(
            x=backend_of(worst.x).xp.stack([part.x for part in slices]),
            noise=np.array([part.noise for part in slices]),
            bound=np.array([part.bound for part in slices]),
            ignored=sum(part.ignored for part in slices),
            _numbers=(*work, *worst._numbers[2:]),
        )
