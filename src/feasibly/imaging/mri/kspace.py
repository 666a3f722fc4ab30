"""Telling k-space in another layout from k-space as `mri` takes it: (coils, rows, columns), centred."""

import numpy as np

_MOST_COILS = 128


def _centred(power: np.ndarray, axis: int) -> float:
    """The power in the middle quarter of an axis, over that in the quarter around its ends."""
    profile = power.sum(axis=tuple(other for other in range(power.ndim) if other != axis), dtype=np.float64)
    near = np.abs(np.arange(len(profile)) - len(profile) // 2) <= len(profile) // 8
    return float((profile[near].sum() + 1e-300) / (np.fft.fftshift(profile)[near].sum() + 1e-300))


def layout_doubts(kspace: np.ndarray) -> list[str]:
    """What looks wrong. Another layout is refused and not mended, as it hides where the image's origin is."""
    kspace = np.nan_to_num(kspace)
    power = np.abs(kspace) ** 2
    first, down, across = (_centred(power, axis) for axis in range(3))
    if kspace.shape[2] <= min(_MOST_COILS, kspace.shape[0] // 2) and min(first, down) > max(4, across):
        raise ValueError(
            f"kspace has shape {kspace.shape} and seems to have its coils last: move them to the front, "
            "as numpy.moveaxis(kspace, -1, 0) does"
        )
    if corner := [axis for axis, ratio in ((-2, down), (-1, across)) if ratio < 1 / 4]:
        raise ValueError(
            "kspace has its origin at the edge, and must have it at shape // 2: centre it, as "
            f"numpy.fft.fftshift(kspace, axes={tuple(corner)}) does"
        )
    doubts = []
    peak = np.unravel_index(power.sum(axis=0).argmax(), power.shape[1:])
    aside = any(abs(at - size // 2) > max(size / 16, 3) for at, size in zip(peak, power.shape[1:], strict=True))
    bright = np.sort(power.sum(axis=0), axis=None)[-max(power[0].size // 50, 9) :].sum() / (power.sum() or 1)
    middle = power[
        :, *(slice(size // 2 - max(size // 16, 3), size // 2 + max(size // 16, 3) + 1) for size in power.shape[1:])
    ]
    if power.any() and ((aside and middle.sum() < 0.1 * power.sum()) or bright < 0.15):
        doubts.append(
            "The power of k-space is not gathered at its middle: check that it is k-space and not an image, and pad a "
            "partial scan with zeros so that its origin is at shape // 2."
        )
    if power.any() and not np.any(kspace.imag) and not np.any(kspace.real < 0):
        doubts.append(
            "All samples are real and none is negative, so k-space seems to have lost its phase: give it as complex "
            "numbers."
        )
    return doubts
