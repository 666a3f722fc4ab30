"""The MATLAB layout of the Helsinki tomography data: a struct with `sinogram` and `parameters`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import FilePath, quietly, refusal
from ..limits import check_size, describe
from ..units import in_degrees, in_metres
from .recording import Recording, Selection, frames_in


@contextmanager
def open_matlab(path: FilePath) -> Iterator[Recording]:
    """Load a logged fan-beam sinogram with its geometry."""
    struct = _load(path)
    sinogram, parameters = np.asarray(struct["sinogram"]), struct["parameters"]
    if sinogram.ndim != 2:
        raise refusal(path, f"its sinogram ({describe(sinogram.shape)}) is not views x bins; save one slice")
    angles = parameters.get("angles")
    yield Recording(
        Selection(frames_in(path, sinogram)),
        angles=None if angles is None else in_degrees(np.asarray(angles, np.float64).ravel()),
        fan=_fan(path, parameters),
        counts=False,
        pixel_size=in_metres(parameters.get("pixelSizePost"), parameters.get("distanceUnit", "mm")),
    )


def _load(path: FilePath) -> dict[str, Any]:
    import scipy.io

    with open(path, "rb") as file, quietly():
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise refusal(path, "MATLAB's 7.3 format is not supported; save it again with the option -v7")
        structs = [(name, shape) for name, shape, kind in scipy.io.whosmat(file) if kind == "struct"]
        for _, shape in structs:
            check_size(path, [max(n, 1) for n in shape])
        names = [name for name, shape in structs if math.prod(shape) == 1]
        variables = scipy.io.loadmat(file, variable_names=names, simplify_cells=True)
    scans = {
        name: value
        for name, value in variables.items()
        if isinstance(value, dict) and "sinogram" in value and isinstance(value.get("parameters"), dict)
    }
    if not scans:
        raise refusal(path, "it has no struct with `sinogram` and `parameters`; save the sinogram as TIFF")
    if len(scans) > 1:
        raise refusal(path, f"it holds several scans ({', '.join(scans)}); save one to a file")
    return scans.popitem()[1]


def _fan(path: FilePath, parameters: dict[str, Any]) -> tuple[float, float] | None:
    if str(parameters.get("geometryType")).lower() == "parallel":
        return None

    def length(name: str) -> float:
        value = parameters.get(name)
        if not isinstance(value, int | float | np.number) or not 0 < value < math.inf:
            raise refusal(path, f"`parameters.{name}` is missing or not a positive number; set it")
        return float(value)

    if "pixelSize" in parameters and "pixelSizePost" not in parameters:
        pitch = length("pixelSize") * (length("binningPost") if "binningPost" in parameters else 1)
    else:
        pitch = length("pixelSizePost")
    return length("distanceSourceOrigin") / pitch, length("distanceSourceDetector") / pitch
