"""Lengths and angles, in the units that files give them."""

import math
from typing import Any

import numpy as np

_METRES = {
    1.0: ("m", "meter", "metre"),
    1e-2: ("cm", "centimeter", "centimetre"),
    1e-3: ("mm", "millimeter", "millimetre"),
    1e-6: ("um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron", "micrometer", "micrometre"),
    1e-9: ("nm", "nanometer", "nanometre"),
    1e-10: ("\u00e5", "angstrom"),
}
# The golden sections of a half turn and of a whole one.
_GOLDEN_STEPS = np.outer([np.pi, 2 * np.pi], [(math.sqrt(5) - 1) / 2, (3 - math.sqrt(5)) / 2])


def in_metres(length: Any, unit: Any) -> float | None:
    """None unless the length is a positive number and the unit is known."""
    name = str(unit).strip().lower().removesuffix("s")
    factor = next((factor for factor, names in _METRES.items() if name in names), math.nan)
    try:
        metres = float(length) * factor
    except (TypeError, ValueError):
        return None
    return metres if 0 < metres < math.inf else None


def in_degrees(angles: np.ndarray, *, labelled: bool = False) -> np.ndarray:
    """Convert a file's angles if they are plainly radians.

    They are if they would span no more than 6.4 degrees, which makes no scan. Unless they are `labelled` as degrees,
    they also are if they cover a whole number of half turns to four digits, or step by a golden angle.
    """
    if len(angles) < 3 or not np.isfinite(angles).all():
        return angles
    span, step = np.ptp(angles), abs(np.median(np.diff(angles)))
    halves = np.array([span, span * len(angles) / (len(angles) - 1)]) / np.pi
    is_whole = (np.abs(halves - halves.round()) < 3e-4).any() and span < 41 * np.pi
    is_golden = (np.abs(step - _GOLDEN_STEPS) < 3e-4).any()
    return np.degrees(angles) if span < 2 * np.pi + 0.1 or ((is_whole or is_golden) and not labelled) else angles
