"""Seeded scans with a known axis, and a count of how often it is found."""
