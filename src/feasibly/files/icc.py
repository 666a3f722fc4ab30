"""The tone curve of an ICC profile, as sRGB's or as a power."""

import struct
from typing import Literal

import numpy as np

_TAG_TABLE = 128  # the header's length
_PARAMETERS = (1, 3, 4, 5, 7)  # of each type of parametric curve
_VALUES = np.linspace(0.1, 0.9, 17)  # at which curves are compared
_LIKE_SRGB = 0.001  # of white's light; the nearest power is four times as far


def profile_gamma(profile: bytes) -> float | Literal["srgb"] | None:
    """From the curve for green or grey. None if the profile has neither, or is damaged."""
    try:
        with np.errstate(all="ignore"):
            light = _light(_curve(profile))
    except (struct.error, ValueError, LookupError):
        return None
    if not (np.isfinite(light).all() and light.min() > 0):
        return None
    if np.abs(light - ((_VALUES + 0.055) / 1.055) ** 2.4).max() < _LIKE_SRGB:
        return "srgb"
    logs = np.log(_VALUES)
    # The weights make it a fit of the code values, in which the shadows count no more than the rest.
    return round(float(np.average(np.log(light) / logs, weights=(_VALUES * logs) ** 2)), 2)


def _curve(profile: bytes) -> bytes:
    (count,) = struct.unpack_from(">I", profile, _TAG_TABLE)
    table = struct.iter_unpack(">4sII", profile[_TAG_TABLE + 4 :][: 12 * count])
    places = {name: slice(start, start + size) for name, start, size in table}
    return profile[places.get(b"gTRC") or places[b"kTRC"]]


def _light(curve: bytes) -> np.ndarray:
    if curve.startswith(b"curv"):
        entries = np.frombuffer(curve, ">u2", struct.unpack_from(">I", curve, 8)[0], 12)
        if len(entries) < 2:  # the identity, or a power
            return _VALUES ** (entries[0] / 256 if len(entries) else 1)
        return np.interp(_VALUES, np.linspace(0, 1, len(entries)), entries / 65535)
    if not curve.startswith(b"para"):
        raise ValueError("not a curve")
    (kind,) = struct.unpack_from(">H", curve, 8)
    given = [number / 65536 for number in struct.unpack_from(f">{_PARAMETERS[kind]}i", curve, 12)]
    g, a, b, c, d, e, f = given + [1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0][len(given) :]
    power = np.maximum(a * _VALUES + b, 0) ** g
    return power + c if kind < 3 else np.where(d <= _VALUES, power + e, c * _VALUES + f)
