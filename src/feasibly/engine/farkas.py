"""Proving emptiness from the linear inequalities alone, on the host and in double precision.

It needs no bounded set and no converged point, and the conflict that it finds is one of few members.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from feasibly.backends.arrays import Shape
from feasibly.backends.numpy_backend import NUMPY
from feasibly.backends.selector import to_host
from feasibly.certificate import Proof
from feasibly.engine.exact import System, confirm
from feasibly.operators.balance import even_units
from feasibly.operators.dense import Dense
from feasibly.operators.sparse import Sparse
from feasibly.sets.abilities import Enclosed, Rows, Rowwise, has
from feasibly.sets.base import Family

_MOST_STORED = 2**24
#: The most entries of the dense working matrix: at the end of a run, and where a proof is a mere precaution.
MOST_ENTRIES, FEW_ENTRIES = 2**22, 2**14
_MOST_ROUNDS = 12
_STEP_ERROR = 1e-13
_LEAN = 1e-9  # far above rounding, and far below any conflict worth the name
# Weights below these shares of the largest are taken for rounding error, each in turn.
_NEGLIGIBLE = (1e-11, 1e-14, 1e-8, 0.0)


def stored_entries(family: Family) -> int:
    """The size of a family's matrix, if it has one that this search can read."""
    A = getattr(family, "A", None)
    return 0 if not isinstance(A, Dense | Sparse) or A._complex else getattr(A.matrix, "nnz", math.prod(A.shape))


def _stored_rows(family: Family) -> Rows | None:
    usable = family._convex and 0 < stored_entries(family) <= _MOST_STORED
    rows = family._rows() if usable and has(family, Rowwise) else None
    if rows is None:
        return None
    lower, upper = (np.asarray(to_host(bound)) for bound in rows[1:])
    return None if np.iscomplexobj(lower) else Rows(rows.A, lower, upper)


