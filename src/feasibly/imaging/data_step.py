"""The data term's proximal step, by preconditioned conjugate gradients. It needs the samples in one chunk."""

import math

import numpy as np

from feasibly.backends.arrays import Array
from feasibly.backends.selector import move
from feasibly.core.draws import signs
from feasibly.core.vectors import dot
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.jacobian import Jacobian
from feasibly.imaging.misfit import Chunk
from feasibly.imaging.state import REVISION
from feasibly.imaging.window import margins_of
from feasibly.operators.dct import filtered_by_dct

# These were chosen on the pictures and scans of bench/quality.py.
_MOST_STEPS = 4
_HIGHLIGHT_STEPS = 6
_HIGHLIGHT_FREEDOM = 20.0
_MOST_HIGHLIGHTS = 0.03  # of the samples: wide saturated areas are not highlights, and would run wild if they were free
_MOST_GAIN = 60  # times the mean of A.H A's eigenvalues
# A Jacobian mixes frequencies at edges, and the blur's own preconditioner would blow those up: by 5 dB, on the pictures
# of bench/gamma.py --seen. These are the penalty that damps it, and the steps that make up for that.
_JACOBIAN_DAMPING = 0.5
_JACOBIAN_STEPS = 4


def _mean_gain(data: DataTerm, like: Array) -> float:
    """The mean eigenvalue of A.H A, by Hutchinson's estimate from one random probe."""
    backend, size = data.backend, math.prod(like.shape)
    probe = signs(backend, backend.zeros((), backend.index), size, like.dtype)
    image = data.misfit.predicted(backend.xp.reshape(probe, like.shape))
    return float(backend.read(dot(backend, image, data.misfit.chunks.weighted(backend, image)))) / size


def _highlights(data: DataTerm, like: Array) -> Array | None:
    """More freedom for the pixels whose light nearly all falls on saturated samples, as they may be far brighter."""
    backend, saturated = data.backend, data.model.samples.saturated
    if saturated is None or saturated.mean() > _MOST_HIGHLIGHTS or isinstance(data.model.A, Jacobian):
        return None
    share = data.misfit.back(backend.cast(data.misfit.chunks.saturated, like.dtype), like)
    return 1 + _HIGHLIGHT_FREEDOM * share**8 if float(backend.xp.max(share)) > 0.7 else None


class DataStep:
    """Minimises the misfit of x + t plus a penalty times |t|^2, each weighted by the local noise.

    An image's error grows about as the root of its data's, so |t|^2 is divided by the roots of their `variances`.
    A blur is preconditioned by the same problem on a periodic image, which is exact but near borders and gaps.
    An operator that has been probed is preconditioned by its spectrum.
    """

    def __init__(self, data: DataTerm, like: Array, revision: int = REVISION) -> None:
        from scipy.fft import next_fast_len

        backend, psf, relative = data.backend, data.model.psf, data.model.noise.relative_variance
        self.data, self.backend, self.gain, self.revision = data, backend, data.gain, revision
        #: The root mean square misfit where the last step began.
        self.misfit = math.nan
        self.variances = self.passed = self.highlights = None
        self.spectrum = data.model.spectrum
        self.is_linearised = isinstance(data.model.A, Jacobian)
        if self.spectrum is not None:
            self.gain = float(self.spectrum.gain)
        elif psf is None:  # X-rays pass the image's mean hundreds of times better than its details
            self.gain = min(self.gain, _MOST_GAIN * _mean_gain(data, like)) or 1.0
        else:
            self.axes = tuple(range(-psf.ndim, 0))
            self.sizes = tuple(next_fast_len(like.shape[axis], real=True) for axis in self.axes)
            spectrum = backend.fft.rfftn(move(backend, psf, like.dtype), s=self.sizes, axes=self.axes)
            self.passed, self.highlights = backend.squares(spectrum), _highlights(data, like)
            if relative is not None:
                padded = np.pad(np.sqrt(relative), margins_of(psf, like.ndim), "edge")
                self.variances = move(backend, padded, like.dtype)
        factors = [factor for factor in (self.variances, self.highlights) if factor is not None]
        #: What |t|^2 is divided by.
        self.freedom = math.prod(factors[1:], start=factors[0]) if factors else None

    def steps_for(self, penalty: float) -> int:
        """A smaller penalty needs more conjugate-gradient steps."""
        if self.highlights is not None:
            return _HIGHLIGHT_STEPS
        inexact = self.variances is not None or self.passed is None
        return (
            min(math.ceil(0.33 / math.sqrt(penalty + 1e-9)), _MOST_STEPS)
            + inexact
            + _JACOBIAN_STEPS * self.is_linearised
        )

    def _preconditioned(self, gradient: Array, penalty: float) -> Array:
        if self.spectrum is not None:
            return filtered_by_dct(self.backend, gradient / self.gain, 1 / (self.spectrum.power + penalty))
        if self.passed is None:
            # The gradient is updated in place. Revision 1 let that change the first direction too.
            return gradient * 1 if self.revision > 1 else gradient
        fft, scale = self.backend.fft, None if self.freedom is None else self.backend.xp.sqrt(self.freedom)
        waves = fft.rfftn(gradient if scale is None else scale * gradient, s=self.sizes, axes=self.axes)
        waves *= 1 / (self.passed + (penalty + _JACOBIAN_DAMPING * self.is_linearised) * self.gain)
        direction = fft.irfftn(waves, s=self.sizes, axes=self.axes)[tuple(slice(0, size) for size in gradient.shape)]
        return direction * (1.0 if scale is None else scale)

    def toward(self, x: Array, hint: Array | None, penalty: float, steps: int) -> tuple[Array, float]:
        """The step, and the passes that it took. The penalty is a share of `gain`.

        The first direction tried is the hint, such as a former step.
        """
        backend, misfit = self.backend, self.data.misfit
        chunk: Chunk = misfit.chunks
        penalties = penalty * self.gain / (1.0 if self.freedom is None else self.freedom)
        residual = chunk.residual(backend, misfit.predicted(x))
        # A saturated sample that is passed already does not pull, and for these few steps may stay so.
        free = None if chunk.saturated is None else chunk.saturated & (residual == 0)

        def weighted(values: Array) -> Array:
            return chunk.weighted(backend, values if free is None else backend.xp.where(free, 0.0, values))

        def product(a: Array, b: Array) -> float:
            return float(backend.read(dot(backend, a, b)))

        def along(direction: Array) -> tuple[Array, float]:
            """The direction's weighted image, and the curvature along it."""
            image = misfit.predicted(direction)
            pulls = weighted(image)
            return pulls, product(image, pulls) + product(direction, penalties * direction)

        step, pulls = backend.xp.zeros_like(x), weighted(residual)
        self.misfit = self.data.root_mean(product(residual, pulls))
        if hint is not None:
            more, curvature = along(hint)
            length = product(residual, more) / curvature if curvature > 0 else 0.0
            step, pulls = length * hint, pulls - length * more
            del more
        gradient, direction, former = misfit.back(pulls, x) - penalties * step, step, math.inf
        del residual, pulls
        for taken in range(1, steps + 1):
            descent = self._preconditioned(gradient, penalty)
            slope = product(gradient, descent)
            direction, former = descent + slope / former * direction if taken > 1 else descent, slope
            del descent
            pulls, curvature = along(direction)
            if not (slope > 0 and curvature > 0):
                break
            step += slope / curvature * direction
            if taken < steps:
                gradient -= slope / curvature * (misfit.back(pulls, x) + penalties * direction)
            del pulls
        return step, taken + (0.5 if hint is None else 1.0)
