"""Volumes made of ellipsoids, and their exact projections."""

import numpy as np
from scipy.spatial.transform import Rotation

from feasibly.imaging.phantom import Ellipses, draw_ellipses, scan_ellipses

#: Each is an ellipse as in `feasibly.imaging.phantom`, then its height and its half-axis in depth.
Ellipsoids = tuple[tuple[float, ...], ...]


def specimen(seed: int, depth: float) -> Ellipsoids:
    """A body with inclusions or pores, which are spread over heights from -depth to depth."""
    rng = np.random.default_rng(seed)
    density, sizes, values = ((25, (0.04, 0.25), (-0.3, 0.8)), (150, (0.02, 0.08), (-0.5, -0.3)))[seed % 2]
    count = round(density * (depth + sizes[1]) * 2)
    radii, turns = 0.55 * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    heights = rng.uniform(-1, 1, count) * (depth + sizes[1])
    inside = (
        (
            rng.uniform(*values),
            *rng.uniform(*sizes, 2),
            r * np.cos(t),
            r * np.sin(t),
            rng.uniform(0, 180),
            z,
            rng.uniform(*sizes),
        )
        for r, t, z in zip(radii, turns, heights, strict=True)
    )
    return ((1.0, 0.88, 0.8, 0.0, 0.0, rng.uniform(0, 180), 0.0, 2.5 * max(depth, 0.4)), *inside)


def _section(solids: Ellipsoids, z: float) -> Ellipses:
    shares = ((own, 1 - ((z - own[6]) / own[7]) ** 2) for own in solids)
    return tuple((own[0], own[1] * share**0.5, own[2] * share**0.5, *own[3:6]) for own, share in shares if share > 0)


def _heights(size: int, slices: int, spacing: float) -> np.ndarray:
    return (np.arange(slices) - (slices - 1) / 2) * 2 * spacing / size


def draw(solids: Ellipsoids, size: int, slices: int, spacing: float = 1.0) -> np.ndarray:
    """Slices that lie `spacing` pixels apart."""
    return np.stack([draw_ellipses(size, _section(solids, z)) for z in _heights(size, slices, spacing)])


def scan(
    solids: Ellipsoids, size: int, slices: int, angles: np.ndarray, spacing: float = 1.0, lean: float = 0.0
) -> np.ndarray:
    """(views, slices, bins), with each bin the mean of two rays. The axis leans by so many bins a row."""
    bins = np.arange(size) - (size - 1) / 2 + np.array([-0.25, 0.25])[:, None, None]
    rows = (
        scan_ellipses(size, angles[:, None], bins - lean * (k - (slices - 1) / 2), _section(solids, z)).mean(axis=0)
        for k, z in enumerate(_heights(size, slices, spacing))
    )
    return np.stack(list(rows), axis=1)


def spheres(seed: int | None = None) -> Ellipsoids:
    """Nested spheres. With a seed, the inner ones have other sizes and places."""
    balls = np.array(
        [[1, 0.8, 0, 0, 0], [-0.4, 0.55, 0.05, 0, 0.05], [0.8, 0.3, 0.15, -0.1, 0.15], [-0.6, 0.12, 0.2, -0.1, 0.2]]
    )
    if seed is not None:
        balls[1:] += np.random.default_rng(seed).uniform(-1, 1, (3, 5)) * [0.2, 0.04, 0.06, 0.06, 0.06]
    return tuple((value, radius, radius, x, y, 0.0, z, radius) for value, radius, x, y, z in balls.tolist())


def draw_finely(solids: Ellipsoids, size: int, slices: int) -> np.ndarray:
    """As `draw`, with each voxel the mean over its height too."""
    return draw(solids, size, 3 * slices, 1 / 3).reshape(slices, 3, size, size).mean(axis=1)


def cone_scan(
    solids: Ellipsoids,
    size: int,
    angles: np.ndarray,
    source: float,
    detector: tuple[int, int] | None = None,
    offsets: tuple[float, float] = (0, 0),
    roll: float = 0.0,
    rays: int = 1,
) -> np.ndarray:
    """Exact (views, rows, bins), for a `source` so many voxels from the axis, and pixels a voxel wide there.

    The central ray meets the detector so many rows and bins past its middle. A pixel is the mean of `rays` squared.
    """
    rows, bins = detector or (size, size)
    down, across = np.ix_(
        *((np.arange(n * rays) + 0.5) / rays - n / 2 - by for n, by in zip((rows, bins), offsets, strict=True))
    )
    u, v = across * np.cos(roll) - down * np.sin(roll), across * np.sin(roll) + down * np.cos(roll)
    ways = np.stack([u, source + 0 * u, v]).reshape(3, -1) / np.sqrt(u**2 + source**2 + v**2).ravel()
    views = np.zeros((len(angles), u.size))
    for view, angle in zip(views, angles, strict=True):
        for value, a, b, x, y, degrees, z, c in solids:
            back, turn = (Rotation.from_euler("z", own).as_matrix() for own in (-np.radians(degrees), angle))
            to_ball = back / (np.array([[a], [b], [c]]) * size / 2)
            start, way = to_ball @ (turn @ [0, -source, 0] - np.array([x, y, z]) * size / 2), to_ball @ turn @ ways
            squares = np.einsum("ij,ij->j", way, way)
            view += 2 * value * np.sqrt(np.maximum((start @ way) ** 2 - squares * (start @ start - 1), 0)) / squares
    return views.reshape(len(angles), rows, rays, bins, rays).mean(axis=(2, 4))


def spheres_scan(size: int, views: int, seed: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A whole turn in a cone of 28 degrees, with noise of 1% of the largest integral; its angles; and the volume."""
    angles, scale = np.arange(views) * 2 * np.pi / views, 2 / size
    exact = scale * cone_scan(spheres(seed), size, angles, 2 * size)
    y = exact + np.random.default_rng(seed or 0).normal(0, 0.01 * exact.max(), exact.shape)
    return y.astype(np.float32), angles, scale * draw_finely(spheres(seed), size, size)


def noisy(exact: np.ndarray, photons: float, seed: int = 0) -> tuple[np.ndarray, float]:
    """With photon noise, and scaled so that the darkest ray keeps a fifth of the beam; and that scale."""
    scale = 1.6 / exact.max()
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-scale * exact)).clip(1)
    return -np.log(counts / photons).astype(np.float32), scale
