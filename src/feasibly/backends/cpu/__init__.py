"""numba kernels for the NumPy backend. Each public function mirrors the formula of the same name."""
