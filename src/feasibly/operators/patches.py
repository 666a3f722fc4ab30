"""Sliding-window DCT shrinkage: the part of an image that it removes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import Array, added
from feasibly.backends.base import Backend, tuned
from feasibly.backends.selector import move

SIDE = 8
_DEPTH = 4  # of a patch in a stack; every second plane begins one


class Shrinkage(NamedTuple):
    """How a patch is shrunk. The default gives half the gradient of `PatchBall`'s sum."""

    steep: bool = False  # nearly a threshold: the ratio of power to floor counts in its fourth power
    #: Patches that keep few coefficients count most. If not, each part is multiplied by precisions / floor.
    weighted: bool = False
    stride: int = 2  # rows between patches: 1 or 2


def dct_matrix(size: int) -> np.ndarray:
    """The orthonormal DCT-II, a frequency to a row."""
    waves = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def mirrored(backend: Backend, array: Array, axis: int, indices: Array) -> Array:
    """Entries along an axis that goes on as its own mirror image."""
    size, xp = array.shape[axis], backend.xp
    indices = indices % (2 * size)
    return xp.take(array, xp.minimum(indices, 2 * size - 1 - indices), axis=axis)


@tuned
def patch_removal(backend: Backend, x: Array, guide: Array, floor: Array, precisions: Array, rule: Shrinkage) -> Array:
    """The mean over all patches of the part 1 / (1 + precisions p^2 / floor) of each DCT coefficient.

    x and the guide, whose coefficients are p, are real (planes, rows, columns). The floors, each a plane or 1 x 1, are
    dealt out to the planes in turn, and a patch has that of its middle. The 8 x 8 tables of precisions, or inverse
    variances, go to equal runs of planes; one whose first entry is 0 leaves the patches' means alone. The borders are
    mirrors, which makes the unweighted map symmetric.
    """
    xp, (planes, height, width) = backend.xp, x.shape
    down, across = (height + 2 * SIDE - 2) // SIDE, (width + 2 * SIDE - 2) // SIDE
    basis = move(backend, np.kron(dct_matrix(SIDE), dct_matrix(SIDE)), x.dtype)
    middle = move(backend, np.pad(np.full((2, 2), 0.25), SIDE // 2 - 1).reshape(-1, 1), x.dtype)
    varying, index = backend.cast(backend.arange(SIDE**2) > 0, x.dtype), backend.arange(planes)
    floor = xp.take(floor, index % floor.shape[0], axis=0)
    precisions = xp.reshape(xp.take(precisions, index * precisions.shape[0] // planes, axis=0), (planes, 1, SIDE**2))
    shrunk = xp.maximum(varying, backend.cast(precisions > 0, x.dtype))

    def add_grid(k: Array, sums: Array) -> Array:
        """The patches of one grid do not overlap."""
        top, left = k // SIDE * rule.stride, k % SIDE

        def cut(image: Array) -> Array:
            image = mirrored(backend, image, 1, backend.arange(down * SIDE) - top)
            image = mirrored(backend, image, 2, backend.arange(across * SIDE) - left)
            image = xp.permute_dims(xp.reshape(image, (planes, down, SIDE, across, SIDE)), (0, 1, 3, 2, 4))
            return xp.reshape(image, (planes, down * across, SIDE**2))

        level = cut(floor) @ middle
        share = shrunk / (1 + ((cut(guide) @ basis.T) ** 2 * precisions / level) ** (4 if rule.steep else 1))
        weight = 1 / (1 + xp.sum(varying * (1 - share) ** 2, axis=2, keepdims=True) if rule.weighted else level)
        removed = (weight * (share if rule.weighted else share * precisions) * (cut(x) @ basis.T)) @ basis
        both = xp.stack([removed, xp.broadcast_to(weight, removed.shape)] if rule.weighted else [removed])
        both = xp.permute_dims(xp.reshape(both, (-1, planes, down, across, SIDE, SIDE)), (0, 1, 2, 4, 3, 5))
        both = xp.reshape(both, (-1, planes, down * SIDE, across * SIDE))
        both = xp.take(both, backend.arange(height) + top, axis=2)
        return sums + xp.take(both, backend.arange(width) + left, axis=3)

    grids = SIDE**2 // rule.stride
    sums = backend.fori(grids, add_grid, backend.zeros((1 + rule.weighted, *x.shape), x.dtype))
    return sums[0, ...] / (sums[1, ...] if rule.weighted else grids)


def mixed(backend: Backend, matrix: np.ndarray, x: Array) -> Array:
    """The matrix applied along the first axis."""
    if np.array_equal(matrix, np.eye(len(matrix))):
        return x
    return backend.xp.reshape(move(backend, matrix, x.dtype) @ backend.xp.reshape(x, (len(matrix), -1)), x.shape)


def removed_from(
    backend: Backend, x: Array, guide: Array, floor: Array, precisions: np.ndarray, rule: Shrinkage
) -> Array:
    """`patch_removal` for images of (channels, planes, rows, columns), where a patch spans planes if there are several.

    The floor has all four axes, or is 1 x 1 x 1 x 1, or has one channel for all. The precisions are (channels, 8, 8).
    """
    xp, (channels, planes, *sides) = backend.xp, x.shape

    def flat(x: Array, guide: Array, floor: Array, means: bool) -> Array:
        table = np.where(np.add.outer(np.arange(SIDE), np.arange(SIDE)) + means > 0, precisions, 0)
        stacks = (xp.reshape(array, (-1, *array.shape[2:])) for array in (x, guide, floor))
        return xp.reshape(_removal(backend, rule)(*stacks, move(backend, table, x.dtype)), (channels, -1, *sides))

    if planes == 1:
        return flat(x, guide, floor, means=False)
    starts, index = 2 * backend.arange((planes + 3) // 2) - 2, backend.arange(planes)

    def along(array: Array, taps: np.ndarray) -> Array:
        return added(float(tap) * mirrored(backend, array, 1, starts + k) for k, tap in enumerate(taps) if tap)

    floor = floor if floor.shape[1] == 1 else along(floor, np.array([0, 0.5, 0.5, 0]))
    total: Any = 0
    for frequency, wave in enumerate(dct_matrix(_DEPTH)):
        component = along(x, wave)
        part = flat(component, component if guide is x else along(guide, wave), floor, means=frequency > 0)
        for later in (0, 1):  # a plane lies in the far half of one patch, and in the near half of the next
            taps = wave[np.arange(planes) % 2 + 2 - 2 * later].reshape(-1, 1, 1) / 2
            total = total + move(backend, taps, x.dtype) * xp.take(part, index // 2 + later, axis=1)
    return total


@functools.cache
def _removal(backend: Backend, rule: Shrinkage) -> Callable[..., Array]:
    return backend.jit(lambda x, guide, floor, precisions: patch_removal(backend, x, guide, floor, precisions, rule))
