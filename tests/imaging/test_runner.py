"""The loop of all recipes, with priors that only count."""

from typing import NamedTuple

import numpy as np
import pytest

from feasibly.engine.archive import Archive
from feasibly.imaging.checkpoint import Checkpoint, keyed, restored, resumed_state
from feasibly.imaging.job import Job
from feasibly.imaging.priors.base import Prior
from feasibly.imaging.runner import run
from feasibly.imaging.state import State


class Memory(NamedTuple):
    multiplier: np.ndarray


class Counting(Prior):
    """Adds 1 to the image up to `end`, and remembers the sum of the images that it made."""

    def __init__(self, job, end, *, resumable=True, interrupt_at=None):
        self.job, self.end, self.resumable, self.interrupt_at, self.total = job, end, resumable, interrupt_at, None

    def init(self, state):
        fresh = Memory(np.zeros(1))
        self.total = (restored(fresh, state.take_memory()) or fresh).multiplier

    def step(self, state):
        if state.x[0] == self.interrupt_at:
            raise KeyboardInterrupt
        state.x = state.x + 1
        self.total = self.total + state.x
        self.job.moved(state.x, np.ones(1), 2)

    def done(self, state):
        return state.x[0] >= self.end

    @property
    def memory(self):
        return Memory(self.total)


@pytest.fixture
def saves(monkeypatch):
    """Has every step saved, and lists the images."""
    images, save = [], Archive.save
    monkeypatch.setattr(Archive, "is_due", lambda self: True)
    monkeypatch.setattr(Archive, "save", lambda self, arrays: (images.append(arrays["x"][0]), save(self, arrays)))
    return images


def opened(path, **options):
    job = Job(checkpoint=path, **options)
    checkpoint = Checkpoint(job, [("counting",)], "default")
    stored = checkpoint.load()
    return job, State(np.zeros(1)) if stored is None else resumed_state(stored, stored["x"]), checkpoint


def test_priors_run_in_turn_and_one_that_is_done_is_not_set_up():
    job, state = Job(), State(np.zeros(1))
    priors = [Counting(job, 3), Counting(job, 2), Counting(job, 5)]
    run(job, state, priors)
    assert [prior.total for prior in priors] == [1 + 2 + 3, None, 4 + 5]
    assert job.tables()["history"][:, :2].tolist() == [[k, 2 * k] for k in range(1, 6)]


def test_a_schedule_sees_the_state_that_the_former_prior_left():
    job, state = Job(), State(np.zeros(1))

    def schedule():
        yield Counting(job, 3)
        yield Counting(job, 2 * state.x[0])

    run(job, state, schedule())
    assert state.x == 6


def test_saves_fall_inside_resumable_priors_and_at_the_very_end(tmp_path, saves):
    job, state, checkpoint = opened(tmp_path / "run.npz")
    run(job, state, [Counting(job, 3), Counting(job, 6, resumable=False), Counting(job, 8)], checkpoint)
    assert saves == [1, 2, 7, 8]
    job, state, checkpoint = opened(tmp_path / "run.npz")
    run(job, state, [Counting(job, 8)], checkpoint)
    assert saves == [1, 2, 7, 8] and state.x == 8


@pytest.mark.parametrize("how", ["callback", "Ctrl-C"])
def test_a_run_that_is_cut_short_keeps_its_image_and_goes_on_from_its_memory(tmp_path, saves, how):
    job, state, checkpoint = opened(tmp_path / "run.npz", callback=lambda at: how == "callback" and at.iteration == 3)
    later = Counting(job, 9)
    run(job, state, [Counting(job, 6, interrupt_at=3), later], checkpoint)
    assert job.stopped and state.x == 3 and later.total is None
    assert saves == ([1, 2] if how == "callback" else [1, 2, 3])

    job, state, checkpoint = opened(tmp_path / "run.npz")
    prior = Counting(job, 6)
    run(job, state, [prior], checkpoint)
    assert prior.total == 21 and job.tables()["history"][:, 0].tolist() == [1, 2, 3, 4, 5, 6]


def test_ctrl_c_in_a_trial_reaches_whoever_waits_for_it():
    job = Job().unseen(stoppable=False)
    with pytest.raises(KeyboardInterrupt):
        run(job, State(np.zeros(1)), [Counting(job, 6, interrupt_at=3)])


def test_a_field_that_has_no_stored_key_is_an_error():
    class Renamed(NamedTuple):
        dual: np.ndarray

    assert list(keyed(Memory(np.zeros(1)))) == ["state.removed"]
    with pytest.raises(KeyError, match="dual"):
        keyed(Renamed(np.zeros(1)))
