"""The picture of a run: before, after and convergence."""

import numpy as np

from feasibly.files import atomic
from feasibly.imaging import Recovery


def _plane(image: np.ndarray, colour: bool) -> np.ndarray:
    """A stack's middle plane, and a complex image's modulus."""
    image = image[len(image) // 2] if image.ndim - colour > 2 else image
    return np.abs(image) if np.iscomplexobj(image) else image


def draw(path: str, title: str, before: np.ndarray, after: np.ndarray, result: Recovery, colour: bool = False) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    before, after = _plane(before, colour), _plane(after, colour)
    low, high = np.quantile(after, [0.001, 0.999])
    for axes, image, label in ((left, before, title), (middle, after, "recovered")):
        axes.imshow(np.clip((image - low) / ((high - low) or 1), 0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set(title=label, xticks=[], yticks=[])
    passes, misfit, variation = result.stages.T
    right.set(xlabel="passes", title="convergence")
    if np.all(misfit > 0) and result.noise > 0:
        right.plot(passes, misfit / result.noise, ".-", label="misfit / noise level")
        right.plot(passes, variation / (result.bound or 1), ".-", label="total variation / final bound")
        right.axhline(1, color="grey", linewidth=0.5)
    else:
        right.plot(result.history.passes, result.history.proximity, label="mean squared distance, level by level")
    curve = right.lines[0].get_ydata()
    if curve.max() > 5 * curve.min() and curve.max() > 0:
        right.set_yscale("log")
    right.legend()
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=90)