class Inequalities:
    """The rows of all stored real matrices, and the tightest bounds that any family puts on each entry."""

    def __init__(self, families: Sequence[Family], shape: Shape) -> None:
        size = math.prod(shape)
        self.shape, self.count, self.spans = shape, len(families), dict[int, slice]()
        self.low, self.high = np.full(size, -np.inf), np.full(size, np.inf)
        self.low_owners, self.high_owners = np.full(size, -1, np.int32), np.full(size, -1, np.int32)
        self.blocks: list[Any] = []
        bounds = [np.zeros((2, 0))]
        for k, family in enumerate(families):
            if (rows := _stored_rows(family)) is not None:
                matrix, first = rows.A.matrix, sum(block.shape[0] for block in self.blocks)  # type: ignore[attr-defined]
                self.blocks.append(matrix if hasattr(matrix, "nnz") else to_host(matrix))
                bounds.append(
                    np.stack([np.broadcast_to(np.asarray(bound).ravel(), rows.A.shape[:1]) for bound in rows[1:]])
                )
                self.spans[k] = slice(first, first + rows.A.shape[0])
            elif has(family, Enclosed):
                self._enclose(k, family)
        self.lower, self.upper = np.concatenate(bounds, axis=1)
        #: Whether they are known to have a common point, as far as this search can tell.
        self.consistent = False
        #: Where the last search ended.
        self.reached = np.zeros(0)

    @functools.cached_property
    def A(self) -> Any:
        import scipy.sparse

        blocks = (scipy.sparse.csr_array(block, dtype=float) for block in ((0, self.low.size), *self.blocks))
        matrix = scipy.sparse.vstack(list(blocks), format="csr")
        matrix.eliminate_zeros()
        return matrix

    @functools.cached_property
    def sizes(self) -> Any:
        return abs(self.A)

    def _enclose(self, k: int, family: Any) -> None:
        bounds = family._bind(NUMPY, self.shape, np.float64)._enclosure()
        low, high = (np.broadcast_to(bound, self.shape).ravel() for bound in bounds)
        self.low_owners[low > self.low], self.high_owners[high < self.high] = k, k
        self.low, self.high = np.maximum(self.low, low), np.minimum(self.high, high)

    def finest(self) -> float:
        """No more than the distance from the origin to any bound that does not pass through it."""
        entries = (block.data if hasattr(block, "nnz") else block for block in self.blocks)
        norm = np.sqrt(sum(np.square(part, dtype=float).sum() for part in entries))
        data = np.abs(np.concatenate([self.lower / norm, self.upper / norm, self.low, self.high]))
        return float(data[data > 0].min(initial=np.inf))

    def misses(self, x: np.ndarray, share: float, *, also_zeros: bool) -> bool:
        """Whether x misses any row by more than a share of its bound, where a bound of 0 counts only if asked for."""
        values = np.concatenate([np.zeros(0), *(block @ x.astype(float).ravel() for block in self.blocks)])
        nearest = np.clip(values, self.lower, self.upper)
        return bool(np.any((np.abs(values - nearest) > share * np.abs(nearest)) & ((nearest != 0) | also_zeros)))

    def refute(self, x: np.ndarray, share: float, rounding: float, most: int) -> Proof | None:
        """A proof that holds with each bound loosened by a `share` of itself and by `rounding` times the terms at x."""
        x = x.astype(float).ravel()
        carried = rounding * (self.sizes @ np.abs(x))
        lower = self.lower - share * np.abs(self.lower) - carried
        upper = self.upper + share * np.abs(self.upper) + carried
        low, high = self.low, self.high
        if (low > high).any():
            return self._crossed(int(np.argmax(low > high)))
        if not self.A.nnz:
            return None
        units = to_host(even_units(NUMPY, [Sparse(self.A)._bind(NUMPY, np.float64)], x.size))
        norms, point, chosen = self.sizes @ units, np.clip(x, low, high), np.zeros(0, int)
        self.reached = point
        for _ in range(_MOST_ROUNDS):
            values = self.A @ point
            misses = np.maximum(lower - values, values - upper)
            # A long step meets its rows only roughly, and may hide a small conflict. Another then starts from there.
            misses[chosen] -= _STEP_ERROR * (self.sizes @ np.abs(point))[chosen]
            misses /= np.where(norms > 0, norms, np.inf)
            rows = self._working_rows(misses, chosen, most)
            if rows is None:
                return None
            columns = np.unique(self.A[rows].indices)
            system = System(self.A[rows][:, columns].toarray(), lower[rows], upper[rows], low[columns], high[columns])
            weights, lengths, step = _least_distance(system, point[columns], units[columns], 0.0)
            if step is None:
                found = _confirmed(system, weights, lengths, point[columns])
                if found is None:
                    # Rows that cancel only to rounding prove nothing, so ask for a sum that leans on every bound.
                    weights, lengths, step = _least_distance(system, point[columns], units[columns], _LEAN)
                    found = _confirmed(system, weights, lengths, point[columns]) if step is None else None
                if step is None:
                    return None if found is None else self._proof(rows, columns, *found)
            point[columns] += step
            chosen = rows
        return None

    def _working_rows(self, misses: np.ndarray, chosen: np.ndarray, most: int) -> np.ndarray | None:
        """The rows so far and the most violated others, as many as fit; None if there is nothing to mend."""
        violated = np.flatnonzero(misses > 0)
        self.consistent = not violated.size
        violated = violated[np.argsort(-misses[violated], kind="stable")][: 4 * self.A.shape[1]]
        while violated.size:
            rows = np.union1d(chosen, violated)
            columns = np.unique(self.A[rows].indices).size
            if (rows.size + columns) * columns <= most:
                return rows
            violated = violated[: violated.size // 2]
        return None

    def _crossed(self, entry: int) -> Proof:
        normals, limits = np.zeros((self.count, self.low.size)), np.zeros(self.count)
        for owner, sign, bound in ((self.low_owners, -1, self.low), (self.high_owners, 1, self.high)):
            normals[owner[entry], entry], limits[owner[entry]] = sign, sign * bound[entry]
        return self._packed(normals, limits, np.zeros(self.A.shape[0]))

    def _proof(self, rows: np.ndarray, columns: np.ndarray, of_rows: np.ndarray, of_entries: np.ndarray) -> Proof:
        y, normals, limits = np.zeros(self.A.shape[0]), np.zeros((self.count, self.low.size)), np.zeros(self.count)
        y[rows] = of_rows
        terms = y * np.select([y > 0, y < 0], [self.upper, self.lower])
        for k, span in self.spans.items():
            normals[k], limits[k] = y[span] @ self.A[span], terms[span].sum()
        entries, factors = columns[of_entries != 0], of_entries[of_entries != 0]
        owners = np.where(factors > 0, self.high_owners[entries], self.low_owners[entries])
        normals[owners, entries] = factors
        np.add.at(limits, owners, factors * np.where(factors > 0, self.high[entries], self.low[entries]))
        return self._packed(normals, limits, y)

    def _packed(self, normals: np.ndarray, limits: np.ndarray, y: np.ndarray) -> Proof:
        multipliers = tuple(y[self.spans[k]] if k in self.spans else None for k in range(self.count))
        return Proof(tuple(normals.reshape(-1, *self.shape)), limits, multipliers)


def _confirmed(system: System, weights: np.ndarray, norms: np.ndarray, x: np.ndarray) -> Any:
    supports = {kept.sum(): kept for kept in (abs(weights) > share * abs(weights).max() for share in _NEGLIGIBLE)}
    attempts = (confirm(system, kept * weights / norms, x) for kept in supports.values())
    return next((found for found in attempts if found is not None), None)


def _least_distance(
    system: System, x: np.ndarray, units: np.ndarray, lean: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The rows' weights and norms, and the shortest step from x into the system or None if the weights rule it out.

    It is Lawson and Hanson's reduction to non-negative least squares, whose solution uses independent rows only.
    Each entry of A is first loosened by the share `lean`, where its unknown is bounded on one side.
    """
    import scipy.optimize

    scaled = system.A * units
    norms, values, eye = np.linalg.norm(scaled, axis=1), system.A @ x, np.eye(x.size)
    rows = scaled / norms[:, None]
    slack = lean * np.abs(rows) * (np.isinf(system.high) * 1.0 - np.isinf(system.low))
    normals = np.vstack([rows - slack, -rows - slack, eye, -eye])
    rooms = np.concatenate([(system.upper - values) / norms, (values - system.lower) / norms])
    rooms = np.concatenate([rooms, (system.high - x) / units, (x - system.low) / units])
    scale, kept = -rooms.min(), np.isfinite(rooms)
    lengths = np.hypot(1, rooms[kept] / scale)
    matrix, target = np.vstack([normals[kept].T, rooms[kept] / scale]) / lengths, np.append(0 * x, -1)
    weights = np.zeros(rooms.size)
    try:
        solution = scipy.optimize.nnls(matrix, target, maxiter=10 * max(matrix.shape))[0]
    except RuntimeError:
        solution = 0 * lengths
    weights[kept] = solution / lengths
    residual = matrix @ solution - target
    weights = weights[: len(values)] - weights[len(values) : 2 * len(values)]
    apart = residual[-1] < 1e-12 or not solution.any()
    return weights, norms, None if apart else -residual[:-1] / residual[-1] * scale * units
