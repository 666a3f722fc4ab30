"""The slab update in one sweep."""

from typing import Any

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend
from feasibly.backends.cuda.launch import launch, packed, reducing


def slab_update(backend: Backend, values: Array, bounds: Any, weights: Array) -> Any:
    xp, real = backend.xp, values.dtype
    if backend.is_complex(real) or any(part.dtype != real or part.shape != values.shape for part in bounds):
        return NotImplemented
    blocks, pulls = reducing(values.size), xp.empty(values.shape, real)
    sums, peaks = xp.empty(blocks, backend.wide), xp.empty(blocks, backend.wide)
    inputs = (packed(backend, part, real) for part in (values, *bounds, weights))
    launch(backend, "slab_update", real, (blocks,), *inputs, int(weights.size > 1), values.size, pulls, sums, peaks)
    return pulls, xp.sum(sums), xp.max(peaks)
