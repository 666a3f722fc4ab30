"""Benchmarks, and the seeded problems that they share with the tests and the docs."""
