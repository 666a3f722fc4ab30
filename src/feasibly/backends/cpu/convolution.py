"""Convolution: by direct sums where the PSF has few taps or is separable, else by real FFTs."""

from typing import Any

import numpy as np

from feasibly.backends.arrays import DType, Shape
from feasibly.backends.cpu.compiler import kernel
from feasibly.backends.cpu.threads import parts_for, spread

# Two FFTs cost about as much as this many taps.
_MOST_TAPS = 200
_BAND = 32  # rows at a time, which stay in the cache with their margins


@kernel
def _fill_band(plane: np.ndarray, top: int, left: int, wrap: bool, band: np.ndarray) -> None:
    """band[i, j] = plane[top + i, left + j], which outside the plane repeats or is 0."""
    rows, columns = plane.shape
    first, last = max(-left, 0), min(columns - left, band.shape[1])
    for i in range(band.shape[0]):
        out, row, inside = band[i], plane[(top + i) % rows], 0 <= top + i < rows
        for j in range(first):
            out[j] = row[(left + j) % columns] if wrap else 0
        for j in range(last, out.size):
            out[j] = row[(left + j) % columns] if wrap else 0
        source, target = row[left + first :], out[first:last]
        for j in range(target.size):
            target[j] = source[j] if wrap or inside else 0


@kernel
def _apply_taps(band: np.ndarray, taps: Any, result: np.ndarray) -> None:
    """result[i, j] = sum of weight * band[i + down, j + across], four taps at a time."""
    down, across, weights = taps
    for i in range(result.shape[0]):
        out = result[i]
        for j in range(out.size):
            out[j] = 0
        for t in range(0, weights.size, 4):
            a, b = band[i + down[t]][across[t] :], band[i + down[t + 1]][across[t + 1] :]
            c, d = band[i + down[t + 2]][across[t + 2] :], band[i + down[t + 3]][across[t + 3] :]
            p, q, r, s = weights[t], weights[t + 1], weights[t + 2], weights[t + 3]
            for j in range(out.size):
                out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]


@kernel
def _correlate(
    first: int, last: int, x: np.ndarray, frame: Any, wrap: bool, taps: Any, then: Any, out: np.ndarray
) -> None:
    top, left, height, width = frame
    band = np.empty((_BAND + height - 1, out.shape[2] + width - 1), x.dtype)
    between = np.empty((_BAND, band.shape[1]), x.dtype)
    bands = -(-out.shape[1] // _BAND)
    for job in range(first, last):
        plane, start = job // bands, job % bands * _BAND
        _fill_band(x[plane], start + top, left, wrap, band)
        if then[2].size:
            _apply_taps(band, taps, between)
            _apply_taps(between, then, out[plane][start : start + _BAND])
        else:
            _apply_taps(band, taps, out[plane][start : start + _BAND])


def _taps(weights: np.ndarray, dtype: DType) -> tuple[np.ndarray, ...]:
    down, across = np.nonzero(weights)
    spare = np.zeros(-down.size % 4, int)
    return np.append(down, spare), np.append(across, spare), np.append(weights[down, across], spare).astype(dtype)


def _plan(weights: np.ndarray) -> Any:
    """One list of taps and an empty one; or two, for columns and then rows; or None if too many."""
    i, j = np.unravel_index(np.abs(weights).argmax(), weights.shape)
    column, row = weights[:, j : j + 1], weights[i : i + 1] / (weights[i, j] or 1)
    separable = np.all(np.abs(column * row - weights) <= 8 * np.finfo(weights.dtype).eps * np.abs(weights))
    stages = (column, row) if separable and min(weights.shape) > 2 else (weights, weights[:0])
    if sum(map(np.count_nonzero, stages)) > _MOST_TAPS:
        return None
    return tuple(_taps(stage, weights.dtype) for stage in stages)


def _planned(operator: Any, adjoint: bool) -> Any:
    psf = np.atleast_2d(operator.psf)
    if psf.ndim > 2 or len(operator.input_shape) < 2:
        return None
    return operator._remember(("taps", adjoint), lambda: _plan(psf if adjoint else psf[::-1, ::-1]))


def sums_directly(operator: Any) -> bool:
    return _planned(operator, adjoint=False) is not None


def _direct(operator: Any, x: np.ndarray, shape: Shape, adjoint: bool) -> np.ndarray | None:
    psf, plan = np.atleast_2d(operator.psf), _planned(operator, adjoint)
    if plan is None:
        return None
    origins = (0, *operator._origins)[-2:]
    corner = [-origin if adjoint else origin + 1 - width for origin, width in zip(origins, psf.shape, strict=True)]
    planes, out = np.ascontiguousarray(x).reshape(-1, *x.shape[-2:]), np.empty(shape, x.dtype)
    args = planes, (*corner, *psf.shape), operator.boundary == "periodic", *plan, out.reshape(-1, *shape[-2:])
    spread(_correlate, len(planes) * -(-shape[-2] // _BAND), parts_for(x.size * plan[0][2].size // 8), *args)
    return out


@kernel
def _multiply(first: int, last: int, values: np.ndarray, factors: np.ndarray, sign: float) -> None:
    out, by = values[2 * first : 2 * last], factors[2 * first : 2 * last]
    for i in range(last - first):
        a, b, c, d = out[2 * i], out[2 * i + 1], by[2 * i], sign * by[2 * i + 1]
        out[2 * i], out[2 * i + 1] = a * c - b * d, a * d + b * c


def _by_fft(operator: Any, x: np.ndarray, shape: Shape, adjoint: bool) -> np.ndarray:
    """One axis at a time, so that padding is never transformed and most steps work in place."""
    import scipy.fft

    sizes, spectrum, workers = operator._sizes, operator._spectrum, parts_for(4 * x.size)
    axes = tuple(range(-len(sizes), -1))
    transform = scipy.fft.rfft(x, sizes[-1], workers=workers)
    if axes:
        transform = scipy.fft.fftn(transform, sizes[:-1], axes, overwrite_x=True, workers=workers)
    transform = np.ascontiguousarray(transform)
    factors, sign = np.ascontiguousarray(spectrum).reshape(-1).view(x.dtype), x.dtype.type(-1 if adjoint else 1)
    for plane in transform.reshape(-1, spectrum.size):
        spread(_multiply, plane.size, parts_for(plane.size), plane.view(x.dtype), factors, sign)
    if axes:
        transform = scipy.fft.ifftn(transform, axes=axes, overwrite_x=True, workers=workers)
    kept = transform[tuple(slice(size) for size in shape[:-1])]
    return scipy.fft.irfft(kept, sizes[-1], workers=workers)[..., : shape[-1]]


def convolve(operator: Any, x: np.ndarray, shape: Shape, adjoint: bool) -> np.ndarray:
    result = _direct(operator, x, shape, adjoint)
    return _by_fft(operator, x, shape, adjoint) if result is None else result
