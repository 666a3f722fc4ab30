"""Recipes that recover an image from measurements, with nothing to tune."""

from feasibly.imaging.ct.preset import ct
from feasibly.imaging.ct.scan import read_scan
from feasibly.imaging.mri.preset import mri
from feasibly.imaging.pictures.deblur import deblur, denoise
from feasibly.imaging.pictures.inpaint import inpaint
from feasibly.imaging.reconstruct import reconstruct
from feasibly.imaging.recovery import Recovery

__all__ = ["Recovery", "ct", "deblur", "denoise", "inpaint", "mri", "read_scan", "reconstruct"]
