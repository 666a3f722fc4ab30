"""What every prior does."""

from typing import Any

from feasibly.imaging.state import State


class Prior:
    """A rule that improves the state's image step by step, and tells its job of each iteration.

    The constructor allocates nothing: a prior that a checkpoint has finished is asked only whether it is `done`.
    """

    #: Whether a run may be saved between its steps. If not, it is repeated from the last save before it.
    resumable = False

    def init(self, state: State) -> None:
        """Get ready to step from the state's image, with the stored memory if that is this prior's."""

    def step(self, state: State) -> None:
        raise NotImplementedError

    def done(self, state: State) -> bool:
        raise NotImplementedError

    @property
    def memory(self) -> Any:
        """The arrays that a resumable prior needs besides the state. `imaging.checkpoint` has their keys."""
        return ()
