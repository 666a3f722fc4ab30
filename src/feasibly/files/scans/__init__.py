"""Tomographic scans, read one detector row at a time. Each layout has a file that makes a `Recording`."""

from .scan import Scan, open_scan
from .series import Sources

__all__ = ["Scan", "Sources", "open_scan"]
