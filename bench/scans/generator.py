"""Scans of mixed geometry, truncation and faults, from exact line integrals of ellipses."""

from typing import NamedTuple

import numpy as np

from feasibly.imaging.phantom import HEAD, Ellipses, scan_ellipses

KINDS = ("half turn", "whole turn", "axis near the edge", "interior", "tilt series", "fan", "few views")
FAULTS = ("bad views", "zingers", "rings", "flicker", "fading", "air", "slope", "dead bins")


class Simulated(NamedTuple):
    kind: str
    sinogram: np.ndarray
    angles: np.ndarray
    fan: tuple[float, float] | None
    center: float
    truncated: bool
    faults: tuple[str, ...]


def _specimen(rng: np.random.Generator) -> Ellipses:
    """Something within the unit circle."""

    def inclusions(count: int, sizes: tuple[float, float], values: tuple[float, float], reach: float) -> Ellipses:
        radii, turns = reach * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
        return tuple(
            (rng.uniform(*values), *rng.uniform(*sizes, 2), r * np.cos(t), r * np.sin(t), rng.uniform(0, 180))
            for r, t in zip(radii, turns, strict=True)
        )

    body = (1.0, 1.0, rng.uniform(0.75, 1), 0.0, 0.0, rng.uniform(0, 180))
    tube = ((2.0, 1.0, 1.0, 0.0, 0.0, 0), (-2.0, 0.94, 0.94, 0.0, 0.0, 0))
    return (
        HEAD,
        (body, *inclusions(rng.integers(4, 14), (0.04, 0.2), (-0.5, 1.5), 0.55)),
        (body, *inclusions(60, (0.015, 0.06), (-0.9, -0.4), 0.68)),
        inclusions(rng.integers(6, 40), (0.03, 0.15), (0.5, 2), 0.85),
        (*tube, *inclusions(rng.integers(8, 30), (0.04, 0.14), (0.3, 1.5), 0.75)),
    )[rng.integers(5)]


def _turn(rng: np.random.Generator, span: float, views: float) -> np.ndarray:
    count, start = max(round(views), 8), rng.choice([0, rng.uniform(-np.pi, np.pi)])
    if rng.random() < 0.1:
        return start + np.arange(count) * span * (np.sqrt(5) - 1) / 2 % span
    return start + rng.choice([1, 1, -1]) * np.linspace(0, span, count, endpoint=rng.random() < 0.3)


def _spoil(rng: np.random.Generator, y: np.ndarray, sigma: float, faults: tuple[str, ...]) -> None:
    views, bins = y.shape
    if "rings" in faults:
        y += rng.normal(0, rng.uniform(0.003, 0.02), bins) + (rng.random(bins) < 0.01) * rng.normal(0, 0.15, bins)
    if "flicker" in faults:
        y += rng.normal(0, rng.uniform(0.01, 0.05), (views, 1))
    if "fading" in faults:
        y += np.linspace(0, rng.uniform(0.05, 0.3), views)[:, None]
    if "air" in faults:
        y += rng.uniform(-0.1, 0.3)
    if "slope" in faults:
        y += np.linspace(-1, 1, bins) * rng.uniform(-0.1, 0.1)
    if "zingers" in faults:
        hit = rng.random(y.shape) < rng.uniform(0.001, 0.004)
        y[hit] = -np.log(np.exp(-y[hit]) + rng.uniform(0.5, 3, hit.sum()))
    if "bad views" in faults:
        for view in rng.choice(views, 1 + rng.integers(1 + views // 40), replace=False):
            y[view] = rng.normal(0, sigma, bins) if rng.random() < 0.5 else rng.normal(8, rng.uniform(0, 0.6), bins)
    if "dead bins" in faults:
        y[:, rng.choice(bins, 1 + bins // 100)] = np.nan


def simulate(seed: int) -> Simulated:
    """The kinds take turns. Half of the scans are clean but for photon noise."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    bins = round(np.exp(rng.uniform(np.log(56), np.log(400))))
    center, views = (bins - 1) / 2 + rng.uniform(-0.12, 0.12) * bins, np.clip(rng.uniform(0.4, 1.2) * bins, 40, 240)
    span, fan = np.pi * (2 if kind in ("whole turn", "axis near the edge") else 1), None
    wide = kind == "interior" or (kind in ("whole turn", "tilt series", "fan") and rng.random() < 0.3)
    radius = min(center, bins - 1 - center) * (rng.uniform(1.3, 3) if wide else rng.uniform(0.55, 0.98))
    if kind == "axis near the edge":
        center, views = rng.uniform(0.04, 0.25) * bins, 1.5 * views
        radius = (bins - 1 - center) * rng.uniform(0.65, 1.05)
        center = rng.choice([center, bins - 1 - center])
    elif kind == "interior":
        span *= rng.choice([1, 1, 2])
    elif kind == "fan":
        source = max(rng.uniform(1.2, 6) * bins, 2.5 * radius)
        fan, span = (source / rng.uniform(1.2, 3), source), rng.choice([2 * np.pi, np.pi + bins / source])
    elif kind == "few views":
        views, span = rng.integers(8, 25), span * rng.choice([1, 1, 1, 2])
    angles = (
        np.radians(np.arange(-60, 60.5, rng.choice([1, 2, 3]))) if kind == "tilt series" else _turn(rng, span, views)
    )

    # A bin is either one ray or the mean of three, and the specimen is turned and off the axis.
    places = np.arange(bins) - center + np.array([[0], [-1 / 3], [1 / 3]])[: rng.choice([1, 3]), None]
    tilts = 0 * places if fan is None else np.arctan(places / fan[1])
    normals, distances = angles[:, None] - tilts, places if fan is None else fan[1] * np.sin(tilts)
    aside, toward, turned = rng.uniform(0, 0.2) * radius, *rng.uniform(0, 2 * np.pi, 2)
    distances = distances - aside * np.cos(normals - toward)
    exact = np.maximum(scan_ellipses(2 * (radius - aside), normals - turned, distances, _specimen(rng)).mean(axis=0), 0)
    photons = 10 ** rng.uniform(3.3, 5)
    y = -np.log(rng.poisson(photons * np.exp(-exact * rng.uniform(0.6, 2.5) / exact.max())).clip(1) / photons)

    faults = tuple(fault for fault in FAULTS if rng.random() < (0.8 if (fault, kind) == ("slope", "interior") else 0.3))
    faults = faults if rng.random() < 0.5 else ()
    _spoil(rng, y, photons**-0.5, faults)
    return Simulated(kind, y.astype(np.float32), angles, fan, float(center), bool(exact[:, [0, -1]].any()), faults)
