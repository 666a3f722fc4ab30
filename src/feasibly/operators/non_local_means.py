"""Non-local means with single-pixel distances, which clears the ringing that DCT shrinkage leaves beside edges."""

from feasibly.backends.arrays import Array
from feasibly.backends.base import Backend, tuned
from feasibly.operators.patches import mirrored


@tuned
def non_local_correction(
    backend: Backend, values: Array, guide: Array, tolerance: Array, reach: int, stride: int
) -> Array:
    """The sum of w (value - the pixel's guide) over a pixel's neighbours, divided by 4 / stride plus the sum of w.

    Images are (channels, planes, rows, columns). The neighbours are every `stride`-th of the square within `reach` in
    the plane: all, or those of the pixel's colour on a chessboard. w is (1 + D / tolerance) ** -4, where D is the
    squared difference of the guide, summed over the channels. The tolerance is (planes, rows, columns) or 1 x 1 x 1.
    """
    xp, side = backend.xp, 2 * reach + 1
    rows, columns = (backend.arange(size) - reach for size in guide.shape[2:])

    def add_neighbour(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        def shifted(image: Array) -> Array:
            return mirrored(
                backend, mirrored(backend, image, 2, rows + stride * k // side), 3, columns + stride * k % side
            )

        weight = 1 / (1 + xp.sum((shifted(guide) - guide) ** 2, axis=0) / tolerance) ** 4
        return sums[0] + weight * (shifted(values) - guide), sums[1] + weight

    start = xp.zeros_like(guide), backend.full(tuple(guide.shape[1:]), 4 / stride, guide.dtype)
    pulls, weights = backend.fori(-(-(side**2) // stride), add_neighbour, start)
    return pulls / weights
