"""CUDA kernels and their launchers. They reach CuPy through the backend, so they import without it."""
