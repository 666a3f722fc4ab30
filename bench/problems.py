"""Seeded example problems."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse

import feasibly as fs
from feasibly.imaging.phantom import draw_ellipses

TABLE_1_STARTS = [(-3, 0), (10, -10), (3, 4), (-17, 12), (-2, 1), (-100, -50), (2, -4), (0, 2)]
TABLE_2_STARTS = [(0, 0), (-10, 10), (9, 2), (-3, 6), (5, -1), (7, 8)]
DISK_CENTERS = np.column_stack([np.cos(np.arange(1, 13) * np.pi / 12), np.sin(np.arange(1, 13) * np.pi / 12)])

#: Takes x and returns the summed displacement, the summed squared distance and the largest distance.
Oracle = Callable[[np.ndarray], tuple[np.ndarray, float, float]]


class Example(NamedTuple):
    kind: str
    sets: list[Any]
    x0: np.ndarray
    tol: float
    oracle: Oracle  # the same sets in plain NumPy, to check answers and to drive peers


def disk_distances(x: Any) -> np.ndarray:
    return np.maximum(np.linalg.norm(DISK_CENTERS - np.asarray(x), axis=1) - 1, 0)


def thin_slabs(seed: int = 2, unknowns: int = 2, count: int = 15) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nearly parallel thin slabs around a common point. With the defaults, the stand-in for Table 2."""
    random = np.random.default_rng(seed)
    A = random.normal(size=unknowns) + 0.03 * random.normal(size=(count, unknowns))
    middle, width = A @ (3 * random.normal(size=unknowns)), 0.01 * random.uniform(0.1, 1, count)
    return A, middle - width, middle + width


def ct_matrix(size: int, views: int, dtype: Any = np.float64) -> scipy.sparse.csr_array:
    """Joseph's projector over half a turn as a matrix, written apart from `XRay`."""
    blocks, middle = [], (size - 1) / 2
    bins, lines = np.meshgrid(np.arange(size), np.arange(size), indexing="ij")
    for angle in np.arange(views) * np.pi / views:
        cos, sin = np.cos(angle), np.sin(angle)
        steep = abs(cos) >= abs(sin)
        if steep:
            place = middle + (bins - middle - (middle - lines) * sin) / cos
        else:
            place = middle - (bins - middle - (lines - middle) * cos) / sin
        across = np.floor(place).astype(np.int32)[..., None] + np.arange(2, dtype=np.int32)
        values = (1 - abs(place[..., None] - across)) / max(abs(cos), abs(sin))
        pixels = lines[..., None] * size + across if steep else across * size + lines[..., None]
        kept = (across >= 0) & (across < size) & (values > 1e-9)
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=(1, 2)))]).astype(np.int32)
        entries = values[kept].astype(dtype), pixels[kept].astype(np.int32), starts
        blocks.append(scipy.sparse.csr_array(entries, shape=(size, size * size)).sorted_indices())
    return scipy.sparse.vstack(blocks, format="csr")


def ct_slabs(size: int, views: int, noise: float, dtype: Any = np.float64, seed: int = 0) -> tuple[Any, Any, Any]:
    """One slab a ray around a phantom's sinogram, with bounded noise as a share of its peak."""
    A = ct_matrix(size, views, dtype)
    clean = A @ draw_ellipses(size).ravel().astype(dtype)
    bound = noise * clean.max()
    measured = clean + np.random.default_rng(seed).uniform(-bound, bound, clean.shape)
    return A, (measured - bound).astype(dtype), (measured + bound).astype(dtype)


def slab_oracle(forward: Any, adjoint: Any, squares: Any, lower: Any, upper: Any, box: bool = False) -> Oracle:
    inverse = 1 / np.where(squares > 0, squares, np.inf)

    def oracle(x: np.ndarray) -> tuple[np.ndarray, float, float]:
        values = forward(x)
        gaps = np.clip(values, lower, upper) - values
        pulls = gaps * inverse
        d, distances = adjoint(pulls), gaps * pulls
        outside = np.clip(x, 0, 1) - x if box else np.zeros(1, x.dtype)
        far = float(np.vdot(outside, outside))
        return d + outside, float(distances.sum(dtype=float)) + far, max(float(distances.max()), far) ** 0.5

    return oracle


def matrix_oracle(A: Any, lower: Any, upper: Any, box: bool = False) -> Oracle:
    transposed = A.T.tocsr() if scipy.sparse.issparse(A) else A.T
    return slab_oracle(A.__matmul__, transposed.__matmul__, (A * A).sum(axis=1), lower, upper, box)


def _slabs(kind: str, A: Any, lower: Any, upper: Any, x0: Any, tol: float = 1e-6, box: bool = False) -> Example:
    sets = [fs.sets.Slabs(A, lower, upper), *([fs.sets.Box(0, 1)] if box else [])]
    return Example(kind, sets, np.asarray(x0, float), tol, matrix_oracle(A, lower, upper, box))


