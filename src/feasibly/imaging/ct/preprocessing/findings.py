"""What cleaning a sinogram found, in words."""

import numpy as np

from feasibly.imaging.ct.preprocessing.cleaning import Cleaned

_DEEPEST_AIR = 0.7  # as if the flat field were twice too bright


def listed(numbers: np.ndarray) -> str:
    return ", ".join(map(str, numbers[:8])) + (f" and {len(numbers) - 8} more" if len(numbers) > 8 else "")


def doubts(cleaned: Cleaned, *, signed: bool) -> tuple[str, ...]:
    found, air = [], cleaned.air
    if len(cleaned.bad_views):
        found.append(
            f"Views that show no object, or not the one that their neighbours do, were left out: "
            f"{listed(cleaned.bad_views)}, counted from 0. Check that the beam was on and the sample in place."
        )
    if cleaned.is_negative and not signed:
        found.append(
            "The line integrals are negative, but the limits keep the image from 0 up: take -log(counts / flat), not "
            "its opposite; or, if the object does have negative values, widen the limits."
        )
    if air is not None and air.levels.mean() > max(air.shadow, _DEEPEST_AIR):
        found.append(
            f"The detector's ends read {air.levels.mean():.3g}, which was taken for air. If they see an even medium "
            "instead, the image holds differences from it; otherwise check the flat field."
        )
    return tuple(found)


def corrections(cleaned: Cleaned, *, striped: bool) -> tuple[str, ...]:
    found, air, (variance, strong, _) = [], cleaned.air, cleaned.stripes
    if air is not None and (reading := air.reading(len(strong))).any():
        found.append(f"The air read {reading.min():.2g} to {reading.max():.2g}, which was taken off.")
    if air is None and cleaned.flicker:
        found.append(f"The beam flickered by {cleaned.flicker**0.5:.2g}, which was allowed for.")
    if strong.any():
        found.append(f"Stripes of up to {np.abs(strong).max():.2g}, which would make rings, were taken off.")
    if striped:
        found.append(f"The bins' gains scatter by {variance**0.5:.2g}, which was allowed for to keep rings out.")
    return tuple(found)
