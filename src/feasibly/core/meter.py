"""Showing progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from typing import Any

_SECONDS_A_LINE = 30.0


def _spelled(seconds: float) -> str:
    for length, unit in ((3600, "h"), (60, "min")):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.{int(seconds < 10 * length)}f} {unit}"
    return f"{seconds:.0f} s"


class Meter:
    def __init__(self, label: str, unit: str, total: int | None = None) -> None:
        self.label, self.unit, self.total = label, unit, total
        self._bar: Any = None
        self.restart()

    def restart(self) -> None:
        self._began = self._last = time.monotonic()

    def show(self, count: int, remark: str = "", share: float | None = None) -> None:
        """If the `share` of the work that is done can be told, the time left is shown too."""
        if sys.stderr is None:
            return
        now = time.monotonic()
        done = f"{count} of {self.total}" if self.total else count
        left = f"about {_spelled((now - self._began) * (1 - share) / share)} left" if share else ""
        line = ", ".join(filter(None, [f"{done} {self.unit} in {_spelled(now - self._began)}", left, remark]))
        if self._bar is None and sys.stderr.isatty():
            from tqdm import tqdm

            form = "{desc}{postfix}" if share is None else "{desc} {percentage:3.0f}%|{bar:20}|{postfix}"
            self._bar = tqdm(desc=self.label, total=1.0, bar_format=form, leave=False, miniters=0)
        if self._bar is not None:
            self._bar.set_postfix_str(line, refresh=False)
            self._bar.n = share or 0.0
            self._bar.update(0)
        elif now - self._last >= _SECONDS_A_LINE:
            self._last = now
            print(f"{self.label}: {line}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
