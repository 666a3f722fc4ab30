"""The default method's small algebra, in two calls where the formulas make some three hundred."""

from typing import Any

import numpy as np

from feasibly.backends.cpu.compiler import helper, inlined
from feasibly.backends.cpu.nnls import multipliers


@helper
def first_turn(stored_at: np.ndarray) -> int:
    turn = stored_at[0]
    for i in range(stored_at.size):
        turn = min(turn, stored_at[i])
    return turn


@helper
def _apply(
    curvature: Any, order: np.ndarray, unit: np.ndarray, normals: np.ndarray, cut: int, work: np.ndarray
) -> None:
    """The two-loop recursion on one normal. It fills the cut's place in each of the work's five tables."""
    step_products, gram, _, _, scale = curvature
    seen, unseen, reached, on_steps, products = work[0, cut], work[1, cut], work[2, cut], work[3, cut], work[4, cut]
    size, basis = normals.shape[0], np.zeros(normals.shape[0])
    for j in range(size):
        unseen[j] = normals[j, cut]
    for back in range(order.size):
        i, total = order[order.size - 1 - back], 0.0
        for j in range(size):
            total += step_products[i, j] * unseen[j]
        seen[i] = unit[i] * total
        unseen[i] -= unit[i] * seen[i]
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += gram[i, j] * unseen[j]
        basis[i] = reached[i] = scale * total
    for i in order:
        factor = on_steps[i] = unit[i] * (seen[i] - unit[i] * basis[i])
        for j in range(size):
            basis[j] += factor * step_products[i, j]
    for j in range(size):
        products[j] = 0
    for i in range(size):
        factor = basis[i]
        for j in range(size):
            products[j] += factor * normals[i, j]
    seen[-1] = on_steps[-1] = 0


@helper
def _products(work: np.ndarray, cuts: np.ndarray, known: np.ndarray) -> np.ndarray:
    """<normal, H normal> among the cuts, in the form that keeps it positive semidefinite."""
    out = np.empty((cuts.size, cuts.size))
    for a in range(cuts.size):
        for b in range(a + 1):
            if a < len(known):
                out[a, b] = out[b, a] = known[a, b]
                continue
            i, k, total = np.uint64(cuts[a]), np.uint64(cuts[b]), 0.0
            for j in range(work.shape[2]):
                total += work[0, i, j] * work[0, k, j] + work[1, i, j] * work[2, k, j]
            out[a, b] = out[b, a] = total
    return out


@helper
def _form(matrix: np.ndarray, vector: np.ndarray) -> float:
    total = 0.0
    for i in range(vector.size):
        for j in range(vector.size):
            total += vector[i] * matrix[i, j] * vector[j]
    return total


@helper
def _most_violated(
    work: np.ndarray, gaps: np.ndarray, cuts: np.ndarray, count: int, free_step: float, push: np.ndarray
) -> int:
    """Add to the cuts up to twice as many again, of those that the step falls shortest of. Returns their new number."""
    short, last = gaps.copy(), count
    for a in range(count):
        factor, cut = push[a] + (free_step if a == 0 else 0.0), cuts[a]
        for j in range(gaps.size):
            short[j] -= factor * work[4, cut, j]
    for a in range(count):
        short[cuts[a]] = 0
    while last < 3 * count:
        worst = 0
        for j in range(gaps.size):
            worst = j if short[j] > short[worst] else worst
        if not short[worst] > 0:
            break
        cuts[last], short[worst], last = worst, 0, last + 1
    return last


