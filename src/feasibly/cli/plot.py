"""The picture of a run: before, after, and convergence or their difference."""

from typing import Any

import numpy as np

from feasibly.files import atomic
from feasibly.imaging import Recovery


def _plane(image: np.ndarray, colour: bool) -> np.ndarray:
    """A stack's middle plane, and a complex image's modulus."""
    image = image[len(image) // 2] if image.ndim - colour > 2 else image
    return np.abs(image) if np.iscomplexobj(image) else image


def _convergence(axes: Any, result: Recovery) -> None:
    passes, misfit, variation = result.stages.T
    axes.set(xlabel="passes", title="convergence")
    axes.plot(passes, misfit / (result.noise or 1), ".-", label="misfit / noise level")
    axes.plot(passes, variation / (result.bound or 1), ".-", label="total variation / final bound")
    axes.axhline(1, color="grey", linewidth=0.5)
    if misfit.max() > 5 * misfit.min() > 0:
        axes.set_yscale("log")
    axes.legend()


def draw(path: str, title: str, before: np.ndarray, after: np.ndarray, result: Recovery, colour: bool = False) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    before, after = _plane(before, colour), _plane(after, colour)
    low, high = np.quantile(after, [0.001, 0.999])
    for axes, image, label in ((left, before, title), (middle, after, "recovered")):
        axes.imshow(np.clip((image - low) / ((high - low) or 1), 0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set(title=label, xticks=[], yticks=[])
    if len(result.stages) > 1:
        _convergence(right, result)
    else:  # nothing was iterated toward the data, so what there is to judge is the change
        change = np.nan_to_num(before - after)
        right.imshow(np.clip(0.5 + change / (6 * change.std() or 1), 0, 1), cmap="gray", vmin=0, vmax=1)
        right.set(title="the difference", xticks=[], yticks=[])
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=90)