def _balls(centers: np.ndarray, radii: Any, x0: Any, tol: float) -> Example:
    def oracle(x: np.ndarray) -> tuple[np.ndarray, float, float]:
        lengths = np.linalg.norm(centers - x, axis=1)
        distances = np.maximum(lengths - radii, 0)
        return (distances / lengths) @ (centers - x), distances @ distances, distances.max()

    return Example("balls", [fs.sets.Balls(centers, radii)], np.asarray(x0, float), tol, oracle)


def _blurred(random: np.random.Generator, size: int, width: int, bound: float) -> Example:
    texture = scipy.ndimage.gaussian_filter(random.normal(size=(size, size)), 2)
    image = np.clip(draw_ellipses(size) + 0.2 + texture, 0, 1)

    def blur(x: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(x, width, mode="wrap")

    y = blur(image) + random.uniform(-bound, bound, image.shape)
    A = fs.operators.Convolution(np.full((width, width), width**-2), y.shape)
    oracle = slab_oracle(blur, blur, np.array(width**-2.0), y - bound, y + bound, box=True)
    return Example("deblurring", [fs.sets.Slabs(A, y - bound, y + bound), fs.sets.Box(0, 1)], y, 1e-3, oracle)


def suite(seed: int = 0) -> Iterator[Example]:
    """36 feasible problems, six of each kind."""
    random = np.random.default_rng(seed)
    for k, (unknowns, count) in enumerate([(2, 15), (2, 15), (5, 20), (10, 30), (20, 60), (40, 120)]):
        yield _slabs("corridors", *thin_slabs(10 * seed + k, unknowns, count), 10 * random.normal(size=unknowns))
    for start in (TABLE_1_STARTS[0], TABLE_1_STARTS[5]):
        yield _balls(DISK_CENTERS, 1.0, start, 1e-8)
    for unknowns, count in [(5, 30), (30, 100), (100, 50), (200, 300)]:
        centers = 3 * random.normal(size=(count, unknowns))
        yield _balls(centers, 1.0001 * np.linalg.norm(centers, axis=1), 10 * random.normal(size=unknowns), 1e-6)
    for unknowns, count in [(10, 40), (20, 200), (48, 100), (100, 400), (200, 300), (400, 1000)]:
        A = random.normal(size=(count, unknowns))
        upper = A @ random.normal(size=unknowns) + 0.1 * random.random(count)
        yield _slabs("polyhedra", A, -np.inf, upper, 10 * random.normal(size=unknowns))
    for unknowns, count, decades in [
        (10, 30, 3),
        (20, 50, 3),
        (41, 90, 2.5),
        (41, 43, 4),
        (100, 250, 2),
        (200, 500, 2),
    ]:
        scales = 10 ** (decades * (random.random(unknowns) - 0.5))
        A = random.normal(size=(count, unknowns)) * scales
        upper = A @ (random.normal(size=unknowns) / scales) + 0.1 * random.random(count)
        lower = np.where(random.random(count) < 0.3, upper - 0.1, -np.inf)
        yield _slabs("badly scaled", A, lower, upper, np.zeros(unknowns))
    for size, views, noise in [
        (32, 30, 0.005),
        (64, 20, 0.01),
        (64, 45, 0.01),
        (96, 60, 0.003),
        (96, 90, 0.02),
        (128, 90, 0.01),
    ]:
        yield _slabs("CT", *ct_slabs(size, views, noise, seed=seed), np.zeros(size * size), 1e-3, box=True)
    for size, width, bound in [
        (64, 3, 0.005),
        (64, 5, 0.003),
        (128, 7, 0.01),
        (128, 9, 0.02),
        (128, 5, 0.002),
        (256, 7, 0.01),
    ]:
        yield _blurred(random, size, width, bound)


def polyhedron(seed: int) -> tuple[np.ndarray, np.ndarray, float | None]:
    """A, b and perhaps a bound on |x_i| for a random A x <= b, which is as likely empty as not."""
    random = np.random.default_rng(seed)
    unknowns = int(random.integers(2, 25))
    count = int(unknowns * random.uniform(1, 5)) + 1
    A = random.normal(size=(count, unknowns)) * 10 ** random.uniform(-2, 2, (count, 1))
    if seed % 4 == 0:
        A *= 10 ** random.uniform(-1, 1, unknowns)
    margins = 10 ** random.uniform(-4, 0) * (random.random(count) - random.choice([0, 0.5, 0.9]))
    b = A @ random.normal(size=unknowns) + margins * np.linalg.norm(A, axis=1)
    return A, b, [None, 5.0, 100.0][seed % 3]
