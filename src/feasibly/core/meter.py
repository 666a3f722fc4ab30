"""Showing progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from typing import Any

_SECONDS_A_LINE = 30.0


class Meter:
    def __init__(self, label: str, unit: str, total: int | None = None) -> None:
        self.label, self.unit, self.total = label, unit, total
        self._began = self._last = time.monotonic()
        self._bar: Any = None

    def show(self, count: int, remark: str = "") -> None:
        if sys.stderr is None:
            return
        if self._bar is None and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(desc=self.label, unit=f" {self.unit}", total=self.total, leave=False)
        if self._bar is not None:
            self._bar.set_postfix_str(remark, refresh=False)
            self._bar.update(count - self._bar.n)
        elif (now := time.monotonic()) - self._last >= _SECONDS_A_LINE:
            self._last, done = now, f"{count} of {self.total}" if self.total else count
            line = f"{self.label}: {done} {self.unit} in {now - self._began:.0f} s"
            print(", ".join(filter(None, [line, remark])), file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
