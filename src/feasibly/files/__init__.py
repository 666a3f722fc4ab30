"""Images, scans, point spread functions and angle lists, in and out of files.

Bad input raises `ValueError`, and a fault of the file system `OSError`, with one line that names the file,
the cause and the fix. The library of each format is imported when first needed.
"""

from .angles import read_angles
from .camera import camera_gamma
from .cfl import is_cfl, read_cfl, write_cfl
from .formats import IMAGE_ENDINGS
from .image_in import read_image
from .image_out import write_image
from .limits import MAX_SAMPLES
from .mask import read_mask
from .npy import read_array
from .output import atomic, check_output
from .picture import Picture
from .psf import named_psf, read_psf
from .scans import Scan, Sources, open_scan
from .stack import write_stack

__all__ = [
    "IMAGE_ENDINGS",
    "MAX_SAMPLES",
    "Picture",
    "Scan",
    "Sources",
    "atomic",
    "camera_gamma",
    "check_output",
    "is_cfl",
    "named_psf",
    "open_scan",
    "read_angles",
    "read_array",
    "read_cfl",
    "read_image",
    "read_mask",
    "read_psf",
    "write_cfl",
    "write_image",
    "write_stack",
]
