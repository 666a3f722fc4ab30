"""Whole stretches of steps on a small polyhedron, where calls from Python would cost more than steps."""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import TILE, helper, kernel
from feasibly.backends.cpu.guarded_model import first_turn, learned, proposed
from feasibly.backends.cpu.vectors import combine_tiles, record_groups


@helper
def _pass(
    rows: Any, box: Any, units: np.ndarray, u: np.ndarray, x: np.ndarray, d: np.ndarray, distances: np.ndarray
) -> Any:
    """Fill d and each family's distance at the point u, and return s, |d|^2, |u|^2, the gap and the proximity."""
    entries, columns, starts, lower, upper, inverse, stretch, weights, owners = rows
    low, high, box_stretch, box_weight, box_owner = box
    s, gap, proximity, squares, stretched = 0.0, 0.0, 0.0, 0.0, 0.0
    for k in range(distances.size):
        distances[k] = 0
    for j in range(u.size):
        x[j] = u[j] * units[j]
        miss = min(max(x[j], low[j]), high[j]) - x[j]
        d[j] = box_weight * (miss * box_stretch[j]) * box_stretch[j]
        squares, stretched = squares + np.float64(miss) ** 2, stretched + np.float64(miss * box_stretch[j]) ** 2
    if box_owner >= 0:
        s, gap, proximity = box_weight * stretched, np.sqrt(stretched), box_weight * squares
        distances[box_owner] = np.sqrt(squares)
    for i in range(lower.size):
        value = 0.0
        for k in range(starts[i], starts[i + 1]):
            value += np.float64(entries[k]) * x[columns[k]]
        if not lower[i] <= value <= upper[i]:
            distance = (min(max(value, lower[i]), upper[i]) - value) * inverse[i]
            s, proximity = s + weights[i] * (distance * stretch[i]) ** 2, proximity + weights[i] * distance**2
            gap, distances[owners[i]] = max(gap, abs(distance * stretch[i])), max(distances[owners[i]], abs(distance))
            pull = weights[i] * distance * stretch[i] * inverse[i] * stretch[i]
            for k in range(starts[i], starts[i + 1]):
                d[columns[k]] += pull * entries[k]
    dd, uu = 0.0, 0.0
    for j in range(u.size):
        d[j] *= units[j]
        dd, uu = dd + np.float64(d[j]) ** 2, uu + np.float64(u[j]) ** 2
    return s, dd, uu, gap, proximity


@helper
def _halt(at: Any, distances: np.ndarray, idle: int, total: float, halts: Any, row: np.ndarray) -> bool:
    """Fill a row of the history, and say whether the figures may call for a review."""
    tol, near_share, near_floor, audit_gap, cancelling, radius, patience = halts
    s, dd, uu, gap, proximity = at
    row[0], row[1] = 0, proximity / total
    for k in range(distances.size):
        row[0] = max(row[0], distances[k])
    near = gap <= max(near_share * np.sqrt(uu) + near_floor[0], near_floor[1]) and gap <= audit_gap
    doubt = np.sqrt(dd) * gap <= cancelling * s or s > np.sqrt(dd) * (np.sqrt(uu) + radius)
    return row[0] <= tol or near or doubt or idle > patience


