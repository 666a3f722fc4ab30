"""NMPAR: PAR, with a long step now and then."""

from typing import NamedTuple

from feasibly.backends.arrays import Array, ArrayOrFloat
from feasibly.backends.base import Backend
from feasibly.core.checks import as_between, as_count
from feasibly.methods.base import Method, MethodState, arrive, cut_squared, step_to_cut
from feasibly.sets.problem import Pass, Problem


class Period(NamedTuple):
    """The steps since the last long one."""

    wait: Array  # steps until a long one is allowed; negative once it is overdue
    squares: Array  # M, the sum of their squared lengths
    recent: Array  # the lengths of the last few
    path: Array  # the sum of their lengths, with that of the long step itself


class NonMonotone(Method):
    """The paper's NMPAR: as `Parallel`, but every `period` steps it overshoots to leave a narrow corridor.

    Parameters
    ----------
    alpha : float
        The paper's α, between 0 and 1: the share of recent progress that a long step may give back.
    period : int or (int, int)
        The paper's N, at least 3. With a pair, the paper's M1 and M2, the period varies: the long step comes
        as soon as the last ``M1 - 1`` steps make up less than a quarter of the path since the last long step
        began, and after M2 steps at the latest.
    start : int, optional
        The paper's J, above the period: the first long step, counted from 0. Twice the period by default.

    Examples
    --------
    >>> angles = np.arange(1, 13) * np.pi / 12
    >>> disks = fs.sets.Balls(np.column_stack([np.cos(angles), np.sin(angles)]), 1)
    >>> fs.solve([disks], [3, 4], method=fs.methods.NonMonotone(alpha=0.9, period=5, start=10)).iterations
    23
    """

    def __init__(self, *, alpha: float = 0.9, period: int | tuple[int, int] = 5, start: int | None = None) -> None:
        self.alpha = as_between("alpha", alpha, 0, 1)
        if isinstance(period, tuple | list) and len(period) == 2:
            shortest = as_count("the shortest period", period[0], 3)
            longest = as_count("the longest period", period[1], shortest)
        else:
            shortest = longest = as_count("period", period, 3)
        self.period = shortest if shortest == longest else (shortest, longest)
        self.start = 2 * shortest if start is None else as_count("start", start, shortest + 1)
        self._shortest, self._longest = shortest, longest

    def _first_period(self, backend: Backend) -> Period:
        recent = backend.small.zeros((self._shortest - 1,))
        return Period(backend.full((), self.start, backend.index), backend.zeros(()), recent, backend.zeros(()))

    def _stretch(
        self, backend: Backend, period: Period, squared: Array, relaxation: ArrayOrFloat = 1.0
    ) -> tuple[Array, Array, Period]:
        """The multiple to take of a projection t with |t|^2 = `squared`.

        Also returns the progress that it gives back, and the period after it.
        """
        xp = backend.small.xp
        slowed = (period.wait <= 0) & (xp.sum(period.recent) < period.path / 4)
        long = slowed | (period.wait <= self._shortest - self._longest)
        risked = self.alpha * period.squares
        # The long step of the paper's theorem: x + (1 + sqrt(1 + α M / |t|^2)) t.
        multiple = xp.where(long, 1 + xp.sqrt(1 + backend.ratio(risked, squared)), relaxation)

        progress, length = relaxation * (2 - relaxation) * squared, multiple * xp.sqrt(squared)
        counted = ~long & (period.wait < self._shortest)
        after = Period(
            wait=xp.where(long, self._shortest - 1, period.wait - 1),
            squares=xp.where(counted, period.squares + progress, 0.0),
            recent=xp.concat([period.recent[1:], xp.reshape(length, (1,))]),
            path=xp.where(long, 0.0, period.path) + length,
        )
        return multiple, xp.where(long, risked, 0.0), after

    def _memory(self, problem: Problem, x: Array, at: Pass) -> Period:
        return self._first_period(problem.backend)

    def _step(self, problem: Problem, state: MethodState, count: Array) -> MethodState:
        multiple, lost, period = self._stretch(problem.backend, state.memory, cut_squared(problem, state.at))
        x, gained = step_to_cut(problem, state.x, state.at, multiple, lost)
        return arrive(problem, state, x, gained=gained, memory=period)


def as_long_step(long_step: NonMonotone | None) -> NonMonotone | None:
    if long_step is not None and not isinstance(long_step, NonMonotone):
        raise TypeError(f"long_step must be a NonMonotone, which gives its settings, not {long_step!r}")
    return long_step
