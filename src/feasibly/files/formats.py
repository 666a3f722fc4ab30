"""Telling formats apart: inputs by their first bytes, as viewers do, and outputs by their ending."""

import errno
import importlib.util
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from .errors import FilePath, refusal, system_fault

FITS_ENDINGS = (".fits", ".fit", ".fts")
MRC_ENDINGS = (".mrc", ".mrcs", ".st", ".ali", ".rec")
IMAGE_ENDINGS = (".npy", ".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".mrc", *FITS_ENDINGS)
STACK_ENDINGS = (".npy", ".tif", ".tiff", ".mrc", *FITS_ENDINGS)
# HDF5 allows a block of the user's own bytes before its signature, and older MRC files have none.
_BY_ENDING = dict.fromkeys((".h5", ".hdf5", ".hdf", ".nx", ".nxs"), "HDF5") | dict.fromkeys(MRC_ENDINGS, "MRC")
_BY_ENDING[".xtekct"] = "Nikon"

_SIGNATURES = {
    "NumPy": (b"\x93NUMPY",),
    "PNG": (b"\x89PNG\r\n\x1a\n",),
    "JPEG": (b"\xff\xd8\xff",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "BMP": (b"BM",),
    "FITS": (b"SIMPLE  ",),
    "HDF5": (b"\x89HDF\r\n\x1a\n",),
    "MATLAB": (b"MATLAB ",),
    "ZIP": (b"PK\x03\x04",),
}


def identify(path: FilePath) -> str | None:
    """Name a file's format, or return None. A missing, unreadable or empty file is refused."""
    try:
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            raise IsADirectoryError(errno.EISDIR, "")
        # Readers seek and reopen, which would hang on a pipe or lose its first bytes.
        if not stat.S_ISREG(mode):
            raise refusal(path, "it is a pipe or a device; save its content to a file first")
        with open(path, "rb") as file:
            start = file.read(212)
    except OSError as error:
        raise system_fault(path, error, "give the path of a file you can read") from error
    if not start:
        raise refusal(path, "the file is empty; copy or export it again")
    if start[208:] == b"MAP ":  # its first bytes are its width, which may spell anything
        return "MRC"
    named = (name for name, signatures in _SIGNATURES.items() if start.startswith(signatures))
    return next(named, _BY_ENDING.get(Path(path).suffix.lower()))


def require_astropy(path: FilePath) -> None:
    if importlib.util.find_spec("astropy") is None:
        raise refusal(path, "FITS files need astropy; install feasibly with its [fits] extra")


def output_ending(path: FilePath, endings: Iterable[str] = IMAGE_ENDINGS, *, stack: bool = False) -> str:
    """Return the ending of an output in lower case, refusing one that cannot hold the result."""
    ending = Path(path).suffix.lower()
    known = [known.lower() for known in endings]
    usable = [e for e in known if not stack or e in STACK_ENDINGS or e not in IMAGE_ENDINGS]
    if ending in usable:
        if ending in FITS_ENDINGS:
            require_astropy(path)
        return ending
    if ending in known:
        cause = f"a {ending} file holds one picture and the result is a stack"
    else:
        cause = f"cannot write the ending {ending}" if ending else "the name has no ending to pick a format"
    raise refusal(path, f"{cause}; end the name in one of {', '.join(usable or STACK_ENDINGS)}")
