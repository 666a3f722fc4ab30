"""Whole stretches of the default method on a small polyhedron, where calls from Python would cost more than steps."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.cpu.compiler import TILE, helper, kernel
from feasibly.backends.cpu.guarded_model import first_turn, learned, proposed
from feasibly.backends.cpu.vectors import combine_tiles, record_groups


@helper
def _pass(rows: Any, box: Any, units: Array, u: Array, x: Array, d: Array, distances: Array) -> Any:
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


@kernel
def _descend(
    polyhedron: Any, u: Array, vectors: Array, model: Any, rules: Any, watch: Any, halts: Any, log: Array
) -> Any:
    rows, box, units, families, total, magnitude = polyhedron
    curvature, normals, gaps, trust, damping = model
    idle, best_s, best_dd = watch
    tol, near_share, near_floor, audit_gap, cancelling, radius, patience, wanted, sharper = halts
    u, trial, x, d, trial_d = u.copy(), u.copy(), u.copy(), u.copy(), u.copy()
    distances, trial_distances, at, taken = np.zeros(families), np.zeros(families), (0.0, 0.0, 0.0, 0.0, 0.0), 0
    # The first turn only evaluates the start, so that the run does not depend on how it is cut into stretches.
    for turn in range(-1, len(log)):
        if turn >= 0:
            factors = proposed(curvature, normals, gaps, trust, damping, at[0], rules)
            combine_tiles(0, -(-u.size // TILE), u, d, factors.astype(u.dtype), vectors, trial)
        found, accept = _pass(rows, box, units, trial, x, trial_d, trial_distances), True
        if not np.isfinite(found[0] + found[1] + found[2]):
            break
        if turn >= 0:
            products = np.zeros((1, len(vectors), 4))
            record_groups(0, 1, vectors, first_turn(curvature[2]), u, trial, d, trial_d, products)
            error = 8 * rules[0] * (np.sqrt(at[2]) + magnitude + at[3]) * np.sqrt(total * at[0])
            accept, curvature, normals, gaps, trust, damping = learned(
                curvature, normals, gaps, trust, damping, (products[0], at[0], error, found[0], found[1]), rules
            )
        if accept:
            u, trial, d, trial_d, distances, trial_distances, at = (
                trial,
                u,
                trial_d,
                d,
                trial_distances,
                distances,
                found,
            )
        if turn < 0:
            continue
        s, dd, uu, gap, proximity = at
        progress = s < (1 - wanted) * best_s or (sharper and dd < best_dd / 4)
        idle, best_s, best_dd = (0, s, dd) if progress else (idle + 1, best_s, best_dd)
        largest = 0.0
        for k in range(families):
            largest = max(largest, distances[k])
        log[turn, 0], log[turn, 1], taken = largest, proximity / total, turn + 1
        near = gap <= max(near_share * np.sqrt(uu) + near_floor[0], near_floor[1]) and gap <= audit_gap
        doubt = np.sqrt(dd) * gap <= cancelling * s or s > np.sqrt(dd) * (np.sqrt(uu) + radius)
        if log[turn, 0] <= tol or near or doubt or idle > patience:
            break
    return taken, u, d, at, distances, (curvature, normals, gaps, trust, damping), (idle, best_s, best_dd)


def descend(*arguments: Any) -> Any:
    return _descend(*arguments)
