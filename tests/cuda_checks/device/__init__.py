"""Tests that run with `--backend standin`; those of the kernels also with `--backend cupy`."""
