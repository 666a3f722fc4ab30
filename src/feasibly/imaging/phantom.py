"""A head phantom made of ellipses, and its exact projections."""

import numpy as np

# Shepp and Logan's ellipses with Toft's contrasts, on the square [-1, 1]^2:
# value, two half-axes, centre x, centre y, tilt in degrees.
HEAD = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)
Ellipses = tuple[tuple[float, ...], ...]


def draw_ellipses(size: int, ellipses: Ellipses = HEAD) -> np.ndarray:
    """A size x size image, each pixel the mean of 3 x 3 samples."""
    x = (np.arange(3 * size) + 0.5) / (1.5 * size) - 1
    image = np.zeros((3 * size, 3 * size))
    for value, a, b, cx, cy, tilt in ellipses:
        cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
        dx, dy = x[None, :] - cx, -x[:, None] - cy
        image += value * (((dx * cos + dy * sin) / a) ** 2 + ((dy * cos - dx * sin) / b) ** 2 <= 1)
    return image.reshape(size, 3, size, 3).mean(axis=(1, 3))


def scan_ellipses(size: int, normals: np.ndarray, distances: np.ndarray, ellipses: Ellipses = HEAD) -> np.ndarray:
    """The integrals along the lines x cos(normal) + y sin(normal) = distance, all lengths in pixels."""
    total = np.zeros(np.broadcast_shapes(normals.shape, distances.shape))
    for value, a, b, cx, cy, tilt in ellipses:
        turned = normals - np.radians(tilt)
        width = (a * np.cos(turned)) ** 2 + (b * np.sin(turned)) ** 2
        offset = 2 * distances / size - cx * np.cos(normals) - cy * np.sin(normals)
        total += value * size * a * b * np.sqrt(np.maximum(width - offset**2, 0)) / width
    return total
