"""Sinograms from exact line integrals of ellipses, with the images that they show."""

import numpy as np

from feasibly.imaging.phantom import draw_ellipses, scan_ellipses

BODY = (
    (0.022, 0.8, 0.7, 0, 0.03, 20),
    (0.022, 0.15, 0.1, 0.3, 0.2, 0),
    (-0.018, 0.12, 0.12, -0.3, 0, 0),
    (0.015, 0.08, 0.2, 0, -0.35, 50),
    (0.022, 0.05, 0.05, -0.1, 0.4, 0),
)
CENTER = 33.7


def turn(views=54, degrees=180):
    return np.radians(np.arange(views) * degrees / views)


def scan(angles, ellipses=BODY, *, size=64, bins=64, center=CENTER, source=None, noise=0.01, seed=0):
    """Each bin is the mean of three rays. A fan's `source` is so many bins from the detector."""
    places = np.arange(bins) - center + np.array([-1 / 3, 0, 1 / 3])[:, None, None]
    tilts = 0 * places if source is None else np.arctan(places / source)
    distances = places if source is None else source * np.sin(tilts)
    exact = scan_ellipses(size, angles[:, None] - tilts, distances, ellipses).mean(axis=0)
    return (exact + np.random.default_rng(seed).normal(0, noise, exact.shape)).astype(np.float32)


def error(image, ellipses=BODY, *, size=64, radius=np.inf):
    """The relative difference from the truth, within so many pixels of the axis."""
    side = max(size, len(image))
    image, truth = (np.pad(own, (side - len(own)) // 2) for own in (image, draw_ellipses(size, ellipses)))
    inside = np.hypot(*np.indices(truth.shape) - (side - 1) / 2) < radius
    return np.linalg.norm((image - truth)[inside]) / np.linalg.norm(truth[inside])


def says(sentences, words):
    return any(words in sentence for sentence in sentences)
