"""Measurements by operators that no recipe covers, written with NumPy and SciPy alone."""

import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from bench import solids
from bench.scoring import photo
from feasibly.imaging.phantom import draw_ellipses

Shape = tuple[int, ...]
Map = Callable[[np.ndarray], np.ndarray]
Rng = np.random.Generator

PLANE, LINE, VOLUME = (96, 96), (1024,), (24, 32, 32)
#: The noise's root mean square, as a share of that of the data that the image less its mean would give.
NOISES = (0.01, 0.05, 0.001, 0.2, 0.02, 0.003, 0.1)
PICTURES = (
    *("camera", "astronaut", "head", "coins", "brick", "aero", "chelsea", "boxes", "text"),
    *("grace_hopper", "gravel", "motorcycle", "ellipses", "ascent", "rocket", "immunohistochemistry", "moon"),
)


class Problem(NamedTuple):
    """y = A @ truth.ravel() + noise."""

    A: Any  # a LinearOperator, or a sparse or dense matrix
    y: np.ndarray
    truth: np.ndarray  # its values span about 1
    scene: str
    share: float  # one of NOISES
    noise: float  # the root mean square of a sample's


def _picture(name: str, shape: Shape, rng: Rng) -> np.ndarray:
    side = shape[0]
    if name == "head":
        return draw_ellipses(side)
    if name == "ellipses":
        return solids.draw(solids.specimen(2 * int(rng.integers(1000)), 0.4), side, 1)[0] / 2
    if name == "boxes":
        return _boxes(shape, rng)
    whole = photo(name)
    factor = min(min(whole.shape) // side, 3)
    top, left = (rng.integers(size - factor * side + 1) for size in whole.shape)
    part = whole[top : top + factor * side, left : left + factor * side]
    return part.reshape(side, factor, side, factor).mean(axis=(1, 3))


def _boxes(shape: Shape, rng: Rng) -> np.ndarray:
    image = np.zeros(shape)
    for _ in range(14):
        image[tuple(slice(*np.sort(rng.integers(size + 1, size=2))) for size in shape)] += rng.uniform(-1, 1)
    return image / np.ptp(image)


def _scene(shape: Shape, index: int, rng: Rng) -> tuple[str, np.ndarray]:
    if len(shape) == 2:
        name = PICTURES[index % len(PICTURES)]
        return name, _picture(name, shape, rng)
    if index % 3 == 0:
        return "boxes", _boxes(shape, rng)
    if len(shape) == 1 and index % 3 == 1:
        rows = photo("camera")[rng.integers(100, 500) :]
        return "profile", np.concatenate([rows[0], rows[8, ::-1]])[: shape[0]]
    if len(shape) == 1:
        t = np.linspace(0, 1, shape[0])
        return "chirp", 0.3 * np.sin(rng.uniform(30, 70) * t**2) + 0.4 * (t > rng.uniform(0.2, 0.8))
    if index % 3 == 1:
        return "ellipsoids", solids.draw(solids.specimen(2 * int(rng.integers(1000)), 0.7), shape[1], shape[0]) / 2
    field = scipy.ndimage.gaussian_filter(rng.normal(size=shape), 2.5)
    return "foam", 0.5 + 0.5 * np.tanh(2 * field / field.std())


def _operator(shape: Shape, forward: Map, adjoint: Map, dtype: type = float) -> LinearOperator:
    seen = forward(np.zeros(shape)).shape
    return LinearOperator(
        (math.prod(seen), math.prod(shape)),
        matvec=lambda x: forward(x.reshape(shape)).ravel(),
        rmatvec=lambda y: adjoint(y.reshape(seen)).ravel(),
        dtype=dtype,
    )


def _sampled(kept: np.ndarray, forward: Map, adjoint: Map, dtype: type = float) -> LinearOperator:
    def spread(values: np.ndarray) -> np.ndarray:
        full = np.zeros(kept.shape, dtype)
        full[kept] = values
        return adjoint(full)

    return _operator(kept.shape, lambda x: forward(x)[kept], spread, dtype)


def _bells(size: int, centres: np.ndarray, widths: Any) -> np.ndarray:
    """Each row is a Gaussian of sum 1."""
    rows = np.exp(-0.5 * ((np.arange(size) - centres[:, None]) / np.reshape(widths, (-1, 1))) ** 2)
    rows[rows < 1e-9] = 0
    return rows / rows.sum(axis=1, keepdims=True)


def _separable(shape: Shape, down: np.ndarray, across: np.ndarray) -> LinearOperator:
    """One frame for each pair of matrices."""
    return _operator(shape, lambda x: down @ x @ across.mT, lambda y: (down.mT @ y @ across).sum(axis=0))


def _radii(shape: Shape) -> np.ndarray:
    """Of the frequencies, in cycles a pixel."""
    return np.sqrt(sum(own**2 for own in np.ix_(*map(np.fft.fftfreq, shape))))


def frames(shape: Shape, rng: Rng) -> Any:
    """Five shifted frames with pixels three times as wide."""
    down, across = (
        np.stack([_bells(size, np.arange(0, size, 3) + shift, 1.1) for shift in rng.uniform(0, 3, 5)]) for size in shape
    )
    return _separable(shape, down, across)


def cosines(shape: Shape, rng: Rng) -> Any:
    """Three in ten of the cosines of the shuffled pixels. The first sample alone tells the mean."""
    order, kept = rng.permutation(math.prod(shape)), rng.random(shape) < 0.3
    kept.flat[0], back = True, np.argsort(order)
    return _sampled(
        kept,
        lambda x: scipy.fft.dct(x.ravel()[order], norm="ortho").reshape(shape),
        lambda y: scipy.fft.idct(y.ravel(), norm="ortho")[back],
    )


def varying_blur(shape: Shape, rng: Rng) -> Any:
    """A blur that widens from one corner to the other."""
    down, across = (_bells(size, np.arange(size), np.linspace(0.7, rng.uniform(2, 3), size)) for size in shape)
    return _separable(shape, down[None], across[None])


def rays(shape: Shape, rng: Rng) -> Any:
    """A sparse matrix of integrals along random lines, one for every four pixels."""
    count, side = math.prod(shape) // 4, shape[0]
    angles, offsets = rng.uniform(0, np.pi, (count, 1)), rng.uniform(-0.6, 0.6, (count, 1)) * side
    along = np.arange(-0.75 * side, 0.75 * side, 0.5)
    rows = np.floor(side / 2 + offsets * np.cos(angles) + along * np.sin(angles)).astype(int)
    columns = np.floor(side / 2 - offsets * np.sin(angles) + along * np.cos(angles)).astype(int)
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < side)
    places = np.nonzero(inside)[0], (rows * side + columns)[inside]
    return scipy.sparse.csr_array((np.full(inside.sum(), 0.5), places), shape=(count, side**2))


