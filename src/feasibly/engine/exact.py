"""Making sure that multipliers which nearly prove linear inequalities empty stand beside some that do.

Where an unknown is unbounded, the rows must cancel exactly: rows that cancel to the last digit may still meet
far away. Rounded multipliers never do so. But if the rows' exact rank is known, the smallest singular value
that is not 0 bounds how far away exact multipliers are, and it is enough that all within that bound would do.
"""

from typing import NamedTuple

import numpy as np

_EPS = 2.0**-52
# A column whose terms cancel to the given share is made to cancel exactly, unless the rule is lenient and the entry
# has both bounds. Those then take up the remainder, which fails only if they are very far.
_RULES = ((1e-11, True), (1e-6, True), (1e-6, False))
_SPURIOUS = 1e-6  # the share of a multiplier, left after exact cancelling, that shows it to be rounding error
# A rank modulo a prime is too low only if the prime divides every largest minor: for both, once in 10^18.
_PRIMES = (2147483587, 2147483563)
_MOST_PRUNINGS = 8


class System(NamedTuple):
    """lower <= A z <= upper and low <= z <= high, dense and in double precision."""

    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _rank_modulo(matrix: np.ndarray, prime: int) -> int:
    fractions, exponents = np.frexp(matrix)
    distinct, places = np.unique(exponents, return_inverse=True)
    twos = np.array([pow(2, int(exponent), prime) for exponent in distinct])[places.reshape(matrix.shape)]
    rest, rank = (fractions * 2.0**53).astype(np.int64) % prime * twos % prime, 0
    for column in np.argsort((matrix != 0).sum(axis=0), kind="stable"):  # sparse ones first, to stay sparse
        rows = np.flatnonzero(rest[:, column])
        if rows.size:
            pivot = rest[rows[0]] * pow(int(rest[rows[0], column]), -1, prime) % prime
            rest[rows] = (rest[rows] - rest[rows, column, None] * pivot) % prime
            rank += 1
    return rank


def _cancelled(A: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Factors w near 1 for y, and a radius around w within which some make the rows of A cancel exactly."""
    if not A.shape[1]:
        return np.ones_like(y), 0.0
    # In this form neither the units of rows nor those of columns remain.
    terms = y[:, None] * A
    terms /= np.abs(terms).max(axis=0)
    left, values, _ = np.linalg.svd(terms, full_matrices=False)
    noise = 8 * _EPS * np.sqrt(max(terms.shape)) * np.linalg.norm(terms)
    rank = int((values > 4 * noise).sum())
    if rank == len(y) or (rank < values.size and any(_rank_modulo(A, prime) != rank for prime in _PRIMES)):
        return None
    factors = np.ones_like(y)
    for _ in range(2):
        factors -= left[:, :rank] @ (left[:, :rank].T @ factors)
    residual = np.abs(factors @ terms) + ((terms != 0).sum(axis=0) + 4) * _EPS * (np.abs(factors) @ np.abs(terms))
    return factors, float(np.linalg.norm(residual) / (values[rank - 1] - noise))


def _most(factors: np.ndarray, doubts: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The most of the sum of f v, over lower <= v <= upper and all f within their doubts of the factors."""
    corners = [np.where(f == 0, 0.0, f * v) for f in (factors - doubts, factors + doubts) for v in (lower, upper)]
    terms = np.max(corners, axis=0)
    return float(terms.sum() + (terms.size + 4) * _EPS * np.abs(terms).sum())


def _contradicts(system: System, y: np.ndarray, doubts: np.ndarray, free: np.ndarray, center: np.ndarray) -> bool:
    """Whether the bounds add up to less than 0. Measuring from a point nearby keeps an offset out of the errors."""
    A, lower, upper, low, high = system
    sizes, stored = np.abs(A), A != 0
    values, error = A @ center, (stored.sum(axis=1) + 4) * _EPS * (sizes @ np.abs(center))
    of_rows = _most(y, doubts, lower - values - error, upper - values + error)
    unsure = (doubts + (len(y) + 4) * _EPS * np.abs(y)) @ sizes
    of_entries = _most(-(y @ A)[~free], unsure[~free], (low - center)[~free], (high - center)[~free])
    return of_rows + of_entries < 0


def confirm(system: System, y: np.ndarray, center: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Multipliers of the rows and of the entries that are sure to prove the system empty, from rough ones of rows."""
    attempts = (_confirm(system, y.copy(), center, *rule) for rule in _RULES)
    return next((found for found in attempts if found is not None), None)


def _confirm(
    system: System, y: np.ndarray, center: np.ndarray, cancelling: float, lenient: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    for _ in range(_MOST_PRUNINGS):
        rows = np.flatnonzero(y)
        part = system._replace(A=system.A[rows], lower=system.lower[rows], upper=system.upper[rows])
        sums, sizes = y[rows] @ part.A, np.abs(y[rows]) @ np.abs(part.A)
        unbounded = np.isinf(np.where(sums > 0, system.low, system.high))
        closed = lenient & np.isfinite(system.low) & np.isfinite(system.high)
        free = (sizes > 0) & (unbounded | (np.abs(sums) <= cancelling * sizes)) & ~closed
        alone = (part.A[:, free] != 0).sum(axis=0) == 1
        if alone.any():  # nothing can cancel these rows, so they are rounding error
            y[rows[part.A[:, free][:, alone].any(axis=1)]] = 0
            continue
        if not rows.size or (outcome := _cancelled(part.A[:, free], y[rows])) is None:
            return None
        factors, radius = outcome
        spurious = factors <= max(radius, _SPURIOUS)
        y[rows] *= np.where(spurious, 0, factors)
        if not spurious.any():
            if not _contradicts(part, y[rows], radius * np.abs(y[rows]) / factors, free, center):
                return None
            return y, np.where(free, 0, -(y @ system.A))
    return None
