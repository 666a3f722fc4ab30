"""Finding and correcting the faults of a sinogram."""
