"""Lengths as files name them."""

import math
from typing import Any

_METRES = {
    1.0: ("m", "meter", "metre"),
    1e-2: ("cm", "centimeter", "centimetre"),
    1e-3: ("mm", "millimeter", "millimetre"),
    1e-6: ("um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron", "micrometer", "micrometre"),
    1e-9: ("nm", "nanometer", "nanometre"),
    1e-10: ("\u00e5", "angstrom"),
}


def in_metres(length: Any, unit: Any) -> float | None:
    """None unless the length is a positive number and the unit is known."""
    name = str(unit).strip().lower().removesuffix("s")
    factor = next((factor for factor, names in _METRES.items() if name in names), math.nan)
    try:
        metres = float(length) * factor
    except (TypeError, ValueError):
        return None
    return metres if 0 < metres < math.inf else None
