"""From a model to a checked image: what `reconstruct` and every recipe end in."""

from collections.abc import Callable, Iterator

import numpy as np

from feasibly.imaging.check import check
from feasibly.imaging.checkpoint import Checkpoint, resumed_state
from feasibly.imaging.confirmation import again, confirmation
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.model import ForwardModel
from feasibly.imaging.plan import Plan
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.priors.plug_and_play import HALFWAY, PlugAndPlay
from feasibly.imaging.priors.total_variation import TotalVariation
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.runner import Schedule, run
from feasibly.imaging.state import State, Stored


def variation_first(plan: Plan) -> Schedule:
    """Total variation, and from its image plug-and-play if the plan asks for patches or a denoiser."""

    def priors(data: DataTerm, state: State) -> Iterator[Prior]:
        yield TotalVariation(data)
        if plan.prior == "patches":
            yield PlugAndPlay(data, plan, first_round=HALFWAY)

    return priors


def recover(
    job: Job,
    model: ForwardModel,
    start: Callable[[], State],
    schedule: Schedule,
    checkpoint: Checkpoint,
    adopt: Callable[[Stored], Stored] | None = None,
) -> Recovery:
    """`start` is not called when resuming.

    `adopt` makes a checkpoint's content fit the model, where its identity does not settle that.
    """
    stored = checkpoint.load()
    stored = stored if stored is None or adopt is None else adopt(stored)
    job.warnings += model.doubts

    def fitted(model: ForwardModel, state: State, stored: Stored) -> DataTerm:
        data = DataTerm(job, model, state.x.dtype)
        data.chunks.restore(stored)
        run(job, state, schedule(data, state), checkpoint, data.chunks.stored)
        return data

    with job, job.backend.context():
        state = start() if stored is None else resumed_state(stored, job.place(stored.pop("x")))
        if stored is not None and "noise_factor" in stored:  # the second run has begun
            factor, doubts = float(stored["noise_factor"]), tuple(stored["doubts"].tolist())
        else:
            data, stored = fitted(model, state, stored or {}), {}
            found = confirmation(model, data, state.x, schedule)
            # A tile shares its level with the others, and a run keeps the arithmetic that it began with.
            factor, doubts = found.only_told(model.noise.effective) if model.counted or state.revision < 2 else found
            if factor != 1:
                state = again(state.x)
                del data  # its arrays go before the second run's are made
        if factor != 1:
            checkpoint.notes.update(noise_factor=factor, doubts=np.array(doubts, str))
            data = fitted(model.with_noise_times(factor), state, stored)
        job.warnings += doubts
        return check(data, state.x, state.settings.noise)
