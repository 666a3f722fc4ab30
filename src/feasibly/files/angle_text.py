"""Parsing a typed or exported list of angles: one row or one column, with points or decimal commas."""

import csv
import re
from typing import NamedTuple

import numpy as np

from .errors import FilePath, refusal
from .text import read_lines
from .units import in_degrees

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MISSING_VALUE = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none)|#.*", re.IGNORECASE)
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|^\s*%|\s%|//).*")
_DEGREE_SIGN = re.compile(r"(?<=[\d.])\s*(\u00b0|deg(rees?)?\b)", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])", re.IGNORECASE)
_ANGLE_TITLE = re.compile(r"angle|theta|(?<![a-z])deg|\u03b8", re.IGNORECASE)
_DASHES = str.maketrans("\u2212\u2013", "--")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_angles(path: FilePath) -> np.ndarray:
    """Return the degrees listed in a text file."""
    lines = _angle_column(read_lines(path))
    rows = [_Row(n, cells) for n, line in enumerate(lines, start=1) if (cells := _cells(line))]
    start = next((i for i, row in enumerate(rows) if not _is_heading(row.cells)), len(rows))
    titles = lines[rows[start - 1].line - 1] if start else ""
    if start and _is_spoilt_angle(rows[start - 1].cells, titles, first=start == 1):
        _check_row(path, rows[start - 1], single=False)
    rows = rows[start:]
    if not rows:
        raise refusal(path, "it lists no angles; write one number on each line")
    if len(rows) == 1 and _is_word(rows[0].cells[0]):
        rows[0].cells.pop(0)

    # A printed array wraps over lines, and its brackets show that it is still one row.
    wrapped = lines[rows[0].line - 1].lstrip().startswith("[") and "".join(lines).count("[") == 1
    for row in rows:
        if re.fullmatch(r'[\s"]*\([\d.,]+\)[\s",;]*', lines[row.line - 1]) and len(rows) > 1:
            raise refusal(path, f"line {row.line}: brackets may mean a negative angle; use a sign instead")
        _check_row(path, row, single=len(rows) > 1 and not wrapped)
    _check_commas(path, rows, titles)
    angles = np.array([float(cell.replace(",", ".")) for row in rows for cell in row.cells])

    heading = " ".join(lines[: rows[0].line]).lower()
    if _RADIANS.search(heading) and "deg" not in heading:
        if np.abs(angles).max() > 4 * np.pi + 0.01:
            raise refusal(path, "its heading says radians but the numbers look like degrees; correct it")
        return np.degrees(angles)
    return in_degrees(angles, labelled="deg" in heading)


def _angle_column(lines: list[str]) -> list[str]:
    """Reduce a table to the one column whose title names angles. Any other list is returned as it is."""
    top = next((n for n, line in enumerate(lines) if _ANGLE_TITLE.search(line) and _cells(line)), None)
    delimiter = None if top is None else next((mark for mark in "\t;," if mark in lines[top]), None)
    if top is None or delimiter is None:
        return lines
    try:
        titles, *table = (next(csv.reader([line if _cells(line) else ""], delimiter=delimiter)) for line in lines[top:])
    except csv.Error:
        return lines
    named = [i for i, title in enumerate(titles) if _ANGLE_TITLE.search(title)]
    if len(named) != 1 or {len(row) for row in table if row} != {len(titles)}:
        return lines
    # Under a title such as "Angle, corrected", 22,5 may be one number.
    if named == [0] and all(_NUMBER.fullmatch(delimiter.join(row).strip()) for row in table if row):
        return lines
    column = [row[named[0]] if row else "" for row in table]
    return [""] * top + ["# " + titles[named[0]], *column]


def _cells(line: str) -> list[str]:
    line = _DEGREE_SIGN.sub("", _COMMENT.sub("", line)).translate(_DASHES)
    cells: list[str] = []
    for piece in re.split(r"""[\s;|"'\[\]()]+""", line):
        piece = piece.strip(",")
        # A lone comma between digits may be a decimal one. Any other comma separates.
        cells += [piece] if _NUMBER.fullmatch(piece) else piece.split(",")
    return [cell for cell in cells if cell]


def _is_word(cell: str) -> bool:
    return not re.match(r"[+-]?\.?\d|.\.\d", cell) and not _MISSING_VALUE.fullmatch(cell)


def _is_heading(cells: list[str]) -> bool:
    """Tell a title, which may mention numbers, from a row of angles that has a label in front."""
    labelled_row = len(cells) > 3 and all(_NUMBER.fullmatch(cell) for cell in cells[1:])
    return _is_word(cells[0]) and not labelled_row


def _is_spoilt_angle(cells: list[str], line: str, *, first: bool) -> bool:
    """Whether the last heading is rather the first angle with a word before it, such as "about 12.5"."""
    if len(cells) != 2 or not _NUMBER.fullmatch(cells[1]) or re.search("[:=]", line):
        return False
    return not (first and cells[1].isdigit())


def _check_row(path: FilePath, row: _Row, *, single: bool) -> None:
    for cell in row.cells:
        if not _NUMBER.fullmatch(cell):
            raise refusal(path, f"line {row.line}: {cell[:30]!r} is not an angle; correct it, or put # before a note")
    if single and len(row.cells) > 1:
        raise refusal(path, f"line {row.line} has {len(row.cells)} numbers; keep only the angles, in one column or row")


def _check_commas(path: FilePath, rows: list[_Row], titles: str) -> None:
    """Refuse a list whose commas could be something other than decimal ones."""
    cells = [cell for row in rows for cell in row.cells]
    pairs = [cell.split(",") for cell in cells if "," in cell]
    if not pairs:
        return
    plain = [cell for cell in cells if "," not in cell]
    wholes, fractions = zip(*pairs, strict=True)
    numbered = any(list(wholes) == [str(first + i) for i in range(len(pairs))] for first in (0, 1))
    padded = any(re.match(r"0\d", fraction) for fraction in fractions)
    two_titles = "," in re.sub(r'"[^"]*"|\(.*\)|, *deg.*', "", titles).strip().rstrip(",")

    if any("." in cell for cell in plain):
        other = "two numbers, as others have a decimal point"
    elif not plain and (len(cells) == 1 or two_titles):
        other = "two numbers"
    elif not plain and numbered and not padded and len(set(fractions)) > 1:
        other = "a row number and an angle"
    elif {len(fraction) for fraction in fractions} == {3} and _jumps(cells):
        other = "a number with a thousands separator"
    else:
        return
    line, cell = next((row.line, cell) for row in rows for cell in row.cells if "," in cell)
    raise refusal(path, f"line {line}: {cell!r} could be a decimal or {other}; list only angles, with decimal points")


def _jumps(cells: list[str]) -> bool:
    """Whether the list is smoother with its commas dropped, as 990, 1,000, 1,010 is."""
    grouped, decimal = ([float(cell.replace(",", mark)) for cell in cells] for mark in ("", "."))
    with np.errstate(invalid="ignore"):
        return bool(np.abs(np.diff(grouped)).max() < np.abs(np.diff(decimal)).max())
