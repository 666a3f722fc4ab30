"""The size limit, and checks of what a header claims, made before anything is allocated."""

import math
from collections.abc import Sequence

from .errors import FilePath, refusal

#: The most samples held in memory at once: an image, or one slice of a scan.
MAX_SAMPLES = 2**31 - 1

#: Deflate cannot shrink data by more than this factor.
DEFLATE_RATIO = 1032


def describe(shape: Sequence[int]) -> str:
    """Spell a shape as messages do."""
    return " x ".join(str(n) for n in shape) or "a single number"


def check_size(path: FilePath, shape: Sequence[int]) -> None:
    """Refuse a shape that is empty or over the limit."""
    if any(n <= 0 for n in shape):
        raise refusal(path, f"it holds no samples (its shape is {describe(shape)}); export it again")
    if math.prod(int(n) for n in shape) > MAX_SAMPLES:
        raise refusal(path, f"{describe(shape)} samples are over the limit of {MAX_SAMPLES:,}; crop, bin or split it")


def check_stored(path: FilePath, shape: Sequence[int], *, needed: float, stored: int) -> None:
    """Refuse a file that has `stored` bytes for a shape that takes at least `needed`."""
    if stored < needed:
        raise refusal(
            path,
            f"its header claims {describe(shape)} samples, more than its {stored:,} bytes of data can hold, "
            "so it is truncated or damaged; copy or export it again",
        )
