"""Cutting up a problem that is too large for one machine: into overlapping pieces, or one image over ranks."""
