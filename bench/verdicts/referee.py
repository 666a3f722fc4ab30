"""Judging a verdict by the rules in docs/verdicts.md, with none of the solver's code.

Points are checked in extended precision. Linear certificates are checked in exact fractions.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from bench.verdicts.generator import Member, Trial, variation

# The solver measures in the precision of the solve, which may err by about as much as it allows.
_LENIENCE = 2


def _rows(member: Member) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    kind, data = member
    if kind not in ("Slabs", "Halfspaces", "Hyperplanes", "Affine"):
        return None
    upper = data.get("upper", data.get("b"))
    return data["A"], data.get("lower", data.get("b", np.full(len(upper), -np.inf))), upper


def _intervals(member: Member) -> tuple[np.ndarray, np.ndarray] | None:
    kind, data = member
    if kind == "KnownValues":
        return np.where(data["mask"], data["values"], -np.inf), np.where(data["mask"], data["values"], np.inf)
    return (data["lower"], data["upper"]) if kind in ("Box", "Projection") else None


def meets(member: Member, point: np.ndarray) -> bool:
    kind, data = member
    single, x = point.dtype == "f", point.astype(np.longdouble)
    blur = _LENIENCE * 2 * np.finfo(point.dtype).eps * np.abs(x) + (2e-20 if single else 2e-150)
    of_value, of_size = (_LENIENCE * share for share in ((4e-6, 4e-6) if single else (1e-12, 1e-9)))

    def norm(v: np.ndarray, **axis: int) -> Any:
        return np.sqrt(np.sum(v * v, **axis))

    def nearer(offset: np.ndarray, blur: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(offset) - blur, 0)

    def image(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = A @ x.ravel()
        return values, 8 * np.abs(A) @ blur.ravel() + of_value * np.abs(values)

    if (rows := _rows(member)) is not None:
        values, allowed = image(rows[0])
        nearest = np.clip(values, rows[1], rows[2])
        terms = abs(rows[0]) @ blur.ravel() / (_LENIENCE * 2 * np.finfo(point.dtype).eps)
        return bool(np.all(abs(values - nearest) <= allowed + (nearest == 0) * of_value * terms))
    if (intervals := _intervals(member)) is not None:
        gaps = np.clip(x, *intervals) - x
        return bool(norm(gaps) <= of_value * norm(x[gaps != 0]) if kind == "Projection" else np.all(abs(gaps) <= blur))
    if kind == "KnownFourier":
        values, allowed = image(np.fft.fft(np.eye(x.size), norm="ortho"))
        return bool(np.all((np.abs(values - data["values"]) <= allowed) | ~data["mask"]))
    if kind == "DoseVolume":
        return bool(np.sum(x > data["upper"] + blur) <= data["share"] * x.size)
    if kind == "Simplex":
        return bool(x.min() >= 0 and abs(x.sum() - data["total"]) <= of_size * data["total"] + blur.sum())
    if kind == "SecondOrderCone":
        return bool(norm(x[:-1]) - x[-1] <= 2 * of_value * norm(x))
    if kind == "PositiveSemidefinite":
        least = np.linalg.eigvalsh((x + x.T).astype(float) / 2).min()
        return bool(max(-least, norm(x - x.T) / 2) <= of_value * norm(x))
    if kind == "LevelSet":
        offsets = (x - data["center"]) / data["units"]
        moved = np.sum(np.abs(2 * offsets / data["units"]) * (blur + of_value * np.abs(x)))
        return bool(np.sum(offsets**2) <= data["level"] * (1 + of_size) + moved)
    if kind == "Balls":
        return bool(np.all(norm(nearer(x - data["centers"], blur), axis=1) <= data["radii"] * (1 + of_size)))
    if kind == "TotalVariationBall":
        size = (1 - of_value) * variation(x) - 16 * blur.sum()
    elif kind == "Preimage":
        values, allowed = image(data["A"])
        size = norm(nearer(values - data["center"], allowed))
    elif kind == "NuclearBall":
        size = np.linalg.norm((x - data["center"]).astype(float), "nuc") - 2 * len(x) ** 0.5 * norm(blur)
    else:
        offsets = nearer(x - data["center"], blur)
        size = {"Ball": norm(offsets), "L1Ball": offsets.sum(), "L21Ball": norm(offsets, axis=0).sum()}[kind]
    return bool(size <= data["radius"] * (1 + of_size))


def _exact(array: Any) -> np.ndarray:
    return np.vectorize(lambda value: Fraction(float(value)), otypes=[object])(array)


def _cancelling(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Multipliers near y with y @ A = 0 exactly. Each column is cancelled by the row with the largest term."""
    columns, pivots = list(A.T), []
    while columns:
        column = columns.pop()
        if column.any():
            pivot = int(np.argmax(np.abs(column * y)))
            columns = [other - column * (other[pivot] / column[pivot]) for other in columns]
            pivots.append((pivot, column))
    y = y.copy()
    for pivot, column in reversed(pivots):
        y[pivot] -= column @ y / column[pivot]
    return y


