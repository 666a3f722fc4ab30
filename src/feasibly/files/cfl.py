"""BART's pairs of files: NAME.hdr lists the sizes, and NAME.cfl holds complex64 samples, the first axis fastest."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .errors import FilePath, decoding, refusal
from .formats import identify
from .limits import check_size, check_stored, describe
from .output import atomic
from .text import read_lines

_SAMPLE = np.dtype("<c8")


class Cfl(NamedTuple):
    data: np.ndarray  # (coils, rows, columns)
    space: tuple[int, ...]  # BART's first three sizes, of which one is 1
    path: Path  # of the samples


def _pair(path: FilePath) -> tuple[Path, Path]:
    name = os.fspath(path)
    base = name[:-4] if name.lower().endswith((".cfl", ".hdr")) else name
    endings = (".HDR", ".CFL") if name.endswith((".CFL", ".HDR")) else (".hdr", ".cfl")
    return Path(base + endings[0]), Path(base + endings[1])


def is_cfl(path: FilePath) -> bool:
    """Whether the name is that of either file, or their common part as BART's own commands take it."""
    return os.fspath(path).lower().endswith((".cfl", ".hdr")) or (not os.path.exists(path) and _pair(path)[1].exists())


def _sizes(header: Path) -> list[int]:
    identify(header)
    lines = [line.strip() for line in read_lines(header) if line.strip()]
    titles = [k for k, line in enumerate(lines) if line.lstrip("# ").lower() == "dimensions"]
    words = next((line for line in lines[titles[0] + 1 if titles else 0 :] if line[0] != "#"), "").split()
    if not words or not all(word.isdecimal() for word in words):
        raise refusal(header, "it has no line of sizes after '# Dimensions'; copy it again from beside its .cfl")
    return [int(word) for word in words] + [1] * 4


def read_cfl(path: FilePath) -> Cfl:
    """Read one 2-D slice with its coils."""
    header, samples = _pair(path)
    sizes = _sizes(header)
    identify(samples)
    shown = sizes[: max(4, *(k + 1 for k, size in enumerate(sizes) if size != 1), 0)]
    check_size(samples, shown)
    needed, stored = math.prod(sizes) * _SAMPLE.itemsize, os.path.getsize(samples)
    check_stored(samples, shown, needed=needed, stored=stored)
    if stored > needed:
        raise refusal(samples, f"it is larger than the {describe(shown)} that {header} gives; keep the two together")
    plane = [size for size in sizes[:3] if size > 1]
    if len(plane) != 2 or len(shown) > 4:
        raise refusal(
            samples,
            f"its sizes ({describe(shown)}) are not those of one slice and its coils; take one out with bart slice",
        )
    with decoding(samples, "BART"):
        data = np.fromfile(samples, _SAMPLE).reshape(sizes[3], *plane[::-1])
    return Cfl(np.ascontiguousarray(data.swapaxes(1, 2), np.complex64), tuple(sizes[:3]), samples)


def write_cfl(path: FilePath, image: np.ndarray, space: tuple[int, ...] | None = None) -> None:
    """Write an image along the same two of BART's axes as `space`, or else along the first two."""
    header, samples = _pair(path)
    with atomic(header) as listing, atomic(samples) as values:
        values.write_bytes(np.ascontiguousarray(image.T, _SAMPLE).data)
        listing.write_bytes(f"# Dimensions\n{' '.join(map(str, space or image.shape))}\n".encode())