def spokes(shape: Shape, rng: Rng) -> Any:
    """The Fourier samples on 28 lines through the origin."""
    kept, along = np.zeros(shape, bool), np.arange(-shape[0] / 2, shape[0] / 2, 0.5)
    angles = (np.arange(28)[:, None] + rng.random()) * np.pi / 28
    kept[np.rint(along * np.sin(angles)).astype(int), np.rint(along * np.cos(angles)).astype(int)] = True
    return _sampled(kept, scipy.fft.fft2, lambda y: scipy.fft.ifft2(y, norm="forward"), complex)


def hologram(shape: Shape, rng: Rng) -> Any:
    """Four in ten samples of the field behind a random phase plate, after Fresnel propagation."""
    plate, chirp = np.exp(2j * np.pi * rng.random(shape)), np.exp(-60j * _radii(shape) ** 2)
    return _sampled(
        rng.random(shape) < 0.4,
        lambda x: scipy.fft.ifft2(chirp * scipy.fft.fft2(plate * x)),
        lambda y: plate.conj() * scipy.fft.ifft2(chirp.conj() * scipy.fft.fft2(y)),
        complex,
    )


def visibilities(shape: Shape, rng: Rng) -> Any:
    """An interferometer's complex samples of a real image, which thin out toward long baselines."""
    kept = rng.random(shape) < 1 / (1 + (_radii(shape) / 0.12) ** 2)
    A = _sampled(kept, scipy.fft.fft2, lambda y: scipy.fft.ifft2(y, norm="forward"), complex)
    return LinearOperator(
        (2 * A.shape[0], A.shape[1]),
        matvec=lambda x: A.matvec(x.ravel()).view(float),
        rmatvec=lambda y: A.rmatvec(y.ravel()[::2] + 1j * y.ravel()[1::2]).real,
        dtype=float,
    )


def tomosynthesis(shape: Shape, rng: Rng) -> Any:
    """Nine views of a volume from within 45 degrees of its first axis, as a sparse matrix."""
    depths, views = np.arange(shape[0]) - (shape[0] - 1) / 2, []
    for slopes in np.stack(np.meshgrid(*[[-0.8, 0, 0.8]] * 2), -1).reshape(-1, 2) + rng.uniform(-0.2, 0.2, (9, 2)):
        shifts = (
            [scipy.sparse.eye_array(n, k=round(own * z)) for n, own in zip(shape[1:], slopes, strict=True)]
            for z in depths
        )
        views.append(scipy.sparse.hstack([scipy.sparse.kron(*pair, "csr") for pair in shifts]))
    return scipy.sparse.vstack(views, "csr")


