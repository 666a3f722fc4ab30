"""The loop that every recipe runs in. It alone handles Ctrl-C, and decides when to save."""

from collections.abc import Callable, Iterable

from feasibly.imaging.checkpoint import Checkpoint
from feasibly.imaging.data_term import DataTerm
from feasibly.imaging.job import Job
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.state import State, Stored

#: The priors of a run, in order.
Schedule = Callable[[DataTerm, State], Iterable[Prior]]


def run(
    job: Job,
    state: State,
    priors: Iterable[Prior],
    checkpoint: Checkpoint | None = None,
    outliers: Callable[[], Stored] = dict,
) -> None:
    """Take each prior to its end, in turn. `priors` may be a generator that looks at the state between them.

    A run is saved in the middle of a prior and after the last one, never between two. So a checkpoint whose prior is
    done has had all that follows. A stop ends the run at once and saves nothing, as a step may be half taken.
    """

    def save(prior: Prior | None) -> None:
        if checkpoint is not None and checkpoint.is_due(last=prior is None):
            checkpoint.save(state, () if prior is None else prior.memory, outliers())

    if job.stopped:
        return
    is_new = not state.resumed
    try:
        for prior in priors:
            if not prior.done(state):
                prior.init(state)
            while not prior.done(state):
                prior.step(state)
                if job.stopped:
                    return
                is_new = True
                if prior.resumable and not prior.done(state):
                    save(prior)
            del prior  # its vectors go before the next one's start is made
        if is_new:
            save(None)
    except KeyboardInterrupt:
        if not job.stoppable:
            raise
        job.stopped = True
