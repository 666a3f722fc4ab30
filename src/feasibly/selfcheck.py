"""Comparing each backend's kernels with the Array API formulas, which define them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from feasibly import operators, sets
from feasibly.backends.arrays import Array, Shape, map_arrays
from feasibly.backends.base import Backend
from feasibly.backends.selector import Neutral, move
from feasibly.core import vectors
from feasibly.core.nnls import cut_multipliers
from feasibly.core.nodes import walk
from feasibly.engine.loop import begin, iterate
from feasibly.engine.polyhedron import Polyhedron, fits
from feasibly.methods import NonMonotone, QuasiNewton
from feasibly.methods.base import Method
from feasibly.operators.dct import dct_of_all_axes
from feasibly.operators.filters import filtered
from feasibly.operators.non_local_means import non_local_correction
from feasibly.operators.patches import Shrinkage, dct_matrix, patch_removal
from feasibly.sets.base import Family
from feasibly.sets.problem import Problem
from feasibly.sets.stretching import stretch_of, stretched_share
from feasibly.sets.sweeps import sweep
from feasibly.sets.variation import huber_share, slope_lengths

#: The largest difference allowed, as a share of the largest value.
TOLERANCES = {"float32": 1e-4, "float64": 1e-9}
_SHAPE = (37, 45)

Case = Callable[[Backend, Array], Any]


def _share(family: Family, stretched: bool = False, shape: Shape = _SHAPE) -> Case:
    def case(backend: Backend, x: Array) -> Any:
        x = backend.xp.reshape(x, shape)
        bound, weight = family._bind(backend, shape, x.dtype), backend.full((), 0.5, x.dtype)
        if stretched:
            share = stretched_share(bound, x, weight, stretch_of(bound, 1 + x * x))
        else:
            share = bound._share(x, weight)
        return share.d, share.figures()

    return case


def _sweep(family: Family, shape: Shape = _SHAPE) -> Case:
    def case(backend: Backend, x: Array) -> Array:
        bound, order = family._bind(backend, shape, x.dtype), family._size // 6 * backend.arange(6) - 1
        return sweep(bound, backend.xp.reshape(x, shape), order, 1.5, False)[0]

    return case


def _cases() -> Iterator[tuple[str, Case]]:
    import scipy.sparse

    random = np.random.default_rng(0)
    matrix = random.normal(size=(18, _SHAPE[0] * _SHAPE[1])).view(Neutral)
    angles = np.linspace(0.1, 6, 11)
    families = {
        "dense slabs": sets.Slabs(matrix, -1, 2),
        "sparse slabs": sets.Slabs(scipy.sparse.csr_array(np.asarray(matrix * (matrix > 1))), -1, 2),
        "banded slabs": sets.Slabs(scipy.sparse.csr_array(np.triu(np.asarray(matrix), 700)), -1, 2),
        "parallel-beam slabs": sets.Slabs(operators.XRay(_SHAPE, angles, bins=21, center=9.3), -1, 2),
        "fan-beam slabs": sets.Slabs(operators.XRay(_SHAPE, angles, bins=21, fan=(60, 90)), -1, 2),
        "balls": sets.Balls(matrix, 57),
    }
    for name, family in families.items():
        yield f"{name}, pass", _share(family)
        yield f"{name}, sweep", _sweep(family)
    cone = operators.ConeBeam((_SHAPE[0], 5, 9), angles[:4], cone=(20, 31), rows=19, spacing=1.9, level=11.3)
    yield "cone-beam slabs, pass", _share(sets.Slabs(cone, -1, 2), shape=cone.input_shape)
    yield "cone-beam slabs, sweep", _sweep(sets.Slabs(cone, -0.1, 0.2), shape=cone.input_shape)
    rolled = operators.ConeBeam(cone.input_shape, angles[:2], cone=(20, 31), spacing=1.9, roll=0.1)
    yield "a rolled cone beam's slabs, pass", _share(sets.Slabs(rolled, -1, 2), shape=cone.input_shape)
    blur = operators.Convolution(matrix[:4, :3], _SHAPE, boundary="valid")
    yield "convolution", _share(sets.Slabs(blur, -1, 2))
    yield "wide convolution", _share(sets.Slabs(operators.Convolution(matrix[:, :15], _SHAPE), -1, 2))
    yield "box", _share(sets.Box(0, 1))
    yield "stretched box", _share(sets.Box(matrix[0].reshape(_SHAPE) - 1, None), stretched=True)
    yield "stretched slabs", _share(families["sparse slabs"], stretched=True)
    yield "ball", _share(sets.Ball(1, center=matrix[0].reshape(_SHAPE)))
    yield "L1 ball", _share(sets.L1Ball(100))
    yield "total variation", _share(sets.TotalVariationBall(500))
    yield "slopes", lambda backend, x: slope_lengths(backend, x, (0, 1))
    yield "patch ball", _share(sets.PatchBall(3, pilot=matrix[1].reshape(_SHAPE), floor=0.5))

    def huber(backend: Backend, x: Array) -> Any:
        d, total = huber_share(backend, x, (0, 1), *(backend.full((), value, x.dtype) for value in (1.5, 0.5)))
        return d, backend.read(total)

    def thresholds(backend: Backend, x: Array) -> Array:
        planes = backend.xp.reshape(x, (1, *_SHAPE))
        precisions = move(backend, np.abs(np.array(matrix[:8, :8]))[None], x.dtype)
        return patch_removal(backend, planes, planes, 1 + planes**2, precisions, Shrinkage(True, True, 1))

    def non_local_means(backend: Backend, x: Array) -> Array:
        image = backend.xp.reshape(x, (3, 1, _SHAPE[0], -1))
        return non_local_correction(backend, image * image, image, 2 + image[0, ...] ** 2, 2, 1)

    def filters(backend: Backend, x: Array) -> Array:
        planes, sizes = backend.xp.reshape(x, (3, _SHAPE[0], -1)), (_SHAPE[0] + 1, _SHAPE[1])
        factors = np.cos(np.arange(3 * (sizes[1] // 2 + 1))).reshape(3, 1, -1)
        return filtered(backend, planes, move(backend, factors, x.dtype), sizes, move(backend, dct_matrix(3), x.dtype))

    yield "filter across planes", filters
    yield "DCT", lambda backend, x: tuple(dct_of_all_axes(backend, x, inverse) for inverse in (False, True))
    yield from (("Huber's variation", huber), ("patch thresholds", thresholds), ("like neighbours", non_local_means))

    def memory(backend: Backend, x: Array) -> Any:
        rows, turn = move(backend, np.array(matrix), x.dtype), backend.full((), 11, backend.index)
        rows, products = vectors.record_pair(backend, rows, turn, x, x * x, 2 * x, x + 1)
        mixed = vectors.combine(backend, x, x * x, move(backend.small, np.cos(np.arange(19))), rows)
        sums = products, vectors.project_rows(backend, rows, x), vectors.squared_norm(backend, x)
        total, *squares = vectors.add_up(backend, (x + 1, x * x), x)
        return mixed, total, *map(backend.read, (*sums, *squares))

    def subproblem(backend: Backend, x: Array) -> Array:
        gram, gaps = (move(backend.small, part, backend.wide) for part in (matrix @ matrix.T, matrix[:, 0]))
        return cut_multipliers(backend.small, gram, gaps, backend.eps(x.dtype))

    def steps(backend: Backend, x: Array, *, rule: Method, in_one_call: bool) -> Array:
        family, one = families["dense slabs"]._bind(backend, _SHAPE, x.dtype), backend.full((), 1.0)
        method, problem = rule._prepare(Problem(backend, x, [family], [one], None), [], x)
        run = begin(problem, method, x, 0 * one, one, backend.full((), 5, backend.index))
        stretch = in_one_call and fits(problem, method, x) and Polyhedron(problem, method, x).advance(problem, run, 5)
        return (stretch[0] if stretch else backend.fori(5, lambda _, run: iterate(problem, method, run), run)).state.x

    yield "stored vectors", memory
    yield "cut subproblem", subproblem
    yield "the default's steps", functools.partial(steps, rule=QuasiNewton(depth=3), in_one_call=False)
    for rule in (QuasiNewton(depth=3), NonMonotone(period=3, start=4)):
        yield f"{type(rule).__name__} in one call", functools.partial(steps, rule=rule, in_one_call=True)


def compare_kernels(
    backend: Backend, only: Sequence[str] = (), *, double: bool = True
) -> Iterator[tuple[str, str, float]]:
    """Each case, precision and difference from the formulas in plain NumPy, as a share of the largest value."""
    plain, point = Backend("numpy", np), np.random.default_rng(1).normal(size=_SHAPE)
    for name, case in (named for named in _cases() if not only or named[0] in only):
        for precision in TOLERANCES if double and not backend.is_single(backend.wide) else ("float32",):
            x = point.astype(precision)
            with backend.context():
                found, expected = map_arrays(backend.to_numpy, case(backend, move(backend, x))), case(plain, x)
            pairs = [(a, b) for (_, a), (_, b) in zip(walk(found), walk(expected), strict=True) if b is not None]
            yield name, precision, float(np.max([np.max(abs(a - b)) / np.max(abs(b)) for a, b in pairs]))
