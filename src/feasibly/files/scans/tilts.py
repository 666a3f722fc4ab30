"""An MRC tilt series, with its angles in a text file beside it. The tilt axis runs along the columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..angles import read_angles
from ..errors import FilePath
from ..mrc import open_mrc
from .recording import Recording, Selection, frames_in


@contextmanager
def open_tilt_series(path: FilePath, *, needs_angles: bool) -> Iterator[Recording]:
    """IMOD's refined angles are taken before the microscope's. It names an aligned stack after the raw one."""
    stack = Path(path)
    stems = stack.stem, stack.stem.removesuffix("_ali"), stack.name
    lists = (stack.with_name(stem + ending) for ending in (".tlt", ".TLT", ".rawtlt") for stem in stems)
    angles = next((read_angles(place, 0) for place in lists if needs_angles and place.is_file()), None)
    with open_mrc(path) as (samples, size):
        yield Recording(Selection(frames_in(path, samples)), angles=angles, pixel_size=size)
