"""A blur in linear light between code values, encode(blur(decode(x))), fitted by Gauss-Newton.

The unknowns and the samples stay in code values, where the noise is most even and the priors work best. Only the
operator changes: it is the Jacobian at the latest image. Where that image is flat, the Jacobian is the blur itself, so
the priors' constants still hold.
"""

import weakref
from collections.abc import Iterator
from typing import Any

from feasibly.backends.arrays import Array, DType
from feasibly.core.nodes import attach
from feasibly.imaging.chunks import InMemory
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.jacobian import Jacobian
from feasibly.imaging.job import Job
from feasibly.imaging.misfit import Misfit
from feasibly.imaging.pictures.gamma import Transfer
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.runner import Schedule
from feasibly.imaging.state import State
from feasibly.sets.share import Share


class _EncodedMisfit(Misfit):
    """Linear, like any misfit. But its share of a pass is exact at every x, as L-BFGS needs one function throughout."""

    A: Jacobian

    def __init__(self, plain: Misfit, transfer: Transfer, dtype: DType) -> None:
        """It begins linearised at a flat image."""
        backend, one = plain._backend, plain._backend.full((), 1.0, dtype)
        super().__init__(backend, attach(backend, Jacobian(plain.A, one, one), dtype), plain.chunks, plain.gain)
        self.plain, self.transfer = plain, transfer

    def at(self, x: Array) -> "_EncodedMisfit":
        """Linearised at x, where its residual is then the true one."""
        plain, (light, before) = self.plain, self.transfer.decoded(self._backend, x)
        predicted, slope = self.transfer.encoded(self._backend, plain.predicted(light))
        del light
        y = plain.chunks.y - predicted + plain.predicted(before * x) / slope
        return self._replace(A=self.A._replace(before=before, after=1 / slope), chunks=plain.chunks._replace(y=y))

    def _share(self, x: Array, weights: Array) -> Share:
        return Misfit._share(self.at(x), x, weights)


class _Linearised(InMemory):
    """The samples of a data term, whose operator is the Jacobian at the image that was last given to `linearise`."""

    is_linearised = True

    def __init__(self, data: DataTerm, transfer: Transfer) -> None:
        self._data, self._transfer = weakref.proxy(data), transfer  # a cycle would keep a tile's arrays alive
        self._at: Array | None = None
        super().__init__(data.backend, data.model, data.dtype)
        self.restore(data.chunks.stored())

    def _place(self) -> None:
        super()._place()
        self._flat = _EncodedMisfit(self.misfit, self._transfer, self.dtype)
        self.linearise(self._at)

    def linearise(self, x: Array | None) -> None:
        """None stands for a flat image."""
        self._at, self.misfit = x, self._flat  # the former arrays go before the new ones are made
        self.misfit = misfit = self._flat if x is None else self._flat.at(x)
        self._data.model = self._data.model._replace(A=Jacobian(self.model.A, misfit.A.before, misfit.A.after))


class _GaussNewton(Prior):
    """A prior after each of whose steps the blur is linearised anew."""

    def __init__(self, prior: Prior, job: Job, chunks: _Linearised) -> None:
        self.prior, self.job, self.chunks, self.resumable = prior, job, chunks, prior.resumable

    def init(self, state: State) -> None:
        self.chunks.linearise(None)  # what a prior measures of the operator is to hold all over the image
        self.prior.init(state)
        self.chunks.linearise(state.x)

    def step(self, state: State) -> None:
        self.job.count_passes(1)
        self.prior.step(state)
        self.chunks.linearise(state.x)

    def done(self, state: State) -> bool:
        return self.prior.done(state)

    @property
    def memory(self) -> Any:
        return self.prior.memory


def in_linear_light(schedule: Schedule, transfer: Transfer) -> Schedule:
    """The same priors, for a model whose blur acts on decoded values. The data term ends linearised at their image."""

    def priors(data: DataTerm, state: State) -> Iterator[Prior]:
        has_alpha = data.job.window.colour and state.x.shape[0] == 4
        chunks = _Linearised(
            data, transfer.with_alpha(data.backend, state.x.ndim, data.dtype) if has_alpha else transfer
        )
        data.chunks = chunks
        chunks.linearise(state.x)
        for prior in schedule(data, state):
            yield _GaussNewton(prior, data.job, chunks)
            del prior
        chunks.linearise(state.x)

    return priors
