"""Total variation, without storing the gradient."""

import math
from typing import Any

from feasibly.backends.arrays import DeviceArray, Scalar, Shape
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import Partials, launch, reals, reducing
from feasibly.backends.cuda.shrinkage import shrinkage


def _measure(backend: Backend, x: DeviceArray, axes: Shape) -> Any:
    """x as the kernels take it, the gradient's lengths and their partial sums.

    None unless space is at most three neighbouring axes.
    """
    first, end = axes[0], axes[-1] + 1
    if len(axes) > 3 or end - first != len(axes):
        return None
    image, space, outer = reals(backend, x), (1, 1, *x.shape[first:end])[-3:], math.prod(x.shape[:first])
    places = math.prod(space)
    layout = image, outer, *space, image.size // (outer * places)
    lengths, sums = backend.xp.empty(places, image.dtype), backend.xp.empty(reducing(places), backend.wide)
    launch(backend, "gradient_lengths", image.dtype, sums.shape, *layout, lengths, sums)
    return layout, lengths, sums


def slope_lengths(backend: Backend, x: DeviceArray, axes: Shape) -> Any:
    measured = _measure(backend, x, axes)
    return NotImplemented if measured is None else measured[1]


def _flow(backend: Backend, x: DeviceArray, measured: Any, level: Scalar, weight: Scalar, *, huber: bool) -> Any:
    xp, (layout, lengths, sums) = backend.xp, measured
    d, terms = xp.empty(layout[0].shape, lengths.dtype), xp.empty(sums.shape, backend.wide)
    launch(backend, "removed_divergence", d.dtype, sums.shape, *layout, lengths, level, float(weight), huber, d, terms)
    return d.view(x.dtype), Partials(terms)


def variation_share(backend: Backend, x: DeviceArray, axes: Shape, radius: Scalar, weight: Scalar) -> Any:
    if (measured := _measure(backend, x, axes)) is None:
        return NotImplemented
    level = shrinkage(backend, measured[1], radius)
    return *_flow(backend, x, measured, level, weight, huber=False), Partials(measured[2])


def huber_share(backend: Backend, x: DeviceArray, axes: Shape, huber_threshold: Scalar, weight: Scalar) -> Any:
    if (measured := _measure(backend, x, axes)) is None:
        return NotImplemented
    level = backend.full((1,), float(huber_threshold), measured[1].dtype)
    return _flow(backend, x, measured, level, weight, huber=True)
