"""Small cone-beam scans by exact integrals."""

import functools

import numpy as np

from bench import solids

SIZE, SOURCE = 32, 64
CONE, CENTER = (SOURCE / 2, SOURCE), (SIZE - 1) / 2
BODY = (
    (1.0, 0.75, 0.65, 0.05, 0, 20, 0, 0.7),
    (0.8, 0.2, 0.25, 0.3, 0.2, 0, 0.3, 0.2),
    (-0.7, 0.3, 0.2, -0.25, -0.1, 50, -0.25, 0.22),
)
TALL = ((1.0, 0.75, 0.65, 0.05, 0, 20, 0, 9), *BODY[1:], (1.0, 0.3, 0.3, 0.2, -0.2, 0, 1.05, 0.3))


@functools.cache
def _exact(shapes, views, arc, **geometry):
    angles = np.radians(np.arange(views) * arc / views)
    y = solids.cone_scan(shapes, SIZE, angles, SOURCE, rays=2, **geometry)
    return y, angles, solids.draw_finely(shapes, SIZE, y.shape[1])


def cone_case(shapes=BODY, views=24, arc=360, **geometry):
    """The views with photon noise, their angles, and the true volume."""
    exact, angles, truth = _exact(shapes, views, arc, **geometry)
    y, scale = solids.noisy(exact, 2e4)
    return y, angles, scale * truth


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)