def _most(factors: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Fraction | float:
    ends = [(factor, high if factor > 0 else low) for factor, low, high in zip(factors, lower, upper, strict=True)]
    return sum(factor * Fraction(float(end)) if np.isfinite(end) else np.inf for factor, end in ends if factor)


def _is_linear_proof(trial: Trial, certificate: Any) -> bool:
    """Rounded multipliers leave a remainder in each column, which a bound takes up or an exact repair removes."""
    size = trial.x0.size
    blocks, low, high = [(np.zeros((0, size)), *np.zeros((3, 0)))], np.full(size, -np.inf), np.full(size, np.inf)
    taken = np.zeros(size)
    for k in certificate.members:
        if (rows := _rows(trial.members[k])) is not None:
            blocks.append((*rows, certificate.multipliers[k]))
        else:
            lower, upper = _intervals(trial.members[k])
            low, high = np.maximum(low, lower.ravel()), np.minimum(high, upper.ravel())
            taken += np.abs(certificate.normals[k].ravel())
    if np.any(low > high):
        return True
    A, lower, upper, y = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    terms = np.abs(y) @ np.abs(A)
    A, lower, upper, y = _exact(A[y != 0]), lower[y != 0], upper[y != 0], _exact(y[y != 0])
    # A bound may have taken up mere rounding error, whose sign a repair can change. That is then repaired too.
    repairs = (_cancelling(A[:, taken <= share * terms], y) for share in (0, 1e-12))
    return any(_most(y, lower, upper) + _most(-(y @ A), low, high) < 0 for y in repairs)


def _is_proof(trial: Trial, certificate: Any) -> bool:
    """The inequalities contradict each other, and those of the members that hold the planted point hold there."""
    normals = np.array([normal.ravel() for normal in certificate.normals], float)
    limits, z = np.asarray(certificate.limits, float), trial.planted.ravel()
    slack = 1e-4 if trial.x0.dtype == "f" else 1e-9
    terms = np.abs(normals).sum(axis=0)
    for (_, data), y in zip(trial.members, certificate.multipliers, strict=True):
        terms += 0 if y is None or "A" not in data else np.abs(y) @ np.abs(data["A"])
    holding = [meets(member, trial.planted) for member in trial.members]
    valid = normals @ z <= limits + slack * (np.abs(normals) @ np.abs(z) + np.abs(limits) + terms @ np.abs(z))
    return bool(limits.sum() < 0 and np.all(np.abs(normals.sum(axis=0)) <= slack * terms) and valid[holding].all())


def fault(trial: Trial, status: str, x: np.ndarray, certificate: Any) -> str | None:
    """What is wrong with a verdict, if anything."""
    if (certificate is None) != (status != "infeasible"):
        return "a certificate is missing, or comes without its verdict"
    if status == "feasible":
        missed = [member[0] for member in trial.members if not meets(member, x)]
        return f"feasible, but misses {missed}" if missed else "feasible, but empty" if trial.empty else None
    if status != "infeasible":
        return None
    if not trial.empty:
        return "infeasible, but solvable"
    kinds = {trial.members[k][0] for k in certificate.members}
    if "DoseVolume" in kinds or not _is_proof(trial, certificate):
        return "the certificate is no proof"
    linear = kinds <= {"Slabs", "Halfspaces", "Hyperplanes", "Affine", "Box", "KnownValues"}
    return "the certificate fails in exact fractions" if linear and not _is_linear_proof(trial, certificate) else None
