"""The default method's small algebra, in two calls where the formulas make some three hundred."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import Small
from feasibly.backends.cpu.compiler import kernel
from feasibly.backends.cpu.nnls import multipliers


@kernel
def _add_product(left: Small, right: Small, out: Small) -> None:
    """out += left @ right. Unfilled slots are zeros, and are skipped."""
    for i in range(left.shape[0]):
        row = out[i]
        for k in range(left.shape[1]):
            factor, other = left[i, k], right[k]
            if factor != 0:
                for j in range(row.size):
                    row[j] += factor * other[j]


@kernel
def _times(matrix: Small, vector: Small) -> Small:
    out = np.zeros(matrix.shape[0])
    for i in range(out.size):
        for j in range(vector.size):
            out[i] += matrix[i, j] * vector[j]
    return out


@kernel
def _form(matrix: Small, vector: Small) -> float:
    total, image = 0.0, _times(matrix, vector)
    for i in range(vector.size):
        total += vector[i] * image[i]
    return total


@kernel
def _first_loop(step_products: Small, order: Small, unit: Small, normals: Small) -> tuple[Small, Small]:
    """From the newest pair to the oldest, take out of each normal what the pair accounts for."""
    seen, unseen = np.zeros(step_products.shape), normals.copy()
    for i in order[::-1]:
        if unit[i] != 0:
            _add_product(step_products[i : i + 1], unseen, seen[i : i + 1])
            for j in range(seen.shape[1]):
                seen[i, j] *= unit[i]
                unseen[i, j] -= unit[i] * seen[i, j]
    return seen, unseen


@kernel
def _mix(products: Small, gaps: Small, own: float, trust: float, s: float, eps: float, most_growth: float) -> Small:
    mix = np.zeros(gaps.size)
    mix[-1] = own
    if trust > 0:
        short = gaps.copy()
        for i in range(short.size):
            short[i] -= own * products[i, -1]
        push = multipliers(products, short, eps)
        growth = np.sqrt(abs(_form(products, push) / products[-1, -1])) if products[-1, -1] != 0 else 0.0
        for i in range(mix.size):
            mix[i] += trust * push[i] / max(growth / most_growth, 1.0)
    shrink = np.sqrt(max(_form(products, mix) / (most_growth**2 * s), 1.0)) if s != 0 else 1.0
    for i in range(mix.size):
        mix[i] /= shrink
    return mix


@kernel
def _propose(curvature: Any, normals: Small, gaps: Small, trust: float, damping: float, s: float, rules: Any) -> Small:
    step_products, gram, stored_at, curved, scale = curvature
    eps, _, overshoot, most_growth = rules[:4]
    depth, oldest, any_curved = stored_at.size, min(stored_at), False
    order, unit = np.empty(depth, np.int64), np.zeros(depth)
    for i in range(depth):
        order[(stored_at[i] - oldest) % depth] = i
        if curved[i]:
            unit[i], any_curved = 1 / np.sqrt(step_products[i, i]), True
    seen, unseen = _first_loop(step_products, order, unit, normals)
    reached, products = np.zeros(gram.shape), np.zeros(gram.shape)
    _add_product(gram, unseen, reached)
    for i in range(depth + 1):
        for j in range(depth + 1):
            reached[i, j] *= scale
    _add_product(seen.T.copy(), seen, products)
    _add_product(unseen.T.copy(), reached, products)
    mix = _mix(products, gaps, damping * (1 + overshoot * trust * any_curved), trust, s, eps, most_growth)

    factors, first, second, on_basis = (
        np.zeros(2 * depth + 1),
        _times(seen, mix),
        _times(reached, mix),
        _times(unseen, mix),
    )
    for i in order:  # the second loop; steps not reached yet still have a factor of 0
        total = second[i]
        for j in range(depth):
            total += factors[j] * step_products[j, i]
        factors[i] = unit[i] * (first[i] - unit[i] * total)
    finite = True
    for i in range(depth + 1):
        factors[depth + i] = scale * on_basis[i]
        finite = finite and np.isfinite(factors[i]) and np.isfinite(factors[depth + i])
    return factors if finite else np.zeros(factors.size)


def propose(model: Any, s: float, rules: Any) -> Small:
    return _propose(tuple(model.curvature), *model[1:], s, tuple(rules))


@kernel
def _store(curvature: Any, products: Small, slot: int, moved: bool, new_dd: float, eps: float) -> Any:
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


@kernel
def _learn(curvature: Any, normals: Small, gaps: Small, trust: float, damping: float, trial: Any, rules: Any) -> Any:
    products, s, s_error, new_s, new_dd = trial
    eps, most_trust, _, _, gain, armijo, wolfe, distrust = rules
    depth, slot = curvature[2].size, 0
    for i in range(depth):
        slot = i if curvature[2][i] < curvature[2][slot] else slot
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
    for i in range(depth + 1):
        for j in range(depth + 1):
            gaps[j] -= curvature[0][slot, i] * normals[i, j]
    gaps[depth] = new_s
    trust = min(2 * trust + gain, most_trust) if new_s < (1 - gain) * s else 0.7 * trust
    return accept, curvature, normals, gaps, trust, 1.0


def learn(model: Any, trial: Any, rules: Any) -> Any:
    accept, (*arrays, scale), normals, gaps, trust, damping = _learn(
        tuple(model.curvature), *model[1:], tuple(trial), tuple(rules)
    )
    curvature = type(model.curvature)(*arrays, np.float64(scale))
    return np.bool_(accept), type(model)(curvature, normals, gaps, np.float64(trust), np.float64(damping))
