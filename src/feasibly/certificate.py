"""The proof that comes with the verdict "infeasible"."""

from typing import NamedTuple

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import to_host
from feasibly.core.nodes import Node

_MOST_NAMED = 6
_PLURALS = {"row": "rows", "entry": "entries", "ball": "balls"}


class Proof(NamedTuple):
    """A certificate's arrays."""

    normals: tuple[Array, ...]
    limits: Array
    multipliers: tuple[Array | None, ...]


class Certificate(Node):
    """One inequality for each family, which add up to ``0 <= a negative number``.

    Every z in family k has ``vdot(normals[k], z).real <= limits[k]``. The normals add up to 0, but for rounding,
    and the limits to less than 0. Families that take no part have zeros.

    Attributes
    ----------
    normals : tuple of arrays
        Each shaped like x.
    limits : array
    multipliers : tuple
        For a family with a matrix A, the y for which its normal is ``A.H @ y``. It is positive on rows that press
        against their upper bound, and negative on the lower. For `Balls`, the weights under which their squared
        inequalities add up to one ball that obeys the limit. For other sets, None.
    """

    def __init__(self, proof: Proof, kinds: tuple[tuple[str, str], ...]) -> None:
        self.normals, self.limits, self.multipliers = proof
        self._kinds = kinds  # each family's class, and what its members are called

    @property
    def members(self) -> dict[int, np.ndarray]:
        """The families that conflict, by their place in `sets`, with the rows, balls or flat entries that do.

        Any other set has the one member 0.
        """
        found = {}
        for k, ((_, word), limit) in enumerate(zip(self._kinds, to_host(self.limits), strict=True)):
            normal, multipliers = to_host(self.normals[k]), self.multipliers[k]
            parts = normal if multipliers is None else to_host(multipliers)
            if normal.any() or limit < 0 or (word == "row" and parts.any()):
                found[k] = np.flatnonzero(parts) if word else np.zeros(1, int)
        return found

    def __str__(self) -> str:
        return _listed([self._name(k, members) for k, members in self.members.items()]) or "the sets of other ranks"

    def _name(self, k: int, members: np.ndarray) -> str:
        kind, word = self._kinds[k]
        if not word or not members.size:
            return f"sets[{k}] ({kind})"
        numbers = [str(member) for member in members[:_MOST_NAMED]]
        more = [f"{members.size - _MOST_NAMED} more"] * (members.size > _MOST_NAMED)
        return f"{word if members.size == 1 else _PLURALS[word]} {_listed(numbers + more)} of sets[{k}] ({kind})"


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
