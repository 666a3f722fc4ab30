"""Measurements, and which of them cannot be trusted."""

import math
from typing import Any, NamedTuple

import numpy as np

from feasibly.backends.arrays import is_array
from feasibly.backends.selector import to_host
from feasibly.core.checks import as_floats, require
from feasibly.files.limits import MAX_SAMPLES
from feasibly.files.maps import copied


class Samples(NamedTuple):
    """The masks have the values' shape. None stands for all false."""

    values: np.ndarray  # finite: what is missing has a stand-in
    missing: np.ndarray | None = None
    saturated: np.ndarray | None = None  # the truth is at least the value

    def left_out(self) -> np.ndarray | None:
        masks = [mask for mask in (self.missing, self.saturated) if mask is not None]
        return None if not masks else masks[0] | masks[-1]

    def trusted(self) -> int:
        """How many are trusted."""
        left_out = self.left_out()
        return self.values.size - (0 if left_out is None else int(np.count_nonzero(left_out)))

    def contrast(self) -> float:
        left_out = self.left_out()
        return float(np.std(self.values, where=True if left_out is None else ~left_out)) if self.trusted() else 0.0

    def without(self, more: np.ndarray) -> "Samples":
        if not more.any():
            return self
        return self._replace(missing=more if self.missing is None else more | self.missing)


def measurements(name: str, value: Any, *, real: bool = True, gaps: bool = False, part: bool = False) -> np.ndarray:
    """Data on the host, as floats. Integers of up to 16 bits become float32, which holds them exactly.

    With `gaps`, what is masked or not finite becomes NaN. Without, it is refused. A `part` may be all gaps.
    """
    if is_array(value) and math.prod(value.shape) > MAX_SAMPLES:
        raise ValueError(f"{name} has {math.prod(value.shape)} samples, above the limit of {MAX_SAMPLES}")
    masked = np.ma.getmask(value) if gaps and isinstance(value, np.ma.MaskedArray) else False
    host = value if isinstance(value, np.ma.MaskedArray) and not gaps else to_host(value) if is_array(value) else value
    small = is_array(host) and host.dtype.kind in "biu" and host.dtype.itemsize <= 2
    array = np.asarray(as_floats(name, host.astype(np.float32) if small else host))
    if real and array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, not complex")
    if not array.size:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    known = np.isfinite(array) & np.logical_not(masked)
    if not gaps:
        require(known, f"{name} is NaN or infinite")
    elif not (part or known.any()):
        raise no_samples(name)
    return array if known.all() else np.where(known, array, np.nan)


def no_samples(name: str) -> ValueError:
    return ValueError(f"{name} has no usable sample: all are NaN, infinite or masked")


def in_parts(name: str, value: Any) -> Any:
    """The value on the host if it can be read in parts, as arrays and HDF5 datasets can; or else its measurements."""
    value = to_host(value) if is_array(value) and not isinstance(value, np.ndarray) else value
    is_sliced = all(hasattr(value, key) for key in ("shape", "dtype", "__getitem__")) and not hasattr(value, "iloc")
    return value if is_sliced and math.prod(value.shape) else measurements(name, value, gaps=True)


def part_of(name: str, source: Any, index: Any) -> np.ndarray:
    """The measurements in a part of what `in_parts` gave."""
    return measurements(name, copied(np.asanyarray(source[index])), gaps=True, part=True)


def some_of(values: np.ndarray, most: int = 2**14) -> np.ndarray:
    """About so many, from all over, without NaN. An odd stride meets every phase of a mosaic."""
    some = values.ravel()[:: 1 + values.size // most * 2]
    return some[~np.isnan(some)]


def level_step(values: np.ndarray) -> float:
    """The step between the levels of samples that were rounded or counted, and about 0 for others."""
    levels = np.unique(some_of(values))
    return float(np.diff(levels).min()) if len(levels) > 1 else 0.0


def filled(image: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A smooth stand-in for what is missing from each plane: the same at half the size, relaxed a little."""
    from scipy.ndimage import uniform_filter

    if not missing.any():
        return image
    sums, counts = np.where(missing, 0, image), (~missing).astype(image.dtype)
    if image.shape[-2:] == (1, 1):  # a plane of which nothing is known
        return np.where(missing, sums.sum() / counts.sum(), image)
    for axis in (-2, -1):
        sums, counts = (np.add.reduceat(part, np.arange(0, image.shape[axis], 2), axis) for part in (sums, counts))
    guess = filled(sums / np.maximum(counts, 1), counts == 0)
    guess = guess[..., np.arange(image.shape[-2])[:, None] // 2, np.arange(image.shape[-1]) // 2]
    for _ in range(3):
        guess = uniform_filter(np.where(missing, guess, image), 3, axes=(-2, -1))
    return np.where(missing, guess, image)