@inlined
def proposed(
    curvature: Any, normals: np.ndarray, gaps: np.ndarray, trust: float, damping: float, s: float, rules: Any
) -> np.ndarray:
    """Few cuts bear on a step, so H is applied only to those that turn out to be violated."""
    step_products, _, stored_at, curved, scale = curvature
    eps, _, overshoot, most_growth = rules[:4]
    depth, oldest, any_curved = stored_at.size, first_turn(stored_at), False
    order, unit = np.zeros(depth, np.uint64), np.zeros(depth)
    for i in range(depth):
        order[(stored_at[i] - oldest) % depth] = i
        if curved[i]:
            unit[i], any_curved = 1 / np.sqrt(step_products[i, i]), True
    free_step, work = damping * (1 + overshoot * trust * any_curved), np.empty((5, depth + 1, depth + 1))
    cuts, known, count = np.empty(depth + 1, np.int64), np.int64(0), np.int64(1)
    cuts[0] = depth
    products = np.empty((0, 0))
    while True:
        for a in range(known, count):
            _apply(curvature, order, unit, normals, cuts[a], work)
        products, short = _products(work, cuts[:count], products), np.empty(count)
        for a in range(count):
            short[a] = gaps[cuts[a]] - free_step * products[a, 0]
        mix = multipliers(products, short, eps) if trust > 0 else np.zeros(count)
        known, count = count, _most_violated(work, gaps, cuts, count, free_step, mix) if trust > 0 else count
        if known == count:
            break
    growth = np.sqrt(abs(_form(products, mix) / products[0, 0])) if products[0, 0] != 0 else 0.0
    for a in range(count):
        mix[a] = trust * mix[a] / max(growth / most_growth, 1.0) + (free_step if a == 0 else 0.0)
    shrink = np.sqrt(max(_form(products, mix) / (most_growth**2 * s), 1.0)) if s != 0 else 1.0
    factors = np.zeros(2 * depth + 1)
    for a in range(count):
        for i in range(depth + 1):
            factors[i] += mix[a] / shrink * work[3, cuts[a], i]
            factors[depth + i] += mix[a] / shrink * scale * work[1, cuts[a], i]
    for factor in factors:
        if not np.isfinite(factor):
            return np.zeros(factors.size)
    return factors


def propose(model: Any, s: float, rules: Any) -> np.ndarray:
    return proposed(tuple(model.curvature), *model[1:], s, tuple(rules))


@helper
def _store(curvature: Any, products: np.ndarray, slot: int, moved: bool, new_dd: float, eps: float) -> Any:
    step_products, gram = curvature[0].copy(), curvature[1].copy()
    stored_at, curved, depth = curvature[2].copy(), curvature[3].copy(), curvature[2].size
    for i in range(depth):
        step_products[i, slot] = products[i, 1]
        gram[i, slot] = gram[slot, i] = products[depth + i, 1]
        if moved or i == slot:
            step_products[i, depth] = products[i, 2 + moved]
            gram[i, depth] = gram[depth, i] = products[depth + i, 2 + moved]
    for i in range(depth):
        step_products[slot, i] = products[depth + i, 0]
    if moved:
        gram[depth, depth] = new_dd
    tt, ty, yy = products[slot, 0], products[slot, 1], products[depth + slot, 1]
    stored_at[slot] += depth
    curved[slot] = ty > eps * np.sqrt(tt) * np.sqrt(yy)
    scale = (ty / yy if yy != 0 else 0.0) if curved[slot] else min(2 * curvature[4], 1 / eps)
    return step_products, gram, stored_at, curved, scale


@inlined
def learned(
    curvature: Any, normals: np.ndarray, gaps: np.ndarray, trust: float, damping: float, trial: Any, rules: Any
) -> Any:
    products, s, s_error, new_s, new_dd = trial
    eps, most_trust, _, _, gain, armijo, wolfe, distrust = rules
    depth = curvature[2].size
    slot = first_turn(curvature[2]) % depth
    slope, new_slope = products[slot, 2], products[slot, 3]
    level = new_s <= s + s_error / 8 and new_slope >= -wolfe * slope and slope > 0
    accept = new_s < s - armijo * abs(slope) or level or not np.isfinite(new_s)
    curvature = _store(curvature, products, slot, accept, new_dd, eps)

    normals, gaps = normals.copy(), gaps.copy()
    for i in range(depth + 1):
        normals[i, slot] = normals[slot, i] = 0
    normals[depth, slot] = 1
    if not accept:
        normals[slot, slot], gaps[slot] = -1, new_s + new_slope
        return accept, curvature, normals, gaps, trust / 4, damping / 2 if trust / 4 < distrust else damping
    for j in range(depth):
        normals[slot, j] = normals[depth, j]
    gaps[slot] = s
    step_products = curvature[0]
    for i in range(depth + 1):
        along = step_products[slot, i]
        for j in range(depth + 1):
            gaps[j] -= along * normals[i, j]
    gaps[depth] = new_s
    trust = min(2 * trust + gain, most_trust) if new_s < (1 - gain) * s else 0.7 * trust
    return accept, curvature, normals, gaps, trust, 1.0


def learn(model: Any, trial: Any, rules: Any) -> Any:
    accept, (*arrays, scale), normals, gaps, trust, damping = learned(
        tuple(model.curvature), *model[1:], tuple(trial), tuple(rules)
    )
    curvature = type(model.curvature)(*arrays, np.float64(scale))
    return np.bool_(accept), type(model)(curvature, normals, gaps, np.float64(trust), np.float64(damping))
