"""What a recipe returns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from feasibly.backends.arrays import is_array
from feasibly.backends.selector import to_host
from feasibly.imaging.constraints import SetsOfResult
from feasibly.result import Result
from feasibly.sets.base import Family


def by_kind(each: Sequence[Sequence[str]]) -> list[list[tuple[int, str]]]:
    """The sentences of several results with the results' numbers, in groups that differ only in their figures."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for index, sentences in enumerate(each):
        for sentence in sentences:
            kinds.setdefault(re.sub(r"-?\d[\d.e+-]*", "", sentence), []).append((index, sentence))
    return list(kinds.values())


def first_of_each_kind(each: Sequence[Sequence[str]]) -> tuple[str, ...]:
    return tuple(first for (_, first), *_ in by_kind(each))


class Recovery(Result):
    """A `Result` whose `x` is the image, in the input's units.

    Its status is that of a last check of `x` against the data's set, the bound, the limits and any further
    sets, and `distances` lists them in that order. Its work and history cover all stages.

    Attributes
    ----------
    warnings : tuple of str
        Each is a doubt about the input or the image, and what to do about it. A clean input has none.
    corrections : tuple of str
        For `ct`, the faults of the instrument that were allowed for. The misfit is from the corrected data.
    noise : float
        The noise level, as a root mean square. If the result is feasible, that of `x`'s misfit is at most this.
    bound : float
        The total variation of the image that was reached.
    ignored : int
        Samples that were left out: NaN, masked, saturated or outliers.
    center : float or None
        For `ct`, the bin of the rotation axis at the middle slice.
    sensitivities : array or None
        For `mri`, the coil maps, as (coils, rows, columns) on the host.
    stages : array
        A row for each stage: the passes so far, the misfit's root mean square and the total variation. A round of
        plug-and-play gives the misfit before its step toward the data. The last row is the result's.
    """

    warnings: tuple[str, ...] = ()
    corrections: tuple[str, ...] = ()
    _constraints: SetsOfResult | None = None
    noise: Any
    bound: Any
    ignored: int
    center: float | None
    sensitivities: np.ndarray | None
    stages: np.ndarray

    @property
    def sets(self) -> list[Family]:
        """The sets that `x` was checked against, for arrays of its shape, ready for `feasibly.solve`.

        They are the data's set, the bound, the limits if there are any, and the further sets. What was solved for
        beyond the image's borders is held at its recovered value. A stack of CT slices has one ball for all its
        data, and one bound. A result whose data did not fit in memory has no such attribute.
        """
        if self._constraints is None:
            raise AttributeError(
                "this result has no sets: its data did not fit in memory, a stop left slices out, or it was pickled "
                "with functions of your own"
            )
        return self._constraints.of_image().families()

    def __getstate__(self) -> dict[str, Any]:
        is_opaque = self._constraints is not None and self._constraints.is_opaque
        return self._fields() | ({"_constraints": None} if is_opaque else {})

    @property
    def message(self) -> str:
        """The verdict in a sentence, and any warnings."""
        if self.status != "stalled":
            return " ".join([super().message, *self.warnings])
        missed = f"Stalled: no image was found that fits the data to {np.max(self.noise):.3g} and meets every set."
        return " ".join([missed, *self.warnings])

    @classmethod
    def _of(cls, result: Result, **details: Any) -> "Recovery":
        recovery = cls.__new__(cls)
        recovery.__dict__.update({**result._fields(), "ignored": 0, "center": None, "sensitivities": None, **details})
        return recovery

    def _without_image(self) -> "Recovery":
        """Small enough to keep for each slice or tile, and to send to another rank."""
        fields = {
            name: to_host(value) if is_array(value) else value for name, value in self._fields().items() if name != "x"
        }
        numbers = tuple(np.asarray(to_host(one) if is_array(one) else one) for one in self._numbers)
        return self._replace(**fields | {"x": None, "_numbers": numbers, "_certificate": None, "_constraints": None})

    @staticmethod
    def _joined(parts: Sequence["Recovery"], **details: Any) -> "Recovery":
        """The verdict of the worst part, with the work and the remarks of all."""
        worst = max(parts, key=lambda part: (int(part._code), part.distance))
        work = (np.asarray(sum(part._numbers[k] for part in parts)) for k in (0, 1))
        joined = {
            "warnings": tuple(dict.fromkeys(doubt for part in parts for doubt in part.warnings)),
            "corrections": first_of_each_kind([part.corrections for part in parts]),
            "ignored": sum(part.ignored for part in parts),
            "_constraints": None,
            "_numbers": (*work, *worst._numbers[2:]),
        }
        return worst._replace(**joined | details)