@kernel
def descend(
    polyhedron: Any, u: np.ndarray, halts: Any, log: np.ndarray, vectors: np.ndarray, model: Any, rules: Any, watch: Any
) -> Any:
    """The default's steps. The first turn only evaluates the start, so a run does not depend on how it is cut up."""
    rows, box, units, families, total, magnitude = polyhedron
    curvature, normals, gaps, trust, damping = model
    idle, best_s, best_dd, wanted, sharper = watch
    u, trial, x, d, trial_d = u.copy(), u.copy(), u.copy(), u.copy(), u.copy()
    distances, trial_distances, at, taken = np.zeros(families), np.zeros(families), (0.0, 0.0, 0.0, 0.0, 0.0), 0
    for turn in range(-1, len(log)):
        if turn >= 0:
            factors = proposed(curvature, normals, gaps, trust, damping, at[0], rules)
            combine_tiles(0, -(-u.size // TILE), u, d, factors.astype(u.dtype), vectors, trial)
        found, accept = _pass(rows, box, units, trial, x, trial_d, trial_distances), True
        if not np.isfinite(found[0] + found[1] + found[2]):
            break
        if turn >= 0:
            products = np.zeros((1, len(vectors), 4))
            record_groups(0, 1, vectors, first_turn(curvature[2]), (u, trial, d, trial_d, d, trial_d), products)
            error = 8 * rules[0] * (np.sqrt(at[2]) + magnitude + at[3]) * np.sqrt(total * at[0])
            accept, curvature, normals, gaps, trust, damping = learned(
                curvature, normals, gaps, trust, damping, (products[0], at[0], error, found[0], found[1]), rules
            )
        if accept:
            u, trial, d, trial_d, at = trial, u, trial_d, d, found
            distances, trial_distances = trial_distances, distances
        if turn >= 0:
            progress, taken = at[0] < (1 - wanted) * best_s or (sharper and at[1] < best_dd / 4), turn + 1
            idle, best_s, best_dd = (0, at[0], at[1]) if progress else (idle + 1, best_s, best_dd)
            if _halt(at, distances, np.int64(idle), total, halts, log[turn]):
                break
    return (taken, u, d, at, distances), (idle, best_s, best_dd), (curvature, normals, gaps, trust, damping)


@helper
def _stretched(period: Any, recent: np.ndarray, rules: Any, squared: float) -> Any:
    """NMPAR's multiple of a projection, the progress that it gives back, and the period after it."""
    (wait, squares, path), (alpha, shortest, longest), lately = period, rules, 0.0
    for k in range(recent.size):
        lately += recent[k]
    long = (wait <= 0 and lately < path / 4) or wait <= shortest - longest
    multiple = 1 + np.sqrt(1 + (alpha * squares / squared if squared else 0.0)) if long else 1.0
    for k in range(recent.size):
        recent[k] = recent[k + 1] if k + 1 < recent.size else multiple * np.sqrt(squared)
    if long:
        return multiple, alpha * squares, (shortest - 1, 0.0, recent[-1])
    return multiple, 0.0, (wait - 1, squares + squared if wait < shortest else 0.0, path + recent[-1])


@helper
def _credit(at: Any, squared: float, multiple: float, total: float, sizes: Any) -> float:
    (s, dd, uu, gap, _), (eps, magnitude, radius, _) = at, sizes
    lengths, length = 8 * eps * np.sqrt(total * s), multiple * np.sqrt(squared)
    if s - (np.sqrt(uu) + magnitude + gap) * lengths >= 0.99 * np.sqrt(squared) * (np.sqrt(dd) + lengths):
        return max(multiple * (2 - multiple) * squared, 0.0)
    return -length * (length + 2 * (np.sqrt(uu) + radius)) if length > 0 else 0.0


@kernel
def project_onto_cuts(
    polyhedron: Any,
    u: np.ndarray,
    halts: Any,
    log: np.ndarray,
    period: Any,
    recent: np.ndarray,
    rules: Any,
    sizes: Any,
    watch: Any,
) -> Any:
    """NMPAR's steps, which are PAR's if the first long one is never due."""
    rows, box, units, families, total, _ = polyhedron
    idle, mark_s, mark_dd, mark_travelled, travelled, farthest = watch
    u, trial, x, d, trial_d = u.copy(), u.copy(), u.copy(), u.copy(), u.copy()
    distances, trial_distances, at, taken = np.zeros(families), np.zeros(families), (0.0, 0.0, 0.0, 0.0, 0.0), 0
    for turn in range(-1, len(log)):
        next_period, gained = period, 0.0
        if turn >= 0:
            factor = at[0] / at[1] if at[1] else 0.0
            multiple, lost, next_period = _stretched(period, recent, rules, factor * at[0])
            gained, step = _credit(at, factor * at[0], multiple, total, sizes) - lost, u.dtype.type(multiple * factor)
            for j in range(u.size):
                trial[j] = u[j] + step * d[j]
        found = _pass(rows, box, units, trial, x, trial_d, trial_distances)
        if not np.isfinite(found[0] + found[1] + found[2]):
            break
        u, trial, d, trial_d, at, period, travelled = trial, u, trial_d, d, found, next_period, travelled + gained
        distances, trial_distances = trial_distances, distances
        if turn >= 0:
            idle, taken = idle + 1, turn + 1
            if abs(at[0] - mark_s) > 64 * sizes[0] * mark_s or travelled - mark_travelled > 1e-3 * sizes[3] ** 2:
                idle, mark_s, mark_dd, mark_travelled = 0, at[0], at[1], travelled
            if _halt(at, distances, np.int64(idle), total, halts, log[turn]) or travelled > farthest:
                break
    return (taken, u, d, at, distances), (idle, mark_s, mark_dd, mark_travelled), period, travelled
