"""Nikon's `.xtekct`, which describes a cone-beam scan whose views are TIFF files beside it.

Fields, units and signs are those of the Core Imaging Library's `NikonDataReader`. The views are stored as seen from
behind the detector, so they are mirrored.
"""

import configparser
import itertools
import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ..errors import refusal
from ..text import read_lines
from ..units import in_metres
from .images import frames_in_files
from .recording import Cone, Flats, Recording, Selection, frames_in
from .series import Sources, as_list, check_one_series, files_of, gap_in, in_natural_order

_HARMLESS_TILT = 0.5  # voxels by which the rim of the volume may rise and sink


def described(views: Sources) -> Sources:
    """The description in a folder, if the views name a folder that has just one."""
    folders = [Path(view) for view in as_list(views)]
    found = [*folders[0].glob("*.[xX][tT][eE][kK][cC][tT]")] if len(folders) == 1 and folders[0].is_dir() else []
    found = [path for path in found if not path.name.startswith(".")]
    return found[0] if len(found) == 1 else views


class _Fields:
    def __init__(self, path: Path) -> None:
        parser = configparser.ConfigParser(interpolation=None, strict=False, delimiters="=", allow_no_value=True)
        lines = (line.strip() for line in read_lines(path))
        parser.read_file(itertools.dropwhile(lambda line: not line.startswith("["), lines), path.name)
        sections = [name for name in parser.sections() if name.strip().lower() == "xtekct"]
        if not sections:
            raise refusal(path, "it has no section [XTekCT]; give the file that the scanner wrote")
        self.path, self._values = path, parser[sections[0]]

    def text(self, name: str) -> str:
        return self._values.get(name) or ""

    def number(self, name: str, usual: float | None = None) -> float:
        """One without a `usual` value must be there."""
        text = self.text(name)
        try:
            value = usual if usual is not None and not text else float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise refusal(self.path, f"its {name} is {f'{text!r}, not a number' if text else 'missing'}; set it")
        return value

    def length(self, name: str, usual: float | None = None) -> float:
        if (value := self.number(name, usual)) <= 0:
            raise refusal(self.path, f"its {name} is {value:g}; set it to a positive number")
        return value


def _views(fields: _Fields) -> list[Path]:
    """The scanner may take the first view again at the end, and leaves other pictures in the folder."""
    inner = fields.path.parent.joinpath(*PureWindowsPath(fields.text("InputFolderName")).parts)
    files = files_of(inner if inner.is_dir() else fields.path.parent)
    files = [path for path in files if path.suffix.lower() in (".tif", ".tiff")]
    pattern = re.escape(fields.text("InputName") or fields.text("Name") or fields.path.stem) + r"[\W_]?\d+"
    files = in_natural_order([path for path in files if re.fullmatch(pattern, path.stem, re.IGNORECASE)] or files)
    check_one_series(fields.path, files)
    count = round(fields.length("Projections", len(files) or 1))
    if not count <= len(files) <= count + 1 or gap_in(files):
        found = "their numbers have a gap" if len(files) in (count, count + 1) else f"there are {len(files)}"
        raise refusal(fields.path, f"it lists {count} views, but {found}; copy just its TIFF files beside it")
    return files[:count]


def _cone(fields: _Fields, pitch: float, rows: int) -> Cone:
    near, far = fields.length("SrcToObject"), fields.length("SrcToDetector")
    if far < near:
        raise refusal(fields.path, "its SrcToDetector is less than its SrcToObject; correct them")
    # Older files give the axis at the detector's top and bottom, and newer ones at the object.
    top, bottom = (fields.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    aside = fields.number("ObjectOffsetX", (top + bottom) / 2 * near / far) * far / near
    roll = fields.number("ObjectRoll", math.degrees(math.atan2(bottom - top, rows * pitch)))
    axis = (fields.number("DetectorOffsetX", 0) - aside) / pitch, -math.tan(math.radians(roll))
    return Cone((near / pitch, far / pitch), fields.number("DetectorOffsetY", 0) / pitch, axis if any(axis) else None)


def read_nikon(path: Path) -> tuple[Recording, list[Path]]:
    """And the files of the views."""
    fields = _Fields(path)
    pitch, files = fields.length("DetectorPixelSizeX"), _views(fields)
    if not math.isclose(fields.length("DetectorPixelSizeY", pitch), pitch, rel_tol=1e-4):
        raise refusal(path, "its detector's pixels are not square; resample the views so that they are")
    frames = frames_in_files(path, files)[0]
    views, rows, bins = frames.shape
    listed = fields.number("DetectorPixelsY", rows), fields.number("DetectorPixelsX", bins)
    if (views, rows, bins) != (len(files), *listed):
        sizes = (
            f"{listed[0]:g} x {listed[1]:g} pixels, but {files[0].name} has {views // len(files)} of {rows} x {bins}"
        )
        raise refusal(path, f"it describes one view a file of {sizes}; give the views as they were taken")
    tilt = fields.number("ObjectTilt", 0)
    doubt = f"The axis is tilted by {tilt:g} degrees toward the source, which is not followed: expect blurred edges."
    recording = Recording(
        Selection(frames),
        Flats(Selection(frames_in(path, np.broadcast_to(fields.length("WhiteLevel"), (1, rows, bins))))),
        angles=fields.number("InitialAngle", 0) - 180 + fields.number("AngularStep") * np.arange(views),
        cone=_cone(fields, pitch, rows),
        pixel_size=in_metres(pitch, fields.text("Units") or "mm"),
        flips=(False, True),
        doubts=(doubt,) * (abs(math.radians(tilt)) * bins / 2 > _HARMLESS_TILT),
    )
    return recording, files
