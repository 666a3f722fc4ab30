"""What a deblurred image shows: solid shapes, which suit total variation; or diffuse light, which is no star."""

import numpy as np

_MOST_PIXELS = 2**18  # that are looked at
_STEEP = 0.15  # a step, as a share of the image's range
_IN_OUTLINES = 0.65  # of the total variation, at least, lies in steep steps; a photo has 0.6 at most
_INSIDE = 0.7  # of the bright pixels, and of the dark, have their own kind to the right and below
_WIDER_THAN_STARS = 3  # pixels of radius, besides the PSF's
_DIFFUSE = 0.015  # of the squared light; the star fields of bench/quality.py have half of that at most


def has_solid_shapes(image: np.ndarray) -> bool:
    if min(image.shape[-2:]) < 8:
        return False
    rows = np.arange(0, image.shape[-2] - 1, 1 + image.size // _MOST_PIXELS)
    here, right, below = image[..., rows, :-1], image[..., rows, 1:], image[..., rows + 1, :-1]
    steps, (low, high) = np.hypot(right - here, below - here), np.quantile(here, [0.002, 0.998])
    if not (high > low and steps[steps > _STEEP * (high - low)].sum() > _IN_OUTLINES * steps.sum()):
        return False
    here, right, below = (part > low + _STEEP * (high - low) for part in (here, right, below))
    return all(np.mean(((right == here) & (below == here))[kind]) > _INSIDE for kind in (here, ~here))


def has_diffuse_light(light: np.ndarray, spread: float, noise: float) -> bool:
    """Whether much of what a deblurred image has above its sky is wider than stars. `spread` is the PSF's."""
    from scipy.ndimage import grey_opening

    wide = grey_opening(light, size=2 * round(_WIDER_THAN_STARS + spread**0.5) + 1, axes=(-2, -1))
    wide = np.maximum(wide - np.median(wide) - noise, 0)
    return bool(np.sum(np.square(wide, dtype=float)) > _DIFFUSE * np.sum(np.square(light, dtype=float)))
