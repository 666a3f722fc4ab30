"""From what the user names, views and fields, to one `Recording`."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..angles import read_angles
from ..errors import FilePath, decoding, refusal
from ..formats import identify
from .datasets import degrees_of, field_of, find
from .hdf5 import open_file, read_hdf5
from .images import frames_in_files
from .matlab import open_matlab
from .nikon import read_nikon
from .plain import open_npy, open_tiff
from .recording import Flats, Frames, Recording, Selection, check_detector
from .series import Sources, as_list, check_one_series, files_of, gap_in, in_natural_order
from .tilts import open_tilt_series

_OPENERS = {"MATLAB": open_matlab, "NumPy": open_npy, "TIFF": open_tiff}


class Opening:
    """Opens a scan's files into `resources`.

    Attributes
    ----------
    name, kind : str
        The scan and its format, for messages.
    paths : list of pathlib.Path
        All the files that it is read from.
    """

    def __init__(self, views: Sources, flat: Sources | None, dark: Sources | None, resources: ExitStack) -> None:
        self._views, self._flats, self._darks = as_list(views), as_list(flat), as_list(dark)
        self._resources = resources
        if not self._views:
            raise ValueError("the list of views is empty: name at least one file")
        self._fields = [file for source in (*self._flats, *self._darks) for file in files_of(source)]
        named = {os.path.realpath(file) for file in self._fields}
        files = [file for source in self._views for file in files_of(source, self._fields)]
        self._files = in_natural_order([file for file in files if os.path.realpath(file) not in named] or files)
        self.paths = [*self._files, *self._fields]
        self.name = os.fspath(self._views[0]) + (f" and {len(self._views) - 1} more" if len(self._views) > 1 else "")
        self._is_series = len(self._files) > 1
        self.kind = "image" if self._is_series else identify(self._files[0]) or "image"
        self._hdf5: Any = None

    def _projections(self, dataset: str | None, *, needs_angles: bool) -> Recording:
        path = self._files[0]
        if dataset is not None and self.kind != "HDF5":
            raise refusal(self.name, "it is not one HDF5 file, so it has no datasets; leave --dataset out")
        if self._is_series:
            check_one_series(self.name, self._files)
            frames, size = frames_in_files(self.name, self._files)
            return Recording(Selection(frames), pixel_size=size, doubts=tuple(filter(None, [gap_in(self._files)])))
        if self.kind == "HDF5":
            self._hdf5 = self._resources.enter_context(open_file(path))
            return read_hdf5(path, self._hdf5, dataset)
        if self.kind == "MRC":
            return self._resources.enter_context(open_tilt_series(path, needs_angles=needs_angles))
        if self.kind == "Nikon":
            recording, files = read_nikon(path)
            self.paths += files
            return recording
        if self.kind not in _OPENERS:
            raise refusal(path, "it is not an HDF5, TIFF, MRC, .npy or MATLAB scan, nor a folder of views; convert it")
        return self._resources.enter_context(_OPENERS[self.kind](path))

    def _dataset(self, source: FilePath) -> Any:
        """The dataset of the scan's own file that has this name, unless a file has it."""
        return None if self._hdf5 is None or os.path.exists(source) else find(self.name, self._hdf5, str(source))

    def _field(self, sources: list[FilePath], projections: Frames) -> Selection:
        stacks = []
        for source in sources:
            if (dataset := self._dataset(source)) is not None:
                stacks.append(field_of(self.name, dataset, projections, (0, 1, 2)))
            else:
                stacks += [self._fitted(path, projections) for path in in_natural_order(files_of(source))]
        return Selection(Frames.joined(self.name, stacks))

    def _fitted(self, path: Path, projections: Frames) -> Frames:
        """For a sinogram, an array's lines are frames of one row. A picture's would be the detector's other rows."""
        frames = frames_in_files(path, [path])[0]
        if projections.shape[1] == frames.shape[0] == 1 and identify(path) == "NumPy":
            lines = np.stack([frames.row(row) for row in range(frames.shape[1])])
            frames = Frames(path, lines.shape, lines.dtype, lambda rows: lines[:, rows])
        check_detector(path, "it", frames, projections)
        return frames

    def recording(self, dataset: str | None, angles: FilePath | None) -> Recording:
        """Fields and angles that are named replace those of the file."""
        with decoding(self.name, self.kind):
            recording = self._projections(dataset, needs_angles=angles is None)
            views = recording.projections
            if self._flats:
                recording = replace(recording, flats=Flats(self._field(self._flats, views.frames)))
            if self._darks:
                recording = replace(recording, darks=self._field(self._darks, views.frames))
            if angles is not None:
                listed = degrees_of(self.name, self._dataset(angles))
                recording = replace(recording, angles=read_angles(angles, views.count) if listed is None else listed)
        return recording
