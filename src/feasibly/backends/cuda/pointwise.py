"""The shares of a box and of a ball."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import DeviceArray, Scalar
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import Partials, launch, packed, reals, reducing, spread_out


def box_share(
    backend: Backend,
    x: DeviceArray,
    lower: DeviceArray,
    upper: DeviceArray,
    weight: Scalar,
    stretch: DeviceArray | None,
) -> Any:
    parts = lower, upper, np.float64(1) if stretch is None else stretch
    if any(part.size not in (1, x.size) for part in parts):
        return NotImplemented
    blocks = reducing(x.size)
    d, partials = backend.xp.empty(x.shape, x.dtype), backend.xp.empty((2, blocks), backend.wide)
    each = (argument for part in parts for argument in spread_out(backend, part, x.dtype))
    launch(backend, "box_share", x.dtype, (blocks,), packed(backend, x), *each, float(weight), x.size, d, partials)
    return d, Partials(partials[0]), Partials(partials[1])


def ball_share(backend: Backend, x: DeviceArray, center: DeviceArray, radius: Scalar, weight: Scalar) -> Any:
    if center.shape != x.shape or center.dtype != x.dtype:
        return NotImplemented
    point = reals(backend, x)
    d, partials = backend.xp.empty(point.shape, point.dtype), backend.xp.empty(reducing(point.size), backend.wide)
    launch(backend, "ball_offset", x.dtype, partials.shape, point, reals(backend, center), point.size, d, partials)
    launch(backend, "ball_pull", x.dtype, partials.shape, partials, float(radius), float(weight), point.size, d)
    return backend.xp.reshape(d.view(x.dtype), x.shape), Partials(partials)
