"""Tomographic scans, read one detector row at a time. Each layout has a file that makes a `Recording`."""

from .scan import Scan, open_scan

__all__ = ["Scan", "open_scan"]