def volume_cosines(shape: Shape, rng: Rng) -> Any:
    """A volume's slowest cosines, and a random share of the others that falls with the frequency."""
    radii = np.sqrt(sum(own**2 for own in np.ix_(*(np.arange(size) / size for size in shape))))
    kept = rng.random(shape) < 0.08 / (radii**2 + 0.05)
    return _sampled(kept, lambda x: scipy.fft.dctn(x, norm="ortho"), lambda y: scipy.fft.idctn(y, norm="ortho"))


def echoes(shape: Shape, rng: Rng) -> Any:
    """A signal through a slow detector with two echoes, in units that make the operator tiny."""
    lags = np.arange(40)
    kernel = sum(size * np.exp(-0.5 * ((lags - lag) / 2) ** 2) for size, lag in ((1, 6), (0.4, 17), (-0.2, 31)))
    kernel *= 1e-6 * rng.uniform(1, 2)
    return _operator(shape, lambda x: np.convolve(x, kernel), lambda y: np.correlate(y, kernel))


def gaussian(shape: Shape, rng: Rng) -> Any:
    """A dense random matrix with half as many rows as columns."""
    return rng.normal(size=(math.prod(shape) // 2, math.prod(shape)))


def pixels(shape: Shape, rng: Rng) -> Any:
    """Four pixels in ten."""
    return scipy.sparse.eye_array(math.prod(shape), format="csr")[rng.random(math.prod(shape)) < 0.4]


def mosaic(shape: Shape, rng: Rng) -> Any:
    """A slight blur, and pixels of four sensitivities in a repeating square. One of the four is blind."""
    gains = np.tile(rng.permutation([1, 0.6, 0.25, 0]).reshape(2, 2), [size // 2 for size in shape])
    down, across = (_bells(size, np.arange(size), 0.6) for size in shape)
    return _sampled(gains > 0, lambda x: gains * (down @ x @ across.T), lambda y: down.T @ (gains * y) @ across)


def slopes(shape: Shape, rng: Rng) -> Any:
    """Seven in ten differences between neighbours, and one pixel in a hundred: more samples than unknowns."""
    eyes = [scipy.sparse.eye_array(size, format="csr") for size in shape]
    down, across = (eye[1:] - eye[:-1] for eye in eyes)
    parts = scipy.sparse.kron(down, eyes[1]), scipy.sparse.kron(eyes[0], across), scipy.sparse.kron(*eyes)
    kept = (part.tocsr()[rng.random(part.shape[0]) < own] for part, own in zip(parts, (0.7, 0.7, 0.01), strict=True))
    A = scipy.sparse.vstack(list(kept), "csr")
    A.eliminate_zeros()
    return A


def coded_aperture(shape: Shape, rng: Rng) -> Any:
    """The whole shadow of a mask of 15 x 15 open and shut cells, which passes the mean far better than details."""
    sizes = tuple(size + 14 for size in shape)
    spectrum, inside = scipy.fft.rfft2(rng.random((15, 15)) < 0.5, sizes), tuple(map(slice, shape))
    return _operator(
        shape,
        lambda x: scipy.fft.irfft2(spectrum * scipy.fft.rfft2(x, sizes), sizes),
        lambda y: scipy.fft.irfft2(spectrum.conj() * scipy.fft.rfft2(y), sizes)[inside],
    )


#: Each operator's maker, and the shape of its images. A complex operator gets a complex image.
MODELS: dict[str, tuple[Callable[[Shape, Rng], Any], Shape]] = {
    make.__name__: (make, shape)
    for make, shape in (
        *((make, PLANE) for make in (frames, cosines, varying_blur, rays, spokes, hologram, visibilities)),
        *((make, PLANE) for make in (pixels, mosaic, slopes, coded_aperture)),
        *((tomosynthesis, VOLUME), (volume_cosines, VOLUME), (echoes, LINE), (gaussian, (40, 40))),
    )
}


def problem(name: str, variant: int = 0, share: float | None = None) -> Problem:
    """Each variant has another scene, another draw of the operator and, unless it is given, another share of noise."""
    (make, shape), place = MODELS[name], list(MODELS).index(name)
    rng = np.random.default_rng([zlib.crc32(name.encode()), variant])
    A, (scene, truth) = make(shape, rng), _scene(shape, place + 5 * variant, rng)
    draws = rng.normal(size=A.shape[0])
    if A.dtype.kind == "c":
        phase = scipy.ndimage.gaussian_filter(rng.normal(size=shape), shape[0] / 6)
        truth = truth * np.exp(0.7j * phase / phase.std())
        draws = (draws + 1j * rng.normal(size=len(draws))) / math.sqrt(2)
    share = NOISES[(place + 3 * variant) % len(NOISES)] if share is None else share
    noise = share * float(np.linalg.norm(A @ (truth - truth.mean()).ravel())) / math.sqrt(len(draws))
    return Problem(A, A @ truth.ravel() + noise * draws, truth, scene, share, noise)
