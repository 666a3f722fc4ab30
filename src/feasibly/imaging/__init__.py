"""Recipes that recover an image from measurements, with nothing to tune."""

from feasibly.imaging.deblur import deblur, denoise
from feasibly.imaging.inpaint import inpaint
from feasibly.imaging.mri import mri
from feasibly.imaging.recovery import Recovery
from feasibly.imaging.tomography.ct import ct
from feasibly.imaging.tomography.scan import read_scan

__all__ = ["Recovery", "ct", "deblur", "denoise", "inpaint", "mri", "read_scan"]
