"""Which files make a series of frames, and in what order."""

import errno
import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from ..errors import FilePath, refusal, system_fault
from ..formats import IMAGE_ENDINGS, MRC_ENDINGS

Sources = FilePath | Sequence[FilePath]

_ENDINGS = {*IMAGE_ENDINGS, *MRC_ENDINGS}
_NUMBER = re.compile(r"([+-]?\d+(?:\.\d+)?)")


def as_list(sources: Sources | None) -> list[FilePath]:
    return [] if sources is None else [sources] if isinstance(sources, str | os.PathLike) else list(sources)


def _pattern(path: Path) -> str:
    return _NUMBER.sub("*", path.stem) + path.suffix.lower()


def _numbers(paths: Sequence[Path]) -> list[tuple[float, ...]]:
    """Those in each name. A dash that all names share is no sign, nor is a point that follows the same number."""
    columns = []
    for texts in zip(*(_NUMBER.findall(path.stem) for path in paths), strict=True):
        if all(text.startswith("-") for text in texts):
            texts = tuple(text[1:] for text in texts)
        wholes = {text.partition(".")[0] for text in texts}
        columns.append([float((text.partition(".")[2] or 0) if len(wholes) == 1 else text) for text in texts])
    return list(zip(*columns, strict=True)) or [()] * len(paths)


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """By folder and name, with numbers by their value, so that view 10 follows view 9."""
    groups: dict[tuple[Path, str], list[Path]] = {}
    for path in paths:
        groups.setdefault((path.parent, _pattern(path)), []).append(path)

    def words(key: tuple[Path, str]) -> list[str | int]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(key[0] / key[1])))]

    ordered = (groups[key] for key in sorted(groups, key=words))
    return [path for group in ordered for _, path in sorted(zip(_numbers(group), group, strict=True))]


def files_of(source: FilePath, but: Iterable[Path] = ()) -> list[Path]:
    """A file; the images of a folder; or the files that match a pattern, for shells that do not expand one."""
    path = Path(source)
    if not path.is_dir():
        return [path] if os.path.lexists(path) else [*map(Path, glob.glob(os.fspath(source)))] or [path]
    try:
        found = [file for file in path.iterdir() if file.suffix.lower() in _ENDINGS and not file.name.startswith(".")]
    except OSError as error:
        raise system_fault(source, error, "give a folder you can read") from error
    others = {os.path.realpath(other) for other in but}
    found = [file for file in found if os.path.realpath(file) not in others]
    if not found:
        raise system_fault(source, IsADirectoryError(errno.EISDIR, ""), "it holds no images, so name one that does")
    return found


def check_one_series(name: FilePath, paths: Sequence[Path]) -> None:
    """Flats, darks or an earlier result among the views would be taken for views."""
    kinds = Counter(map(_pattern, paths))
    if len(kinds) > 1:
        listed = ", ".join(f"{pattern} ({count})" for pattern, count in kinds.most_common(5))
        raise refusal(
            name,
            f"it mixes series of files: {listed}; give the views by a pattern, and the others by --flat and --dark",
        )


def gap_in(paths: Sequence[Path]) -> str | None:
    """A doubt if the files are numbered in even steps but for a few longer ones."""
    numbers = _numbers(paths)
    varying = [column for column in zip(*numbers, strict=True) if len(set(column)) == len(paths) > 3]
    steps = [round(after - before, 6) for before, after in pairwise(varying[0])] if varying else [1.0]
    ((usual, count),) = Counter(steps).most_common(1)
    if not len(steps) / 2 < count < len(steps) or not float(usual).is_integer():
        return None
    place = next(k for k, step in enumerate(steps) if step != usual)
    return (
        f"The files' numbers jump from {paths[place].name} to {paths[place + 1].name}: if a view is missing, list the "
        "angles of those that are there, as a range would give the wrong ones."
    )
