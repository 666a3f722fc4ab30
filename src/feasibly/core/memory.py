"""How much memory a job may take."""

import math
import numbers
import re
from pathlib import Path
from typing import Any, NamedTuple

from feasibly.backends import launcher

_PREFIXES = "KMGT"
_DEFAULT_SHARE = 0.6  # of what is free; the rest is for other programs, and for the system's cache of files
_CODE_BYTES = 256 * 2**20  # the libraries that load later, and numba while it compiles
_HEADROOM = 1.35
_GRAIN = 96 * 2**20


def as_bytes(size: Any) -> float:
    """From a number of bytes, or a text such as "2G". G and GiB are 2**30, as to a scheduler, and GB is 10**9."""
    count = math.nan
    if isinstance(size, numbers.Real) and not isinstance(size, bool):
        count = float(size)
    elif isinstance(size, str) and (
        parts := re.fullmatch(r"(\d+\.?\d*|\.\d+) *([KMGT]?)(IB|B|)", size.strip().upper())
    ):
        count = float(parts[1]) * (1000 if parts[3] == "B" else 1024) ** (_PREFIXES.find(parts[2] or "-") + 1)
    if not count > 0:
        raise ValueError(f"memory must be a number of bytes, or a size such as 2G or 500M, not {size!r}")
    return count


def spelled(count: float) -> str:
    """As `as_bytes` reads it, rounded up."""
    power = min(max(int(math.log(max(count, 1), 1024)), 1), len(_PREFIXES))
    return f"{math.ceil(10 * count / 1024**power) / 10:g}{_PREFIXES[power - 1]}"


def _left_in_groups(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """What a container or a scheduler still allows. Cached files count as free, since they can be dropped."""
    left, first = math.inf, ("memory/", "memory.limit_in_bytes", "total_rss")
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, kinds, name = line.split(":", 2)
        if kinds and "memory" not in kinds.split(","):
            continue
        folder, limit, used = first if kinds else ("", "memory.max", "anon")
        for group in (root / folder / str(part).lstrip("/") for part in (name, *Path(name).parents)):
            try:
                counts = dict(entry.split() for entry in (group / "memory.stat").read_text().splitlines())
                left = min(left, int((group / limit).read_text()) - int(counts[used]))
            except (OSError, ValueError, KeyError):  # no such group here, or the limit is "max"
                continue
    return left


class Budget(NamedTuple):
    room: float  # the bytes to plan with
    most: float  # those beyond which a job is refused
    held: float  # those that are spoken for, and count toward the limit
    is_given: bool
    folder: Path | None = None  # for what does not fit, if not the system's temporary one

    def without(self, count: float) -> "Budget":
        return self._replace(room=self.room - count, most=self.most - count, held=self.held + count)

    def within(self, device: float) -> "Budget":
        """Tiles are to fit in a device's free memory too."""
        return self._replace(room=min(self.room, 0.8 * device))

    def enough_for(self, count: float) -> str:
        """A limit that leaves so many bytes, though caches and results take more of a larger one."""
        return spelled(_HEADROOM * count + self.held)

    def require(self, count: float, what: str) -> None:
        if count > self.most:
            limit = f"{spelled(self.most + self.held)} is " + ("allowed" if self.is_given else "free")
            raise ValueError(
                f"{what} is too large: it needs {self.enough_for(count)} of memory, and only {limit}; give it that "
                "much, or bin or crop the input"
            )


def budget(memory: Any, *, whole_process: bool = False) -> Budget:
    """For the `memory` that a user gave, or None. It limits what a call adds, or else the `whole_process`."""
    import psutil

    if memory is None:
        free = min(psutil.virtual_memory().available, _left_in_groups()) / launcher.ranks_on_node()
        return Budget(_DEFAULT_SHARE * free, free, 0, is_given=False)
    limit = as_bytes(memory)
    given = Budget(limit, limit, 0, is_given=True)
    if not whole_process:
        return given
    # Rounded, so that the same command cuts the same tiles each time.
    held = _CODE_BYTES + _GRAIN * math.ceil(psutil.Process().memory_info().rss / _GRAIN)
    return given.without(held)
